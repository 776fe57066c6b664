"""The quality and age of an asset's estimate, from the readings and inputs behind it.

Sensors stand in for each other, so an estimate is as good as the best one that was used. It needs
all its inputs, so it is no better than the worst of those. A family that has only inputs is judged
on them in both ways, and one that imputes a missing input loses only its right to be called live.

    live  --(no reading when one is due)-->  coasting  --(none for silent_after)-->  bad

All of this is counted in seconds, so time that the agent was away counts too.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.assets.values import Quality, Standing
from edge_agent.site.families import AssetConfig
from firmware_py import Signals
from firmware_py.core.snapshot import Kept, Snapshot

_SAME_PERIOD = 0.01  # periods that differ by less than this share were meant to be equal
_BAD, _COASTING, _HELD, _LIVE = Quality.BAD, Quality.COASTING, Quality.HELD, Quality.LIVE


@dataclass(slots=True)
class _Source:
    tag: str
    due_s: float  # between its values; 0 if every step should have one
    patience_s: float  # for which the estimate may go on without it
    used_at: float = -math.inf  # when the last value that was used arrived
    read_at: float = -math.inf  # of the oldest reading behind that value
    live: bool = False  # whether that value was
    restored: bool = False  # its times are of an earlier run, and so of an earlier clock

    KEPT = Kept(used_at="used_at", read_at="read_at", live="live")


class Freshness:
    def __init__(
        self, config: AssetConfig, signals: Signals, periods: Mapping[str, float], imputes: bool
    ) -> None:
        sensors, step_s = config.sensor_configs(), config.period
        self._sources = []
        for tag in (*signals.readings, *signals.inputs):
            sensor = sensors.get(tag, config.default_sensor())
            period = max(sensor.period or 0.0, periods.get(tag, 0.0))
            due_s = period if period > step_s * (1 + _SAME_PERIOD) else 0.0
            patience_s = (config.patience_steps(sensor.silent_after, period) + 0.5) * step_s
            self._sources.append(_Source(tag, due_s * (1 - 1e-6), patience_s))
        self._inputs = self._sources[len(signals.readings) :]
        self._sensors = self._sources[: len(signals.readings)] or self._inputs
        # A slow analyser keeps an estimate good, but not live, once its quick sensors are gone.
        self._quickest_s = min((source.due_s for source in self._sensors), default=0.0)
        self._worst_for_an_input = _HELD if imputes else _BAD

    def judge(
        self,
        time: float,
        used: Sequence[bool],
        arrived_at: Sequence[float],
        failed: Collection[str],
        standing: Standing,
    ) -> tuple[Quality, float]:
        """After a step: the estimate's quality, and the time of the readings behind it.

        `used` and `arrived_at` have an entry for each reading and input. `failed` has those with
        an alarm.
        """
        if not (failed or standing) and all(used) and arrived_at.count(time) == len(used):
            return self._all_live(time)
        fresh = set()
        for source, was_used, arrived in zip(self._sources, used, arrived_at, strict=True):
            value = standing.get(source.tag)
            if value and value.quality is _BAD:
                source.used_at = -math.inf
            elif was_used:
                fresh.add(source.tag)
                source.used_at, source.restored = arrived, False
                source.read_at = min(arrived, value.read_at) if value else arrived
                source.live = not value or value.quality is _LIVE or value.read_at >= arrived
        best, read_at = _BAD if self._sensors else _LIVE, -math.inf if self._sensors else time
        for source in self._sensors:
            if source.tag not in failed and (age := self._age(source, time)) <= source.patience_s:
                if source.tag in fresh or age < self._quickest_s:
                    quality = _LIVE if source.live else _HELD
                else:
                    quality = _HELD if age < source.due_s else _COASTING
                best, read_at = max(best, quality), max(read_at, source.read_at)
        for source in self._inputs:
            best = min(best, self._of_input(source, time, fresh, failed, standing))
            read_at = min(read_at, source.read_at)
        return best, read_at

    def _all_live(self, time: float) -> tuple[Quality, float]:
        """As nearly always, every source has just given a value that was used."""
        for source in self._sources:
            source.used_at = source.read_at = time
            source.live, source.restored = True, False
        return _LIVE, time

    def _of_input(
        self,
        source: _Source,
        time: float,
        fresh: Collection[str],
        failed: Collection[str],
        standing: Standing,
    ) -> Quality:
        """An input keeps its last value, which is right for as long as its source says so."""
        age = self._age(source, time)
        if source.tag in fresh or age < source.due_s:
            return _LIVE if source.live and source.tag not in failed else _HELD
        if (value := standing.get(source.tag)) and value.quality >= _HELD:
            source.used_at, source.live = time, False
            return _HELD
        return _HELD if age <= source.patience_s else self._worst_for_an_input

    @staticmethod
    def _age(source: _Source, time: float) -> float:
        """Unknown, and so too great, if the clock has gone back past it."""
        return time - source.used_at if time >= source.used_at else math.inf

    def forget(self) -> None:
        for source in self._sources:
            source.used_at = source.read_at = -math.inf

    def shift_clock(self, seconds: float) -> None:
        """A gateway with no clock of its own learns only by this step how long it was off."""
        for source in self._sources:
            if not source.restored:
                source.used_at += seconds
                source.read_at += seconds

    def snapshot(self) -> Snapshot:
        return _Source.KEPT.take_each(self._sources)

    def restore(self, snapshot: Snapshot) -> None:
        _Source.KEPT.put_each(self._sources, snapshot)
        for source in self._sources:
            source.restored = True

    def as_if_read_at(self, time: float) -> Snapshot:
        """For a checkpoint from before these times were kept."""
        times = np.full(len(self._sources), time)
        return {"used_at": times, "read_at": times, "live": np.zeros(len(times), dtype=bool)}
