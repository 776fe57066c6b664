"""Checks of an estimate against the truth."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from edge_agent.site.toml_file import NonNegative, Positive, Seconds, SecondsOrZero
from firmware_py.core.arrays import Floats
from hil.checks.base import Check, Names, verdict
from hil.evidence import Evidence, Series, split_estimate
from hil.record import CheckRecord

_Share = Annotated[float, Meta(ge=0, le=1)]


class _NoData(Exception):
    pass


class OverWindow(Check, frozen=True, kw_only=True):
    start: SecondsOrZero = 0.0
    end: Seconds | None = None
    min_data: Annotated[float, Meta(gt=0, le=1)] = 0.9  # share of the summaries that were due

    def _span(self, evidence: Evidence) -> str:
        return f"{self.start:g} to {self.end or evidence.duration:g} s"

    def _published(self, estimate: str, evidence: Evidence) -> Series:
        end, whole = self.end or evidence.duration, evidence.estimate(estimate)
        inside = (whole.time >= self.start) & (whole.time <= end)
        series = Series(whole.time[inside], whole.value[inside], whole.sd[inside])
        interval = evidence.summary_interval(split_estimate(estimate, evidence.site)[0])
        due = max(1, math.floor((end - self.start) / interval))
        if len(series.time) < self.min_data * due:
            raise _NoData(f"only {len(series.time)} of the {due} summaries due came")
        if (empty := ~np.isfinite(series.value + series.sd)).any():
            raise _NoData(
                f"{empty.sum()} summaries had no {estimate}, from {series.time[empty][0]:g} s"
            )
        return series


class AgainstTruth(OverWindow, frozen=True, kw_only=True):
    estimate: str
    truth: str

    def validate(self, names: Names) -> None:
        names.estimate(self.estimate)
        names.known("truth", self.truth, names.truths)
        names.window(self.start, self.end)

    def _compared(self, evidence: Evidence) -> tuple[Floats, Floats, Floats]:
        """The truth, the errors and the published sd, where there is a truth: a log's has gaps."""
        series = self._published(self.estimate, evidence)
        truth = evidence.truth_at(self.truth, series.time)
        if not (known := ~np.isnan(truth)).any():
            raise _NoData(f"{self.truth} has no value in this window")
        return truth[known], (series.value - truth)[known], series.sd[known]


def _likely_cause(errors: Floats, sd: Floats) -> str:
    """Each error is set against its own sd, or the wide band of a cold start would excuse all."""
    claimed = float(np.median(sd))
    ratio = math.sqrt(np.mean((errors / np.maximum(sd, 1e-100)) ** 2))
    said = f"The mean error is {errors.mean():+.3g}, and the agent claims an sd of {claimed:.3g}"
    if ratio > 1.5:
        return (
            f"{said}, {ratio:.2g} times too small. If the readings are right, the model "
            "is mistuned: process_variance or a sensor's variance or bias_variance is too small."
        )
    if ratio < 1 / 1.5:
        return f"{said}, far more than its errors: some variance in the model is too large."
    return f"{said}, which is honest: the sensors in use, or their variances, allow no better."


class Error(AgainstTruth, frozen=True, kw_only=True):
    max_rmse: Positive | None = None
    max_abs: Positive | None = None

    def __post_init__(self) -> None:
        if not self.max_rmse and not self.max_abs:
            raise ValueError("give max_rmse, max_abs or both")

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        limits = {"RMSE": self.max_rmse, "largest error": self.max_abs}
        return [self._held_to(label, most, evidence) for label, most in limits.items() if most]

    def _held_to(self, label: str, limit: float, evidence: Evidence) -> CheckRecord:
        what = self.name or f"{self.estimate}, {self._span(evidence)}"
        name, bound = f"{what}: {label}", f"at most {limit:g}"
        try:
            truth, errors, sd = self._compared(evidence)
        except _NoData as lack:
            return verdict(name, False, bound, "no data", note=f"{lack}.")
        with np.errstate(all="ignore"):
            # The best constant is the truth's mean for the one, and its mid-range for the other.
            if label == "RMSE":
                size, constant = math.sqrt(np.mean(errors**2)), float(truth.std())
            else:
                size, constant = float(np.abs(errors).max()), float(np.ptp(truth) / 2)
            cause = _likely_cause(errors, sd)
        warning = (
            f"A constant would pass too, as {self.truth} moves so little here. "
            f"Move the plant more, or set the limit under {constant:.3g}."
        )
        record = verdict(name, size <= limit, bound, f"{size:.3g}", size, cause)
        return replace(record, constant=constant, warning=warning if constant <= limit else "")


