"""The figures of a diagnosis's fit: the healthy log's score, its odd stretches, and the faults."""

from dataclasses import replace

import numpy as np

from edge_agent.common.tidy_log import Log
from hil.reports import drawing
from tools.evaluate.backtest import score_replay
from tools.evaluate.replay import replay
from tools.fit.diagnosis.fitting import Details
from tools.fit.result import Fit
from tools.reports.asset_charts import episode_figures
from tools.reports.charts import Figure, Lane, Line, Panel

_MOST_STRETCHES, _MOST_FAULTS, _MOST_ROWS = 6, 12, 2000
_CONTEXT_ROWS = 60


def plots(fit: Fit) -> list[Figure]:
    details: Details = fit.details
    figures = [_overview(details, fit.log.dated)]
    for stretch in [own for own in details.stretches if own.left_out][:_MOST_STRETCHES]:
        first, last = np.searchsorted(fit.log.time, details.time[stretch.rows][[0, -1]])
        rows = slice(max(first - _CONTEXT_ROWS, 0), min(last, first + _MOST_ROWS) + _CONTEXT_ROWS)
        figures += _longest_alarm("Left out", fit, fit.log.part(rows))
    for run, onset in details.onsets[:_MOST_FAULTS]:
        first = max(onset - _MOST_ROWS // 4, 0)
        shown = run.log.part(slice(first, first + _MOST_ROWS))
        figures += _longest_alarm(f"The fault {run.name}", fit, shown)
    return figures


def _overview(details: Details, dated: bool) -> Figure:
    odd = np.zeros(len(details.time), dtype=bool)
    for stretch in details.stretches:
        odd[stretch.rows] = True
    line = Line("score", np.maximum(details.scores, 1e-3), drawing.TRUTH)
    panel = Panel("Score (over 1 is abnormal)", [line], limits=[1], logarithmic=True, height=150)
    shades = [Lane("looks abnormal", odd, drawing.FAULT)]
    return Figure("The healthy log, as it was fitted", details.time, dated, [panel], shades=shades)


def _longest_alarm(title: str, fit: Fit, log: Log) -> list[Figure]:
    scored = score_replay(replay(fit.model.always_running().site(), log))
    return [
        replace(figure, description=figure.description.replace("Alarm", title, 1))
        for figure in episode_figures(scored.assets[fit.model.name], 1)
    ]
