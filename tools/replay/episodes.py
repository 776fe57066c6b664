"""A diagnosed asset's episodes of alarm, each drawn as its suspect against what was expected."""

from array import array
from collections import Counter
from dataclasses import dataclass

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.common.tidy_log import format_number, format_time
from firmware_py.core.arrays import Floats, Mask
from hil.reports import drawing
from hil.reports.drawing import ALARM, ESTIMATE, QUIET, TRUTH

_MOST_DRAWN = 8  # the longest
_LEAST_CONTEXT = 40  # steps drawn on each side of an episode


def runs_of(marked: Mask) -> list[slice]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def span_in_words(start: float, end: float, dated: bool) -> str:
    stamp = format_time if dated else format_number
    return f"{stamp(start)}..{stamp(end)}"


@dataclass(frozen=True)
class Episode:
    """Steps in a row with some alarm."""

    steps: slice
    suspect: str  # the one named most often, or else the source of a sensor's alarm
    detail: str  # of its first alarm


class Record:
    """What an asset with a diagnosis made of each of its steps."""

    def __init__(self, asset: Asset) -> None:
        self._readings, self._outputs = asset.signals.readings, asset.signals.outputs
        self._rows = array("d")
        self._said: dict[int, tuple[str, str]] = {}  # at each step with an alarm: who, and what

    def add(self, time: float, outcome: Outcome) -> None:
        if not (report := outcome.report) or not (found := report.diagnosis):
            return
        count = len(self._readings)
        expected = report.predicted if found.expected is None else found.expected
        simulated = report.estimate.reference
        if simulated is None:
            simulated = np.full(len(self._outputs), np.nan)
        seen = report.readings[:count], report.estimate.mean[: len(self._outputs)]
        row = np.concatenate(([time, found.score], *seen, expected[:count], simulated))
        if alarms := report.alarms:
            self._said[len(self._rows) // len(row)] = (
                found.suspect or alarms[0].source,
                alarms[0].detail,
            )
        self._rows.frombytes(row.tobytes())

    @property
    def time(self) -> Floats:
        return self._table[:, 0]

    @property
    def _table(self) -> Floats:
        width = 2 + 2 * (len(self._readings) + len(self._outputs))
        return np.frombuffer(self._rows).reshape(-1, width)

    def episodes(self) -> list[Episode]:
        alarmed = np.zeros(len(self.time), dtype=bool)
        alarmed[list(self._said)] = True
        found = []
        for run in runs_of(alarmed):
            suspects = Counter(self._said[step][0] for step in range(run.start, run.stop))
            found.append(Episode(run, suspects.most_common(1)[0][0], self._said[run.start][1]))
        return found

    def plots(self, dated: bool, most: int = _MOST_DRAWN) -> list[tuple[str, str]]:
        """A heading and a figure for each of the longest episodes, in the order of time."""
        longest = sorted(self.episodes(), key=lambda each: each.steps.start - each.steps.stop)
        drawn = sorted(longest[:most], key=lambda each: each.steps.start)
        return [(self._heading(each, dated), self._plot(each, dated)) for each in drawn]

    def _heading(self, episode: Episode, dated: bool) -> str:
        start, end = self.time[episode.steps][[0, -1]].tolist()
        return f"{episode.suspect}, {span_in_words(start, end, dated)}"

    def _plot(self, episode: Episode, dated: bool) -> str:
        steps = episode.steps
        context = max(_LEAST_CONTEXT, (steps.stop - steps.start) // 2)
        table = self._table[max(steps.start - context, 0) : steps.stop + context]
        names = (*self._readings, *self._outputs)
        with drawing.figure(1.6, 0.8) as (figure, (above, below)):
            time = on_axis(below, table[:, 0], dated)
            if episode.suspect in names:
                seen, expected = table[:, 2 + names.index(episode.suspect) :: len(names)].T
                label = f" {episode.suspect[:40]}"  # a label that begins with _ is not shown
                known = ~np.isnan(seen)
                drawing.draw_line(above, time[known], seen[known], color=TRUTH, label=label)
                drawing.draw_line(above, time, expected, color=ESTIMATE, label="expected")
            start, end = on_axis(below, self.time[steps][[0, -1]], dated)
            above.axvspan(start, end, color=ALARM, alpha=0.12, lw=0, label="alarm")
            drawing.legend_above(above)
            draw_score(below, time, table[:, 1])
            return drawing.embedded(figure)


def on_axis(axes: Axes, time: Floats, dated: bool) -> Floats:
    """Label the axis as the log tells the time, and give these times in its unit."""
    if not dated:
        axes.set_xlabel("time (s)")
        return time
    locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.set_xlabel("UTC")
    return time / 86400


def draw_score(axes: Axes, time: Floats, scores: Floats) -> None:
    drawing.draw_line(axes, time, np.where(scores > 0, scores, np.nan), color=QUIET)
    axes.axhline(1, color=ALARM, lw=1)
    axes.set(yscale="log", ylabel="score", ylim=(0.01, None))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
