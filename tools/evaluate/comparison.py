"""Whether one method's errors are smaller than another's, with ties called ties.

Errors of neighbouring rows hang together, so a thousand rows may be a dozen independent trials.
The rows are therefore cut into blocks that outlast that memory, and the blocks are the trials of
a t-test on the log of the ratio of the two losses. Rows must be in the order of time.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy.special import stdtrit

from firmware_py.core.arrays import Floats

_FEWEST_BLOCKS, _MOST_BLOCKS, _MEMORIES_A_BLOCK = 4, 30, 4
_CONFIDENCE = 0.975  # on each side
_NEGLIGIBLE = 1.04  # a ratio of losses; 2% of an RMSE is a tie however many rows show it
_FAR_APART = 4.0  # twice the rival's RMSE is a loss, even if one bad spell made it
_NOTICEABLE = 1.1  # a ratio of RMSEs that is not called a tie, even where chance could explain it
HEADER = ("method", "RMSE", "the fit is")


class Outcome(Enum):
    """Each value is the words that go before the rival's name."""

    BETTER = "better than"
    TIED = "tied with"
    WORSE = "WORSE than"
    UNTESTED = "untested against"


@dataclass(frozen=True)
class Comparison:
    """Of two methods' errors, on the rows that both have. It prints as a clause of a verdict."""

    rival: str
    outcome: Outcome
    rmse: float
    rival_rmse: float

    @property
    def leaning(self) -> Outcome | None:
        """For a tie by the test whose figures are too far apart to be called one: which way."""
        if self.outcome is not Outcome.TIED:
            return None
        if _NOTICEABLE * self.rmse < self.rival_rmse:
            return Outcome.BETTER
        return Outcome.WORSE if self.rmse > _NOTICEABLE * self.rival_rmse else None

    @property
    def words(self) -> str:
        if self.leaning:
            return f"perhaps {self.leaning.value.lower()} {self.rival}"
        return f"{self.outcome.value} {self.rival}"

    @property
    def cell(self) -> str:
        return f"perhaps {self.leaning.name.lower()}" if self.leaning else self.outcome.name.lower()

    def __str__(self) -> str:
        said = self.words
        if self.outcome is Outcome.UNTESTED:
            return f"{said}, for want of rows"
        if self.outcome is Outcome.TIED:
            said += " (it could be chance)" if self.leaning else " (no clear gain or loss)"
        return f"{said}, with an RMSE of {self.rmse:.3g} against {self.rival_rmse:.3g}"


def memory(series: Floats) -> float:
    """The rows that count as one independent row: the integrated autocorrelation time."""
    centred = series - series.mean()
    if not centred.any():
        return 1.0
    covariances = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(series))) ** 2)[: len(series)]
    first_negative = int((covariances <= 0).argmax())
    return max(1.0, 2 * float(covariances[:first_negative].sum() / covariances[0]) - 1)


def outcome(ours: Floats, theirs: Floats) -> Outcome:
    """From each row's loss, which is not negative: a squared error, or 1 for a false alarm."""
    if len(ours) < _FEWEST_BLOCKS:
        return Outcome.UNTESTED
    own, other = float(ours.mean()), float(theirs.mean())
    if not math.isfinite(own) or not math.isfinite(other):
        return Outcome.BETTER if math.isfinite(own) else Outcome.WORSE
    if max(own, other) <= _NEGLIGIBLE * min(own, other):
        return Outcome.TIED
    if own > _FAR_APART * other:
        return Outcome.WORSE
    trials = len(ours) / (_MEMORIES_A_BLOCK * memory(theirs - ours))
    count = min(max(round(trials), _FEWEST_BLOCKS), _MOST_BLOCKS)
    floor = 0.01 * (own + other)  # so that a block with no loss does not outweigh all the others
    own_blocks, other_blocks = (
        np.array([block.mean() for block in np.array_split(losses, count)]) + floor
        for losses in (ours, theirs)
    )
    gains = np.log(other_blocks / own_blocks)
    margin = stdtrit(count - 1, _CONFIDENCE) * gains.std(ddof=1) / math.sqrt(count)
    if own < other:
        return Outcome.BETTER if gains.mean() > margin else Outcome.TIED
    return Outcome.WORSE if gains.mean() < -margin else Outcome.TIED


def compare(ours: Floats, theirs: Floats, rival: str) -> Comparison:
    """Two methods' errors on the same rows. A row in which either is NaN is left out."""
    both = ~(np.isnan(ours) | np.isnan(theirs))
    own, other = ours[both] ** 2, theirs[both] ** 2
    rmse, rival_rmse = (
        math.sqrt(squares.mean()) if both.any() else math.nan for squares in (own, other)
    )
    return Comparison(rival, outcome(own, other), rmse, rival_rmse)


def against(ours: Floats, rivals: Mapping[str, Floats]) -> list[Comparison]:
    """With each rival's errors, by its name in a sentence. The strongest rival comes first.

    The outcomes follow the figures. A method that beats one rival beats every weaker one, however
    erratic that one is, and a method that loses to one loses to every stronger one.
    """
    found = [compare(ours, theirs, rival) for rival, theirs in rivals.items()]
    beaten = [_ratio(comparison) for comparison in found if comparison.outcome is Outcome.BETTER]
    lost_to = [_ratio(comparison) for comparison in found if comparison.outcome is Outcome.WORSE]
    for i, comparison in enumerate(found):
        if comparison.outcome is not Outcome.TIED:
            continue
        if _ratio(comparison) <= max(beaten, default=-math.inf):
            found[i] = replace(comparison, outcome=Outcome.BETTER)
        elif _ratio(comparison) >= min(lost_to, default=math.inf):
            found[i] = replace(comparison, outcome=Outcome.WORSE)
    return sorted(
        found, key=lambda comparison: (math.isnan(comparison.rival_rmse), comparison.rival_rmse)
    )


def _ratio(comparison: Comparison) -> float:
    if comparison.rmse == comparison.rival_rmse:
        return 1.0
    return comparison.rmse / comparison.rival_rmse if comparison.rival_rmse else math.inf


def in_words(comparisons: list[Comparison]) -> str:
    """To follow "it is": the strongest rival in full, and the others in short."""
    strongest, *others = comparisons
    short = [
        f"{other.words} ({other.rival_rmse:.3g})"
        if math.isfinite(other.rival_rmse)
        else other.words
        for other in others
    ]
    return "; ".join([str(strongest), *short])


def table_rows(comparisons: list[Comparison], name: str = "this fit") -> list[tuple[str, str, str]]:
    """For a report or a terminal, under `HEADER`."""
    rows = [
        (comparison.rival, f"{comparison.rival_rmse:.3g}", comparison.cell)
        for comparison in comparisons
    ]
    return [(name, f"{comparisons[0].rmse:.3g}", ""), *rows]
