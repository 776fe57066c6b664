"""What a user will do with a fitted model, tried on held-out rows: in words, a table and a plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmware_py.core.arrays import Floats
from hil.reports import drawing
from tools.fit.verdict import Comparison, Outcome, against, coverage, in_words

_HEADER = ("use", "RMSE", "within 2 sd", "rival", "its RMSE", "the fit is")
_MOST_SAID, _MOST_DRAWN = 6, 12
_NARROW = 0.8  # a band that holds less is warned of; chance alone often gives under 0.9


@dataclass(frozen=True)
class Use:
    """Each array is one quantity over the same rows. NaN is no value."""

    name: str  # to go before "is better than"
    truth: Floats
    mean: Floats
    sd: Floats
    rivals: Mapping[str, Floats]

    @cached_property
    def comparisons(self) -> list[Comparison]:
        errors = {name: each - self.truth for name, each in self.rivals.items()}
        return against(self.mean - self.truth, errors)

    @property
    def coverage(self) -> float:
        return coverage(self.mean - self.truth, self.sd)

    def __str__(self) -> str:
        if np.isnan(self.coverage):
            return f"{self.name} is untested, for want of values."
        return f"{self.name} is {in_words(self.comparisons)}; {self.coverage:.0%} within 2 sd."


def verdict_of(uses: Sequence[Use], rows: int) -> str:
    """A line for each use. Of many, those that lose are told and the rest are counted."""
    lines = [f"Verdict on {rows} held-out rows:"]
    if len(uses) > _MOST_SAID:
        strongest = [each.comparisons[0].outcome for each in uses]
        counts = (f"{strongest.count(each)} {each.name.lower()}" for each in Outcome)
        lines.append(f"of {len(uses)} uses beside the best rival of each, {', '.join(counts)}.")
        uses = [each for each in uses if each.comparisons[0].outcome is Outcome.WORSE]
    return "\n".join([*lines, *map(str, uses[:_MOST_SAID])])


def too_narrow(uses: Sequence[Use]) -> list[str]:
    return [each.name for each in uses if each.coverage < _NARROW]


def table_of(uses: Sequence[Use]) -> tuple[str, str, Sequence[str], list[tuple[str, ...]]]:
    rows: list[tuple[str, ...]] = []
    for use in uses:
        own = use.name, f"{use.comparisons[0].rmse:.3g}", f"{use.coverage:.0%}"
        for each in use.comparisons:
            rows.append((*own, each.rival, f"{each.rival_rmse:.3g}", each.cell))
            own = "", "", ""
    return "Beside the plain rivals", "On the held-out rows. A tie is within chance.", _HEADER, rows


def plots_of(uses: Sequence[Use], period: float) -> list[tuple[str, str]]:
    drawn = [each for each in uses if not np.isnan(each.coverage)][:_MOST_DRAWN]
    return [(f"{each.name}, on the held-out rows", _plot(each, period)) for each in drawn]


def _plot(use: Use, period: float) -> str:
    unit, unit_name = drawing.time_unit(len(use.truth) * period)
    time, known = np.arange(len(use.truth)) * period / unit, ~np.isnan(use.truth)
    rival, style = use.comparisons[0].rival, {} if known.mean() > 0.5 else {"ls": "", "marker": "."}
    with drawing.figure(2.4) as (figure, (axes,)):
        drawing.draw_band(axes, time, use.mean, use.sd, "2 sd")
        drawing.draw_line(axes, time, use.rivals[rival], color=drawing.FAULT, label=rival)
        drawing.draw_line(axes, time, use.mean, color=drawing.ESTIMATE, label="this fit")
        drawing.draw_line(
            axes, time[known], use.truth[known], color=drawing.TRUTH, label="the log", **style
        )
        axes.set_xlabel(unit_name)
        drawing.legend_above(axes)
        return drawing.embedded(figure)
