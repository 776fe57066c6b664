"""The gate through which every lab result passes, whatever the estimator.

A result that fits the estimate is used. One surprising result is rejected. If the next one agrees
with it, the sensors have drifted together or the model has aged, which nothing but the lab can
show, and the estimate moves to the new level. A result that looks like a mistake of entry is held
until a person confirms it, and counts for nothing meanwhile. A result that is not used never
changes the estimate or its band.

To withdraw, correct or confirm one of the newest results, the estimator unlearns it and all that
came after it, and the gate judges them again in their order.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.estimator import UNEVEN_STEPS, LateSample, Retractable, Rewindable
from firmware_py.core.report import (
    MISTAKES,
    NO_DATA,
    STATUS_NAMES,
    LabRecord,
    LabResult,
    Mistake,
    Status,
)
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.sensors.lab_journal import JudgedResult, LabJournal, is_time_of
from firmware_py.sensors.lab_mistakes import likely_mistake
from firmware_py.sensors.lab_score import LabScore

UNCONFIRMED = "unconfirmed"  # an alarm's reason
LOOKS_LIKE: dict[Mistake, str] = {
    "decimal_point": "would fit with its decimal point moved",
    "missing_code": "is a usual code for a missing value",
    "out_of_range": "is outside the range of the quantity",
    "implausible": "is too far from the estimate to be believed",
}
_OUTLIER_SD = 5.0
_AGREEING = 4.0  # two wild residuals agree if neither is more than so many times the other
_FAR_SD = 100.0  # so far off, a learner wants three that agree: what it learns is slow to unlearn
_ALARM_AFTER = 3
_UNTESTED = (Status.TOO_OLD, Status.MISSING)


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


class ReferenceTest:
    """`name` is the source of the results, and `of` the output that they measure."""

    _KEPT = Kept(
        last_wild="_last_wild",
        wild_in_a_row="_wild_in_a_row",
        held_in_a_row="_held_in_a_row",
        silent="_silent_steps",
    )

    def __init__(
        self, name: str, estimator: Rewindable, of: str = "value", rules: LabRules | None = None
    ) -> None:
        self._name, self._estimator, self._rules = name, estimator, rules or LabRules()
        self._reviewed = estimator if isinstance(estimator, Reviewed) else None
        self._retractable = estimator if isinstance(estimator, Retractable) else None
        self._score, self._journal = LabScore(of), LabJournal()
        self._last_wild = 0.0
        self._wild_in_a_row = self._held_in_a_row = 0
        self._silent_steps = 0.0
        self._waiting: JudgedResult | None = None

    @property
    def record(self) -> LabRecord:
        return self._score.record

    @property
    def can_amend(self) -> bool:
        """A user's own estimator that takes lab results may have no way to unlearn one."""
        return self._retractable is not None

    def looks_like(self, value: float) -> Mistake | None:
        """What a result for this moment would be held as. It changes nothing."""
        recalled = self._estimator.recall(LateSample(value, 0.0)) if self.can_amend else None
        return self._mistake(value, recalled[0], math.sqrt(recalled[1])) if recalled else None

    def amendable(self) -> list[JudgedResult]:
        """The results that can still be withdrawn, corrected or confirmed, the oldest first."""
        return [entry for entry in self._redoable() if not entry.withdrawn]

    def _redoable(self) -> list[JudgedResult]:
        noted = self._retractable.noted if self._retractable else 0
        return self._journal.entries[-noted:] if noted else []

    def step(
        self, steps: int, samples: Sequence[LateSample], notices: list[Notice]
    ) -> tuple[LabResult, ...]:
        """Move `steps` periods on, and absorb the samples that pass."""
        self._score.clock += steps
        self._count_silence(steps)
        if not samples:
            return ()
        results: list[LabResult] = []
        for sample in samples:
            if sample.replaces and (amended := self._amend(sample, notices)):
                results += amended
            elif not sample.withdraws:
                results.append(self._take(sample, notices))
        # A lab whose results all come too late, or with a wrong time, is as good as silent.
        if any(not result.again and result.status not in _UNTESTED for result in results):
            self._silent_steps = 0.0
        self._waiting = self._journal.waiting()
        return tuple(results)

    def _count_silence(self, steps: int) -> None:
        """No samples are drawn in a stop, so after one the lab has half of its time left."""
        silent = self._silent_steps + steps
        if steps > UNEVEN_STEPS:
            silent = max(min(silent, self._rules.silent_after_steps / 2), self._silent_steps + 1)
        self._silent_steps = silent

    def _take(self, sample: LateSample, notices: list[Notice]) -> LabResult:
        entry = JudgedResult(
            float(sample.value),
            float(sample.age_steps),
            float(sample.sampled_at),
            sample.confirmed,
            self._score.clock,
        )
        self._journal.add(entry)
        if self._retractable:
            self._retractable.note(sample)
        return dataclasses.replace(self._judge(entry, notices), sample=sample)

    def _amend(self, change: LateSample, notices: list[Notice]) -> list[LabResult]:
        """Put `change` in place of the results for its sample. Returns the new outcomes."""
        entries, now = self._redoable(), self._score.clock
        found = [e for e in self.amendable() if is_time_of(change.sampled_at, e.sampled_at)]
        if not (found and self._retractable):
            return []
        entries = entries[next(i for i, entry in enumerate(entries) if entry is found[0]) :]
        self._last_wild, self._wild_in_a_row = entries[0].last_wild, entries[0].wild_in_a_row
        self._held_in_a_row = entries[0].held_in_a_row
        self._score.forget(sum(entry.status == Status.OK for entry in entries))
        results = [
            LabResult.withdrawn(dataclasses.replace(entry.sample(now), label=change.label))
            for entry in found
            if entry.value != change.value
        ]
        replaced = None if change.withdraws else found.pop()
        for entry in found:
            entry.status = Status.MISSING.value
        if replaced:
            replaced.value, replaced.confirmed = float(change.value), change.confirmed

        def offer(place: int) -> None:
            entry = entries[place]
            if entry is replaced:
                results.append(dataclasses.replace(self._judge(entry, notices), sample=change))
            elif not entry.withdrawn:
                was, result = (entry.status, entry.mistake), self._judge(entry, [])
                if was != (entry.status, entry.mistake):
                    results.append(
                        dataclasses.replace(result, sample=entry.sample(now), again=True)
                    )

        self._retractable.redo(len(entries), offer)
        return results

    def _judge(self, entry: JudgedResult, notices: list[Notice]) -> LabResult:
        entry.last_wild, entry.wild_in_a_row = self._last_wild, self._wild_in_a_row
        entry.held_in_a_row = self._held_in_a_row
        result = self._test(entry.sample(entry.came), entry.came, notices)
        if result.mistake or result.status is Status.OK:
            self._held_in_a_row = self._held_in_a_row + 1 if result.mistake else 0
        entry.status = result.status.value
        entry.mistake_code = MISTAKES.index(result.mistake) + 1 if result.mistake else 0
        return result

    def _test(self, sample: LateSample, came: int, notices: list[Notice]) -> LabResult:
        said = f"{self._name} = {sample.value:.6g}"
        recalled = self._estimator.recall(sample)
        if recalled is None:
            notices.append(Notice("sample_rejected", f"{said} was drawn outside the kept history"))
            return LabResult(sample, math.nan, math.nan, Status.TOO_OLD)
        predicted, sd = recalled[0], math.sqrt(recalled[1])
        expected = self._reviewed.published(sample) if self._reviewed else predicted
        residual = sample.value - predicted
        innovation = residual / sd
        if not sample.confirmed and (mistake := self._mistake(sample.value, predicted, sd)):
            notices.append(Notice("sample_rejected", f"{said} {LOOKS_LIKE[mistake]}"))
            status = Status.OUT_OF_RANGE if mistake == "out_of_range" else Status.OUTLIER
            return LabResult(sample, expected, innovation, status, sd, mistake)
        wild = abs(innovation) >= _OUTLIER_SD
        self._wild_in_a_row = self._wild_in_a_row + 1 if wild and not sample.confirmed else 0
        if wild and not (sample.confirmed or self._agrees(residual, innovation)):
            self._last_wild = float(residual)
            notices.append(Notice("sample_rejected", f"{said} is {residual:+.3g} off the estimate"))
            return LabResult(sample, expected, innovation, Status.OUTLIER, sd)
        self._last_wild = 0.0
        if wild:
            notices.append(Notice("recalibrated", f"{said} confirms an offset of {residual:+.3g}"))
        self._estimator.absorb(sample, residual * residual if wild else 0.0)
        self._score.add(sample, came, expected)
        return LabResult(sample, expected, innovation, Status.OK, sd)

    def _mistake(self, value: float, mean: float, sd: float) -> Mistake | None:
        mistake = likely_mistake(value, mean, sd, self._score.values, self._held_in_a_row)
        if mistake != "missing_code" and not self._rules.low <= value <= self._rules.high:
            return "out_of_range"
        return mistake

    def _agrees(self, residual: float, innovation: float) -> bool:
        """Whether a wild result is on the side, and of the size, of the one before it."""
        if self._reviewed and abs(innovation) > _FAR_SD and self._wild_in_a_row <= 2:
            return False
        return 1 / _AGREEING < self._last_wild / residual < _AGREEING

    def alarms(self) -> list[Alarm]:
        name, alarms = self._name, []
        if self._wild_in_a_row >= _ALARM_AFTER:
            detail = f"{name} keeps disagreeing with the sensors"
            alarms.append(Alarm(name, STATUS_NAMES[Status.OUTLIER], detail))
        if (entry := self._waiting) and entry.mistake:
            detail = f"{name} = {entry.value:.6g} {LOOKS_LIKE[entry.mistake]}"
            alarms.append(Alarm(name, UNCONFIRMED, f"{detail}; correct, withdraw or confirm it"))
        if self._silent_steps > self._rules.silent_after_steps:
            detail = f"{name} has stopped giving results"
            if self._journal.entries[-1].status == Status.TOO_OLD:
                detail = f"the results of {name} come too late to be used, or have a wrong time"
            alarms.append(Alarm(name, NO_DATA, detail))
        return alarms

    def snapshot(self) -> Snapshot:
        parts = nest(score=self._score.snapshot(), journal=self._journal.snapshot())
        return {**self._KEPT.take(self), **parts}

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._score.restore(part(snapshot, "score"))
        self._journal.restore(part(snapshot, "journal"))
        self._waiting = self._journal.waiting()
