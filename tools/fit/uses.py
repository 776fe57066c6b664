"""What a user will do with a fitted model, tried on held-out rows beside the plainest rivals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from tools.evaluate.comparison import Comparison, Outcome, against, in_words
from tools.evaluate.estimates import Pairs, coverage

TOO_SHORT = "Verdict: untested. The log is too short to hold rows out of the fit."
_MOST_SAID = 6
_NARROW = 0.8  # a band that holds less is warned of; chance alone often gives under 0.9


@dataclass(frozen=True)
class Use:
    """Each array is one quantity over the same rows, in the order of time. NaN is no value."""

    name: str  # to go before "is better than"
    truth: Floats
    mean: Floats
    sd: Floats
    rivals: Mapping[str, Floats]  # their estimates, by their names in a sentence
    time: Floats | None = None  # the log's; None if the rows are a period apart
    rejected: Mask | None = None  # the true values that the asset did not believe

    @classmethod
    def of(cls, name: str, pairs: Pairs, rivals: Mapping[str, Floats]) -> "Use":
        """From a trial's `score.pairs[output]`, with what each rival said at the same moments."""
        return cls(name, pairs.truth, pairs.mean, pairs.sd, rivals, pairs.time, pairs.rejected)

    @cached_property
    def errors(self) -> Floats:
        return self.mean - self.truth

    @cached_property
    def comparisons(self) -> list[Comparison]:
        errors = {name: _answering(rival) - self.truth for name, rival in self.rivals.items()}
        with np.errstate(all="ignore"):  # a model that runs away overflows
            return against(self.errors, errors)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.errors)))

    @property
    def rmse(self) -> float:
        return _rms(self.errors)

    @property
    def coverage(self) -> float:
        return coverage(self.errors, self.sd)

    def __str__(self) -> str:
        if not self.count:
            return f"{self.name} is untested, for want of values."
        if not math.isfinite(self.rmse):
            return f"{self.name} is WORSE than any rival, as the model runs away."
        said = f"{self.name} is {in_words(self.comparisons)}; {self.coverage:.0%} within 2 sd."
        if self.rejected is not None and (rejected := self.rejected & ~np.isnan(self.errors)).any():
            said += f" That includes {rejected.sum()} of {self.count} values that it rejected"
            others = _rms(self.errors[~rejected])
            said += "." if math.isnan(others) else f"; without them the RMSE is {others:.3g}."
        return said

    def as_json(self) -> dict[str, Any]:
        rivals = {
            comparison.rival: {
                "rmse": _finite(comparison.rival_rmse),
                "the_fit_is": comparison.cell,
            }
            for comparison in self.comparisons
        }
        figures = {"rmse": _finite(self.rmse), "within_2sd": _finite(self.coverage)}
        return {"name": self.name, "count": self.count, **figures, "rivals": rivals}


def _answering(rival: Floats) -> Floats:
    """Where a rival has no estimate it gives its mean, so that no row drops out of the score."""
    known = ~np.isnan(rival)
    return np.where(known, rival, rival[known].mean()) if known.any() else rival


def _rms(errors: Floats) -> float:
    known = errors[~np.isnan(errors)]
    with np.errstate(over="ignore"):
        return math.sqrt(np.mean(known**2)) if len(known) else math.nan


def _finite(figure: float) -> float | None:
    return figure if math.isfinite(figure) else None


def verdict_of(uses: Sequence[Use], count: int | None = None, what: str = "rows") -> str:
    """A line for each use. Of many, those that lose are told and the rest are counted."""
    count = max(use.count for use in uses) if count is None else count
    lines = [f"Verdict on {count} held-out {what}:"]
    if len(uses) > _MOST_SAID:
        strongest = [use.comparisons[0].outcome for use in uses]
        counts = (f"{strongest.count(outcome)} {outcome.name.lower()}" for outcome in Outcome)
        shares = [use.coverage for use in uses if use.count] or [math.nan]
        lines.append(
            f"of {len(uses)} uses beside the best rival of each, {', '.join(counts)}; "
            f"{min(shares):.0%} to {max(shares):.0%} within 2 sd."
        )
        uses = [use for use in uses if use.comparisons[0].outcome is Outcome.WORSE]
    return "\n".join([*lines, *map(str, uses[:_MOST_SAID])])


def too_narrow(uses: Sequence[Use]) -> list[str]:
    return [use.name for use in uses if use.coverage < _NARROW]
