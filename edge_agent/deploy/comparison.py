"""Scores a shadow and the live model on the same lab results, and counts the alarms of each.

A result is scored against each model's estimate as it stood when the sample was drawn. It counts
whether the model then used it or rejected it, but only if both models had an estimate for it. Since
a model could look good by giving none when that is hard, those that it missed are counted too.

One result of -9999 would make any two models a tie. So a result that is held as a mistake of entry,
and that neither model has used, counts in their figures but not in the test between them.
"""

import math

import numpy as np

from edge_agent.assets.asset import Outcome
from edge_agent.uplink.messages import ShadowRunScore, ShadowSummary
from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import LateSample
from firmware_py.core.report import LabResult, Status
from firmware_py.core.snapshot import Kept, Snapshot, overlay

LIVE, SHADOW = 0, 1
MOST_RESULTS = 500  # the latest
# Errors of neighbouring results are correlated, so the test is made on blocks of results.
_BLOCKS = 8
_STUDENT_T = 2.365  # two-sided, 95%, with 7 degrees of freedom
_NEGLIGIBLE = 1.02  # a ratio of RMSEs that is a tie however many results show it
_MOST_MISSED = 0.1  # of the results, beyond those that its rival missed, for a model that is better
_SAME_SAMPLE_S = 0.01


class ShadowComparison:
    """Rows are results, the oldest first. Columns are the live model and the shadow."""

    _KEPT = Kept(
        since="_since",
        sampled_at="_sampled_at",
        value="_value",
        errors="_errors",
        within="_within",
        seen="_seen",
        used="_used",
        held="_held",
        alarms="_alarms",
        steps="_steps",
        steps_in_alarm="_steps_in_alarm",
    )

    def __init__(self, since: float) -> None:
        self._since = since
        self._sampled_at, self._value = np.full(MOST_RESULTS, np.nan), np.full(MOST_RESULTS, np.nan)
        self._errors = np.full((MOST_RESULTS, 2), np.nan)
        self._within = np.zeros((MOST_RESULTS, 2), dtype=bool)  # 2 sd
        self._seen, self._used, self._held = np.zeros((3, MOST_RESULTS, 2), dtype=bool)
        self._alarms, self._steps, self._steps_in_alarm = np.zeros((3, 2), dtype=np.int64)

    def take(self, model: int, outcome: Outcome) -> None:
        """A step of the model `LIVE` or `SHADOW`."""
        asset = outcome.asset
        self._alarms[model] += sum(event.kind == "alarm" for event in outcome.events)
        if not asset.at_rest:
            self._steps[model] += 1
            self._steps_in_alarm[model] += bool(asset.alarms)
        for result in outcome.report.lab_results if outcome.report else ():
            sample = result.sample
            same_time = np.abs(self._sampled_at - sample.sampled_at) < _SAME_SAMPLE_S
            same_value = self._value == sample.value
            if result.status is Status.MISSING:  # it was withdrawn
                self._errors[same_time & same_value] = np.nan
            elif result.again:  # a second test knows more than the estimate did at the time
                self._note_fate(model, same_time & same_value, result)
            elif sample.sampled_at >= self._since:
                if sample.replaces:
                    self._errors[same_time & ~same_value] = np.nan
                found = same_time & same_value
                # The two may differ in how long before its arrival they take it to be drawn.
                found[-1] |= same_value[-1] and not (found.any() or self._seen[-1, model])
                self._score(model, found, result)

    def _score(self, model: int, found: Mask, result: LabResult) -> None:
        """`found` marks the row that the result has already, if it has one."""
        row = int(found.argmax()) if found.any() else self._new_row(result.sample)
        self._seen[row, model] = True
        self._note_fate(model, row, result)
        if math.isnan(self._errors[row, model]):
            error = result.expected - result.sample.value
            self._errors[row, model] = error if math.isfinite(error) else np.nan
            self._within[row, model] = abs(error) <= 2 * result.sd

    def _note_fate(self, model: int, rows: int | Mask, result: LabResult) -> None:
        self._used[rows, model] = result.status is Status.OK
        self._held[rows, model] = result.mistake is not None

    def _new_row(self, sample: LateSample) -> int:
        marks = (self._within, self._seen, self._used, self._held)
        for array in (self._sampled_at, self._value, self._errors, *marks):
            array[:-1] = array[1:]
        self._sampled_at[-1], self._value[-1] = sample.sampled_at, sample.value
        self._errors[-1], self._seen[-1] = np.nan, False
        return -1

    def summary(self, package_id: str, values: dict[str, float]) -> ShadowSummary:
        both = np.isfinite(self._errors).all(axis=1)
        live, shadow = self._model_score(LIVE, both), self._model_score(SHADOW, both)
        held = both & self._held.any(axis=1) & ~self._used.any(axis=1)
        count, outcome = int(both.sum()), _outcome(self._errors[both & ~held])
        missed_by_winner = {"better": 1, "worse": -1}.get(outcome, 0) * (
            shadow.missed - live.missed
        )
        return ShadowSummary(
            **{key: getattr(shadow, key) for key in shadow.__struct_fields__},
            package_id=package_id,
            since=self._since,
            count=count,
            held=int(held.sum()),
            outcome="tie" if missed_by_winner > _MOST_MISSED * count else outcome,
            live=live,
            values=values,
        )

    def _model_score(self, model: int, rows: Mask) -> ShadowRunScore:
        errors, scored = self._errors[rows, model], bool(rows.any())
        return ShadowRunScore(
            rmse=math.hypot(*errors) / math.sqrt(len(errors)) if scored else None,
            bias=float(np.sum(errors / len(errors))) if scored else None,
            within_2sd=float(self._within[rows, model].mean()) if scored else None,
            missed=self._missed(model),
            alarms=int(self._alarms[model]),
            time_in_alarm=float(self._steps_in_alarm[model] / max(1, self._steps[model])),
        )

    def _missed(self, model: int) -> int:
        scored = np.isfinite(self._errors)
        missed = scored.any(axis=1) & ~scored[:, model]
        missed[-1] &= self._seen[-1, model]  # its step for the newest may be yet to come
        return int(missed.sum())

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        """Raises ValueError if an array has another size."""
        self._KEPT.put(self, overlay(snapshot, self.snapshot()))


def _outcome(errors: Floats) -> str:
    """A paired t-test on the logarithm of the ratio of the mean squared errors, block by block."""
    if len(errors) < _BLOCKS:
        return "untested"
    losses = (errors / max(np.abs(errors).max(), 1e-300)) ** 2  # scaled so as not to overflow
    live, shadow = losses.mean(axis=0)
    if max(live, shadow) <= _NEGLIGIBLE**2 * min(live, shadow):
        return "tie"
    floor = 0.01 * (live + shadow)  # so that a block with no error does not outweigh the others
    blocks = np.array([block.mean(axis=0) for block in np.array_split(losses, _BLOCKS)]) + floor
    gains = np.log(blocks[:, LIVE] / blocks[:, SHADOW])
    margin = _STUDENT_T * gains.std(ddof=1) / math.sqrt(_BLOCKS)
    if shadow < live:
        return "better" if gains.mean() > margin else "tie"
    return "worse" if gains.mean() < -margin else "tie"
