"""From tag values as they come to what an estimator takes at its next step.

A register repeats its value until the instrument has a new one. Counted each time, one result
would pass for several that agree, so a sensor with a `period` is counted when its value changes
or that period is up. A value that has waited through a gap is not of the present, and is dropped.
"""

import math
from collections.abc import Mapping

import numpy as np

from edge_agent.assets.values import Quality, Standing
from edge_agent.site.families import AssetConfig
from firmware_py import Signals
from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot

_LONGEST_WAIT = 1.25  # periods: one, and the jitter that a step allows


class Intake:
    _KEPT = Kept(
        waiting="_waiting", arrived_at="arrived_at", counted="_counted", counted_at="_counted_at"
    )

    def __init__(self, config: AssetConfig, signals: Signals, periods: Mapping[str, float]) -> None:
        self.tags = (*signals.readings, *signals.inputs)
        self._readings = len(signals.readings)
        sensors = config.sensor_configs()
        own = [(sensors[tag].period or 0.0) if tag in sensors else 0.0 for tag in self.tags]
        self._holds = [
            period - config.period / 2 if i < self._readings else 0.0
            for i, period in enumerate(own)
        ]
        self._keeps_s = [
            max(_LONGEST_WAIT * config.period, period, periods.get(tag, 0.0))
            for tag, period in zip(self.tags, own, strict=True)
        ]
        self._nothing = np.full(len(self.tags), np.nan)
        self._waiting, self._counted = self._nothing.copy(), self._nothing.copy()
        self._counted_at = np.zeros(len(self.tags))
        self.arrived_at = np.full(len(self.tags), -np.inf)  # of the latest value of each tag
        # The last that this run gave the estimator
        self._given: list[float | None] = [math.nan] * len(self.tags)
        self._counts_repeats = max(self._holds, default=0.0) <= 0
        self._all_new_at = math.nan  # the last cycle, if every tag had a value in it

    def offer(self, time: float, new: Mapping[str, float], standing: Standing) -> None:
        if self._counts_repeats and None not in (values := list(map(new.get, self.tags))):
            self._waiting, self._given, self._all_new_at = np.array(values, float), values, time
            self.arrived_at.fill(time)
            return
        self._all_new_at = math.nan
        for i, tag in enumerate(self.tags):
            if (value := new.get(tag)) is None:
                # A steady input may never be new, and yet the estimator has to be told it once.
                held = standing.get(tag) if i >= self._readings else None
                if not held or held.quality < Quality.HELD or held.number == self._given[i]:
                    continue
                value = held.number
            elif self._holds[i] > 0:
                if value == self._counted[i] and 0 <= time - self._counted_at[i] < self._holds[i]:
                    continue
                self._counted[i], self._counted_at[i] = value, time
            self._waiting[i] = self._given[i] = value
            self.arrived_at[i] = time

    def drain(self, time: float) -> tuple[Floats, Floats]:
        """The readings and the inputs for a step at `time`."""
        waiting, self._waiting = self._waiting, self._nothing.copy()
        if time != self._all_new_at:
            for i, arrived_at in enumerate(self.arrived_at.tolist()):
                if not 0 <= time - arrived_at <= self._keeps_s[i] and not math.isnan(waiting[i]):
                    waiting[i] = self._given[i] = math.nan
        return waiting[: self._readings], waiting[self._readings :]

    def forget_readings(self) -> None:
        """They are of a plant at rest, or went to an estimator that has since been reset."""
        self._waiting[:] = np.nan
        self._given = [math.nan] * len(self.tags)

    def shift_clock(self, seconds: float) -> None:
        self._counted_at += seconds
        self.arrived_at += seconds
        self._all_new_at = math.nan

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
