"""The stage that holds published outputs to the user's limits, with an on-delay and a dead band."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from firmware_py.core.alarms import Alarm
from firmware_py.core.estimator import UNEVEN_STEPS
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.stages.stage import Stage, Stateful, Step

LIMIT = "limit"  # an alarm's reason
SCORE = "score"  # of a diagnosis, which can be limited like an output


@dataclass(frozen=True, slots=True)
class OutputLimit:
    """An alarm starts once `of` has been outside `low` to `high` for `delay_steps` without a break.

    It ends as soon as `of` is back inside by `deadband`.
    """

    of: str
    low: float = -math.inf
    high: float = math.inf
    delay_steps: int = 0
    deadband: float = 0.0


class _LimitAlarm:
    _KEPT = Kept(side="_side", standing="standing", steps="_steps")

    def __init__(self, limit: OutputLimit) -> None:
        self.limit = limit
        self._side = 0  # 1 over `high`, -1 under `low`
        self._steps = 0  # for which it has been seen on that side
        self.standing = False

    def observe(self, value: float, steps: int) -> None:
        """With no value an alarm stays as it is. Time that nobody saw counts for no delay."""
        limit = self.limit
        if self.standing:
            over, under = value > limit.high - limit.deadband, value < limit.low + limit.deadband
            if math.isnan(value) or (over if self._side > 0 else under):
                return
        side = (value > limit.high) - (value < limit.low)
        unbroken = side and side == self._side and steps <= UNEVEN_STEPS
        self._side, self._steps = side, self._steps + steps if unbroken else 0
        self.standing = bool(side) and (self.standing or self._steps >= limit.delay_steps)

    @property
    def detail(self) -> str:
        if self._side > 0:
            return f"{self.limit.of} is over its limit of {self.limit.high:.12g}"
        return f"{self.limit.of} is under its limit of {self.limit.low:.12g}"

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        if math.isinf(self.limit.high if self._side > 0 else self.limit.low):  # after an edit
            self._side, self.standing = 0, False


class LimitStage(Stage):
    """Each limit is stored under its name, so that editing one leaves the others as they stand."""

    name = "limits"
    site_keys = ("limits",)

    def __init__(self, limits: Mapping[str, OutputLimit], estimated: Sequence[str]) -> None:
        self._alarms = {name: _LimitAlarm(limit) for name, limit in limits.items()}
        self._places = {name: place for place, name in enumerate(estimated)}

    def run(self, step: Step) -> None:
        for alarm in self._alarms.values():
            alarm.observe(self._value(alarm.limit.of, step), step.steps)

    def _value(self, name: str, step: Step) -> float:
        if (place := self._places.get(name)) is not None:
            return step.published.mean.item(place)
        if name == SCORE and step.diagnosis:
            return float(step.diagnosis.score)
        return float(step.outputs.get(name, math.nan))

    def alarms(self) -> list[Alarm]:
        return [
            Alarm(name, LIMIT, alarm.detail)
            for name, alarm in self._alarms.items()
            if alarm.standing
        ]

    def parts(self) -> Mapping[str, Stateful]:
        return {f"limits.{name}": alarm for name, alarm in self._alarms.items()}
