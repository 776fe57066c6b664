"""What a fit of a diagnosis says and shows."""

from collections.abc import Mapping, Sequence

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.blame import along
from firmware_py.diagnosis.knowledge import HORIZONS, POINTS
from firmware_py.diagnosis.normal import Normal
from hil.reports import drawing
from tools.fit.diagnosis.fitting import Draft
from tools.fit.diagnosis.stretches import Stretch
from tools.fit.diagnosis.trace import Trace, scored
from tools.replay.episode_plots import draw_score, episode_plots, on_axis, span_in_words
from tools.replay.episodes import Record

FAULTS_HEADER = ("fault", "rows", "abnormal", "shown most by")
_MONTH_S = 30 * 86400
_MOST_STRETCHES_DRAWN, _MOST_FAULTS_DRAWN, _MOST_ROWS_DRAWN = 6, 12, 2000
_CONTEXT_ROWS = 60
Plots = list[tuple[str, str]]


def false_alarms(rehearsal: Record | None, period: float) -> str:
    """The rehearsal in words. A month is 30 days of running."""
    if rehearsal is None or not (steps := len(rehearsal.time)):
        return "The log is too short to try the diagnosis on rows that it did not learn from."
    episodes = rehearsal.episodes()
    per, unit = drawing.time_unit(seconds := steps * period)
    tried = f"Fitted without the last {steps:,} rows ({seconds / per:.3g} {unit}) and run on them"
    if not episodes:
        short = ", but they are too few to promise that" * (seconds < _MONTH_S)
        return f"{tried}, it raised no alarm: 0 false alarms a month{short}."
    share = sum(each.steps.stop - each.steps.start for each in episodes) / steps
    rate = float(f"{len(episodes) * _MONTH_S / seconds:.2g}")
    return (
        f"{tried}, it raised {len(episodes)} alarm{'s' * (len(episodes) > 1)}, for {share:.1%} of "
        f"the time: {rate:,g} false alarms a month, if those rows were healthy."
    )


def stretch_warning(stretch: Stretch, time: Floats, knowledge: Knowledge, dated: bool) -> str:
    span = span_in_words(time[stretch.rows.start], time[stretch.rows.stop - 1], dated)
    said = f"{span} looks abnormal, most of all {knowledge.symptoms[stretch.symptom]}"
    if stretch.left_out:
        return f"{said}, so it was not learned as health"
    return f"{said}, but was learned as a way to run; if it was a fault, add --leave-out {span}"


def fault_row(knowledge: Knowledge, name: str, traces: Sequence[Trace]) -> tuple[object, ...]:
    features, scores = map(
        np.concatenate, zip(*(scored(knowledge, t) for t in traces), strict=True)
    )
    phases = np.concatenate([trace.phases for trace in traces])
    count, shares = len(knowledge.symptoms), np.zeros(len(knowledge.symptoms))
    for phase in np.unique(phases):
        directions = Normal.fitted(knowledge, phase).directions[:POINTS]
        own = features[(scores > 1) & (phases == phase)]
        own = own.reshape(-1, len(directions), len(HORIZONS), count)[:: 1 + len(own) // 200]
        shares += (along(own, directions) ** 2).sum(axis=(0, 1, 2))
    most = [knowledge.symptoms[i] for i in np.argsort(-shares)[:3] if shares[i] > shares.max() / 5]
    return name, len(scores), f"{np.mean(scores > 1):.0%}", ", ".join(most)


def score_plot(time: Floats, scores: Floats, stretches: Sequence[Stretch], dated: bool) -> str:
    with drawing.figure(1.4) as (figure, (axes,)):
        time = on_axis(axes, time, dated)
        draw_score(axes, time, scores)
        for each in stretches:
            start, end = time[each.rows][[0, -1]]
            axes.axvspan(start, end, color=drawing.FAULT, alpha=0.3, lw=0)
        return drawing.embedded(figure)


def stretch_plots(draft: Draft, log: Log, time: Floats, stretches: Sequence[Stretch]) -> Plots:
    plots = []
    for stretch in [each for each in stretches if each.left_out][:_MOST_STRETCHES_DRAWN]:
        first, last = np.searchsorted(log.time, time[stretch.rows][[0, -1]])
        rows = slice(
            max(first - _CONTEXT_ROWS, 0), min(last, first + _MOST_ROWS_DRAWN) + _CONTEXT_ROWS
        )
        plots += headed("Left out", episode_plots(draft.watching(log.part(rows)), log.dated, 1))
    return plots


def fault_plots(draft: Draft, logs: Mapping[str, tuple[Log, Trace]]) -> Plots:
    """Of each fault's first log, from shortly before it first shows."""
    plots = []
    for name, (log, trace) in list(logs.items())[:_MOST_FAULTS_DRAWN]:
        shows = (
            np.argmax(scored(draft.knowledge, trace)[1] > 1) * len(log.time) // len(trace.phases)
        )
        first = max(int(shows) - _MOST_ROWS_DRAWN // 4, 0)
        record = draft.watching(log.part(slice(first, first + _MOST_ROWS_DRAWN)))
        plots += headed(f"The fault {name}", episode_plots(record, log.dated, 1))
    return plots


def headed(title: str, plots: Plots) -> Plots:
    return [(f"{title}: {heading}", plot) for heading, plot in plots]
