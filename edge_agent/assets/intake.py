"""From tag values as they come to what an estimator takes at its next step.

A register repeats its value until the instrument has a new one. Counted each time, one result
would pass for several that agree, so a sensor with a `period` is counted when its value changes
or that period is up, and a reference sample when its value or its time changes.
"""

import math
from collections.abc import Mapping

import numpy as np

from edge_agent.site.families import AssetConfig
from firmware_py import LateSample, Notice, Signals
from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot

_MOST_WAITING_SAMPLES = 100
_REMEMBERED_SAMPLES = 16


class Intake:
    _KEPT = Kept(
        waiting="_waiting",
        counted="_counted",
        counted_at="_counted_at",
        recent_samples="_recent_samples",
    )

    def __init__(self, config: AssetConfig, signals: Signals) -> None:
        self._period, self._reference = config.period, config.reference_config()
        self._names = (*signals.readings, *signals.inputs)
        self._readings = len(signals.readings)
        sensors = config.sensor_configs()
        self._holds = [
            (sensors[name].period or 0.0) - config.period / 2
            if name in sensors and name in signals.readings
            else 0.0
            for name in self._names
        ]
        self._waiting = np.full(len(self._names), np.nan)
        self._counted = np.full(len(self._names), np.nan)
        self._counted_at = np.zeros(len(self._names))
        self._recent_samples = np.full(
            (_REMEMBERED_SAMPLES, 2), np.nan
        )  # value, time; newest first
        self._samples: list[tuple[float, float]] = []
        self._notices: list[Notice] = []

    @property
    def tags(self) -> tuple[str, ...]:
        reference = self._reference
        lab = () if reference is None else (reference.tag, reference.sampled_at)
        return (*self._names, *filter(None, lab))

    def offer(self, time: float, values: Mapping[str, float]) -> None:
        for i, name in enumerate(self._names):
            if (value := values.get(name)) is None:
                continue
            if self._holds[i] > 0:
                if value == self._counted[i] and 0 <= time - self._counted_at[i] < self._holds[i]:
                    continue
                self._counted[i], self._counted_at[i] = value, time
            self._waiting[i] = value
        reference = self._reference
        if reference is None or (value := values.get(reference.tag)) is None:
            return
        if reference.sampled_at is None:
            if value != self._recent_samples[0, 0]:
                self.offer_sample(value, time - reference.delay)
        elif reference.sampled_at in values:
            self.offer_sample(value, values[reference.sampled_at])
        elif value != self._recent_samples[0, 0]:
            self._remember(value, math.nan)
            detail = f"{reference.tag} = {value:.6g} came with no {reference.sampled_at}"
            self._notices = [Notice("sample_rejected", detail)]

    def offer_sample(self, value: float, sampled_at: float) -> bool:
        """Queue a reference sample, unless it is a repeat or too many are waiting."""
        known = (self._recent_samples == (value, sampled_at)).all(axis=1).any()
        if known or len(self._samples) >= _MOST_WAITING_SAMPLES:
            return False
        self._remember(value, sampled_at)
        self._samples.append((value, sampled_at))
        return True

    def drain(self, time: float) -> tuple[Floats, Floats, list[LateSample], list[Notice]]:
        """The readings, inputs and samples for a step at `time`, and what was refused."""
        waiting, self._waiting = self._waiting, np.full(len(self._names), np.nan)
        samples = [LateSample(value, (time - at) / self._period) for value, at in self._samples]
        notices, self._samples, self._notices = self._notices, [], []
        return waiting[: self._readings], waiting[self._readings :], samples, notices

    def forget_readings(self) -> None:
        """They are of a plant at rest. Lab results stay, as they may have been drawn before."""
        self._waiting[:] = np.nan

    def shift_clock(self, seconds: float) -> None:
        self._counted_at += seconds

    def _remember(self, value: float, sampled_at: float) -> None:
        self._recent_samples[1:] = self._recent_samples[:-1]
        self._recent_samples[0] = value, sampled_at

    def snapshot(self) -> Snapshot:
        waiting = np.full((_MOST_WAITING_SAMPLES if self._reference else 0, 2), np.nan)
        waiting[: len(self._samples)] = np.reshape(self._samples, (-1, 2))
        return {**self._KEPT.take(self), "samples": waiting}

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._samples = [(v, at) for v, at in snapshot["samples"].tolist() if not math.isnan(v)]
