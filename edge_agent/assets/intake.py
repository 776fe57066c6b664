"""From tag values as they come to what an estimator takes at its next step.

A register repeats its value until the instrument has a new one. Counted each time, one result
would pass for several that agree, so a sensor with a `period` is counted when its value changes
or that period is up.
"""

from collections.abc import Mapping

import numpy as np

from edge_agent.assets.lab_inbox import LabInbox
from edge_agent.site.families import AssetConfig
from firmware_py import Signals
from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot


class Intake:
    _KEPT = Kept(waiting="_waiting", counted="_counted", counted_at="_counted_at")

    def __init__(self, config: AssetConfig, signals: Signals, lab: LabInbox) -> None:
        self.offer_sample = lab.offer
        self._names = (*signals.readings, *signals.inputs)
        self._readings = len(signals.readings)
        sensors = config.sensor_configs()
        self._holds = [
            (sensors[name].period or 0.0) - config.period / 2
            if name in sensors and name in signals.readings
            else 0.0
            for name in self._names
        ]
        self._nothing = np.full(len(self._names), np.nan)
        self._waiting, self._counted = self._nothing.copy(), self._nothing.copy()
        self._counted_at = np.zeros(len(self._names))
        self.tags = self._names

    def offer(self, time: float, values: Mapping[str, float]) -> None:
        for i, name in enumerate(self._names):
            if (value := values.get(name)) is None:
                continue
            if self._holds[i] > 0:
                if value == self._counted[i] and 0 <= time - self._counted_at[i] < self._holds[i]:
                    continue
                self._counted[i], self._counted_at[i] = value, time
            self._waiting[i] = value

    def drain(self) -> tuple[Floats, Floats]:
        """The readings and the inputs for a step."""
        waiting, self._waiting = self._waiting, self._nothing.copy()
        return waiting[: self._readings], waiting[self._readings :]

    def forget_readings(self) -> None:
        """They are of a plant at rest."""
        self._waiting[:] = np.nan

    def shift_clock(self, seconds: float) -> None:
        self._counted_at += seconds

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
