"""The test on late reference samples, such as a laboratory's.

One wild sample is a slip of the pen and is left out. Two that agree mean that the sensors have
drifted together, or the model has aged, which nothing but the lab can show, so the second is
believed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.estimator import LateSample, Rewindable
from firmware_py.core.report import STATUS_NAMES, LabRecord, LabResult, Status
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.sensors.lab_score import LabScore

_OUTLIER_SD = 5.0
_AGREEING = 4.0  # two wild residuals agree if neither is more than so many times the other
_SLIPPED_SD, _ABSURD_SD = 100.0, 1e4  # a decimal point, made twice; a code for "no result"
_ALARM_AFTER = 3


@dataclass(frozen=True, slots=True)
class LabRules:
    """What the user knows of the lab."""

    low: float = -math.inf  # the quantity can only be from low to high
    high: float = math.inf
    silent_after_steps: float = math.inf


@runtime_checkable
class Reviewed(Protocol):
    """A `Rewindable` whose band comes from the lab's results, not from a model of its errors."""

    def published(self, sample: LateSample) -> float:
        """What was said when the sample was drawn; `recall` knows the results since."""

    def distrust(self) -> None:
        """Results are rejected one after another, so it is the band that is too narrow."""


class ReferenceTest:
    """`name` is the source of the results, and `of` the output that they measure."""

    _KEPT = Kept(last_wild="_last_wild", wild_in_a_row="_wild_in_a_row")

    def __init__(
        self, name: str, estimator: Rewindable, of: str = "value", rules: LabRules | None = None
    ) -> None:
        self._name, self._estimator, self._score = name, estimator, LabScore(of)
        self._reviewed = estimator if isinstance(estimator, Reviewed) else None
        self._last_wild = 0.0
        self._wild_in_a_row = 0

    @property
    def record(self) -> LabRecord:
        return self._score.record

    def step(
        self, steps: int, samples: Sequence[LateSample], notices: list[Notice]
    ) -> tuple[LabResult, ...]:
        """Move `steps` periods on, and absorb the samples that pass."""
        self._score.clock += steps
        return tuple(self._offer(sample, notices) for sample in samples) if samples else ()

    def _offer(self, sample: LateSample, notices: list[Notice]) -> LabResult:
        said = f"{self._name} = {sample.value:.6g}"
        recalled = self._estimator.recall(sample)
        if recalled is None:
            notices.append(Notice("sample_rejected", f"{said} was drawn outside the kept history"))
            return LabResult(sample, math.nan, math.nan, Status.TOO_OLD)
        predicted, variance = recalled
        expected = self._reviewed.published(sample) if self._reviewed else predicted
        residual = sample.value - predicted
        innovation = residual / math.sqrt(variance)
        wild = abs(innovation) >= _OUTLIER_SD
        confirmed = wild and 1 / _AGREEING < self._last_wild / residual < _AGREEING
        self._wild_in_a_row = self._wild_in_a_row + 1 if wild else 0
        if self._reviewed and abs(innovation) > _SLIPPED_SD:  # what it learns is slow to unlearn
            confirmed &= self._wild_in_a_row > 2 and abs(innovation) < _ABSURD_SD
        self._last_wild = residual if wild and not confirmed else 0.0
        if wild and not confirmed:
            notices.append(Notice("sample_rejected", f"{said} is {residual:+.3g} off the estimate"))
            if self._reviewed and self._wild_in_a_row > 1:
                self._reviewed.distrust()
            return LabResult(sample, expected, innovation, Status.OUTLIER)
        if confirmed:
            notices.append(Notice("recalibrated", f"{said} confirms an offset of {residual:+.3g}"))
        self._estimator.absorb(sample, residual * residual if confirmed else 0.0)
        self._score.add(sample, expected)
        return LabResult(sample, expected, innovation, Status.OK)

    def alarms(self) -> list[Alarm]:
        if self._wild_in_a_row < _ALARM_AFTER:
            return []
        detail = f"{self._name} keeps disagreeing with the sensors"
        return [Alarm(self._name, STATUS_NAMES[Status.OUTLIER], detail)]

    def snapshot(self) -> Snapshot:
        return {**self._KEPT.take(self), **nest(score=self._score.snapshot())}

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._score.restore(part(snapshot, "score"))