class Coverage(AgainstTruth, frozen=True, kw_only=True):
    at_least: Annotated[float, Meta(gt=0, le=1)] = 0.9
    at_most: _Share = 1.0

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        name = self.name or f"{self.estimate}, {self._span(evidence)}: errors within 2 sd"
        limit = f"{self.at_least:.0%} to {self.at_most:.0%}"
        try:
            _, errors, sd = self._compared(evidence)
        except _NoData as lack:
            return [verdict(name, False, limit, "no data", note=f"{lack}.")]
        share = float(np.mean(np.abs(errors) <= 2 * sd))
        with np.errstate(all="ignore"):
            cause = _likely_cause(errors, sd)
        passed = self.at_least <= share <= self.at_most
        return [verdict(name, passed, limit, f"{share:.1%}", share, cause)]


class Response(OverWindow, frozen=True, kw_only=True):
    """Of an estimate, or of a truth, to a step at `start` that should end at `target`."""

    signal: str
    target: float
    max_overshoot: NonNegative | None = None  # a share of the step
    max_settling: Seconds | None = None
    band: Positive | None = None  # about the target; 5% of the step if not given

    def __post_init__(self) -> None:
        if self.max_overshoot is None and self.max_settling is None:
            raise ValueError("give max_overshoot, max_settling or both")

    def validate(self, names: Names) -> None:
        if self.signal not in names.truths:
            names.estimate(self.signal)
        names.window(self.start, self.end)

    def _path(self, evidence: Evidence) -> tuple[Floats, Floats, float]:
        """Times, values, and the size of the step from the last value before it."""
        if self.signal in evidence.truth:
            time, value = evidence.time, evidence.truth[self.signal]
        else:
            self._published(self.signal, evidence)
            whole = evidence.estimate(self.signal)
            time, value = whole.time, whole.value
        inside = (time >= self.start) & (time <= (self.end or evidence.duration))
        step = self.target - value[max(0, int(inside.argmax()) - 1)] if inside.any() else math.nan
        if not abs(step) > 0 or np.isnan(value[inside]).any():
            raise _NoData(f"{self.signal} has missing values, or is at the target already")
        return time[inside], value[inside], step

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        what = self.name or f"{self.signal} to {self.target:g}"
        try:
            time, value, step = self._path(evidence)
        except _NoData as lack:
            return [verdict(f"{what}: response", False, "a response", "no data", note=f"{lack}.")]
        records = []
        if (most := self.max_overshoot) is not None:
            over = max(0.0, float(((value - self.target) / step).max()))
            figures = (f"at most {most:.0%}", f"{over:.1%}", over)
            records.append(verdict(f"{what}: overshoot", over <= most, *figures))
        if (most := self.max_settling) is not None:
            band = self.band or 0.05 * abs(step)
            outside = (np.abs(value - self.target) > band).nonzero()[0]
            settled = outside[-1] + 1 if len(outside) else 0
            width = f"{band:.3g}" if self.band else "5% of the step"
            name, limit = f"{what}: settling within {width}", f"at most {most:g} s"
            if settled == len(time):
                records.append(verdict(name, False, limit, "never"))
            else:
                took = float(time[settled] - self.start)
                records.append(verdict(name, took <= most, limit, f"{took:g} s", took))
        return records
