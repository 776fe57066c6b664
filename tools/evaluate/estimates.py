"""Estimates beside what they should have been: the lab's results, or a column of the truth.

Every result counts, those that the asset rejected too. They are its worst errors, and it is the
lab that is right more often than not.
"""

import math
from dataclasses import dataclass, fields, replace

import msgspec
import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask
from tools.evaluate.trace import AssetTrace, LabOutcomes

_SAME_MOMENT = 0.05  # of a period, by which a step may come after a sample and still be its own
_OUTLIVED = 3  # periods after its step, beyond which an estimate is in a gap of the log


class EstimateScore(msgspec.Struct, frozen=True, kw_only=True):
    """The figures are None where there is nothing to take them over."""

    count: int  # of the values that were scored
    rmse: float | None
    bias: float | None  # the estimate less the truth
    within_2sd: float | None
    within_2sd_with_lab_error: float | None = None  # for a band that does not include that error
    unanswered: int  # values for which there was no estimate, though the plant was running
    rejected: int  # scored lab results that the asset did not believe
    rmse_without_rejected: float | None


@dataclass(frozen=True)
class Pairs:
    """True values in the order of time, each with the estimate that stood at its moment."""

    time: Floats
    truth: Floats
    mean: Floats
    sd: Floats
    rejected: Mask
    watched: Mask  # False if the plant was at rest, or the log has a gap there

    def __getitem__(self, which: slice | Mask | Integers) -> "Pairs":
        return Pairs(*(getattr(self, field.name)[which] for field in fields(self)))

    @property
    def errors(self) -> Floats:
        """NaN where there was no estimate."""
        return self.mean - self.truth

    def score(self, lab_variance: float | None = None) -> EstimateScore:
        scored = np.isfinite(self.errors)
        errors, rejected = self.errors[scored], self.rejected[scored]
        with_lab_error = None
        if lab_variance and len(errors):
            with_lab_error = coverage(errors, np.sqrt(self.sd[scored] ** 2 + lab_variance))
        return EstimateScore(
            count=len(errors),
            rmse=_rms(errors),
            bias=float(errors.mean()) if len(errors) else None,
            within_2sd=coverage(errors, self.sd[scored]) if len(errors) else None,
            within_2sd_with_lab_error=with_lab_error,
            unanswered=int((self.watched & ~scored).sum()),
            rejected=int(rejected.sum()),
            rmse_without_rejected=_rms(errors[~rejected]),
        )


def _rms(errors: Floats) -> float | None:
    if not len(errors):
        return None
    largest = float(np.abs(errors).max()) or 1.0  # so that the square of a wild value is finite
    return largest * math.sqrt(np.mean((errors / largest) ** 2))


def coverage(errors: Floats, sd: Floats) -> float:
    """The share of the known errors that are within 2 sd; NaN if none is known."""
    known = ~np.isnan(errors)
    return float((np.abs(errors) <= 2 * sd)[known].mean()) if known.any() else math.nan


def truth_pairs(trace: AssetTrace, output: str, time: Floats, truth: Floats) -> Pairs:
    """For a series in the order of time, in which NaN is no value."""
    known = ~np.isnan(truth)
    time, truth = time[known], truth[known]
    steps, period = _steps_at(trace, time), trace.asset.config.period
    standing = time - np.append(trace.time, -math.inf)[steps] <= _OUTLIVED * period
    watched = standing & np.append(trace.watching, False)[steps]
    mean, sd = (np.where(watched, _at(series, steps), np.nan) for series in trace.output(output))
    return Pairs(time, truth, mean, sd, np.zeros(len(time), dtype=bool), watched)


def lab_pairs(trace: AssetTrace, lab: LabOutcomes | None = None) -> Pairs | None:
    """Each result beside the estimate as it stood when the sample was drawn; None without any.

    `lab` gives the results that another asset got, so that both are scored on the same.
    """
    own = trace.lab_outcomes()
    if (lab := lab or own) is None:
        return None
    order, output = np.argsort(lab.drawn, kind="stable"), (own or lab).of
    pairs = truth_pairs(trace, output, lab.drawn[order], lab.value[order])
    if own is None:
        return pairs
    index = {
        result: i
        for i, result in enumerate(zip(own.value.tolist(), own.drawn.tolist(), strict=True))
    }
    results = zip(pairs.truth.tolist(), pairs.time.tolist(), strict=True)
    mine = np.array([index.get(result, -1) for result in results])
    # A result that comes in the very step of its sample is in that step's estimate already.
    steps = _steps_at(trace, pairs.time)
    leaked = (mine >= 0) & pairs.watched & (_steps_at(trace, own.arrived[mine]) <= steps)
    sd_before = _at(trace.output(output)[1], steps - 1)
    return replace(
        pairs,
        mean=np.where(leaked, own.prior[mine], pairs.mean),
        sd=np.where(leaked & np.isfinite(sd_before), sd_before, pairs.sd),
        rejected=(mine >= 0) & ~own.used[mine],
    )


def _steps_at(trace: AssetTrace, time: Floats) -> Integers:
    """The last step at or before each time; -1 before the first."""
    return np.searchsorted(trace.time, time + _SAME_MOMENT * trace.asset.config.period, "right") - 1


def _at(series: Floats, steps: Integers) -> Floats:
    return np.append(series, np.nan)[np.maximum(steps, -1)]
