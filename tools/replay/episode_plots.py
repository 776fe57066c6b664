"""Each episode of alarm, drawn as its suspect against what was expected."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from edge_agent.common.tidy_log import format_number, format_time
from firmware_py.core.arrays import Floats
from hil.reports import drawing
from hil.reports.drawing import ALARM, ESTIMATE, QUIET, TRUTH
from tools.replay.episodes import Episode, Record

_MOST_DRAWN = 8
_LEAST_CONTEXT = 40  # steps drawn on each side of an episode


def span_in_words(start: float, end: float, dated: bool) -> str:
    stamp = format_time if dated else format_number
    return f"{stamp(start)}..{stamp(end)}"


def episode_plots(
    record: Record | None, dated: bool, most: int = _MOST_DRAWN
) -> list[tuple[str, str]]:
    """A heading and a figure for each of the longest episodes, in the order of time."""
    if not record:
        return []
    longest = sorted(record.episodes(), key=lambda each: each.steps.start - each.steps.stop)
    plots = []
    for episode in sorted(longest[:most], key=lambda each: each.steps.start):
        start, end = record.time[episode.steps][[0, -1]].tolist()
        heading = f"{episode.suspect}, {span_in_words(start, end, dated)}"
        plots.append((heading, _plot(record, episode, dated)))
    return plots


def _plot(record: Record, episode: Episode, dated: bool) -> str:
    steps = episode.steps
    context = max(_LEAST_CONTEXT, (steps.stop - steps.start) // 2)
    # By time and not by steps, so that a long stop or gap beside the episode does not dwarf it.
    reach = context * float(np.median(np.diff(record.time))) if len(record.time) > 1 else 0.0
    start, end = record.time[steps][[0, -1]]
    shown = (start - reach <= record.time) & (record.time <= end + reach)
    with drawing.figure(1.6, 0.8) as (figure, (above, below)):
        time = on_axis(below, record.time, dated)
        if (signal := record.signal(episode.suspect)) is not None:
            seen, expected = signal[:, shown]
            known = ~np.isnan(seen)
            label = f" {episode.suspect[:40]}"  # a label that begins with _ is not shown
            drawing.draw_line(above, time[shown], expected, color=ESTIMATE, label="expected")
            drawing.draw_line(above, time[shown][known], seen[known], color=TRUTH, label=label)
        above.axvspan(*time[steps][[0, -1]], color=ALARM, alpha=0.12, lw=0, label="alarm")
        drawing.legend_above(above)
        draw_score(below, time[shown], record.scores[shown])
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
