"""A fit as a page: its verdict, its held-out rows, what it found, and a replay of its last rows."""

import importlib
from collections.abc import Sequence

import numpy as np

from edge_agent.common.tidy_log import Log
from hil.reports import drawing
from tools.fit.result import Fit, Table
from tools.fit.uses import Use
from tools.replay.course import course_of
from tools.replay.page import sections
from tools.reports.fit_text import verdict_text

_MOST_USES_DRAWN = 12
_HEADER = ("use", "RMSE", "within 2 sd", "rival", "its RMSE", "the fit is")


def fit_html(fit: Fit) -> bytes:
    drawn = [use for use in fit.uses if use.count][:_MOST_USES_DRAWN]
    plots = [(f"{use.name}, on the held-out rows", _plot(use, fit.log)) for use in drawn]
    if fit.details is not None:
        plots += importlib.import_module(f"tools.reports.fit_{fit.family}").plots(fit)
    model = fit.model.always_running()  # as `shown` is
    course = course_of(model.asset, fit.shown, model.name, model.folder)
    return drawing.render(
        "tools",
        "reports/fit.html",
        title=f"Fit of {model.name} to {fit.log.source}",
        verdict=verdict_text(fit),
        warnings=fit.warnings,
        plots=plots,
        tables=[_beside_rivals(fit.uses), *fit.tables] if fit.uses else fit.tables,
        sections=sections([course], fit.shown),
    )


def _beside_rivals(uses: Sequence[Use]) -> Table:
    rows: list[tuple[str, ...]] = []
    for use in uses:
        own = (
            (use.name, f"{use.rmse:.3g}", f"{use.coverage:.0%}")
            if use.count
            else (use.name, "", "")
        )
        for comparison in use.comparisons:
            theirs = "" if np.isnan(comparison.rival_rmse) else f"{comparison.rival_rmse:.3g}"
            rows.append((*own, comparison.rival, theirs, comparison.cell))
            own = "", "", ""
    remark = "On the held-out rows. A tie is within chance."
    return Table("Beside the plain rivals", remark, _HEADER, rows)


def _plot(use: Use, log: Log) -> str:
    seconds = np.arange(len(use.truth)) * log.period if use.time is None else use.time - use.time[0]
    unit, unit_name = drawing.time_unit(seconds[-1])
    time, known, rival = seconds / unit, ~np.isnan(use.truth), use.comparisons[0].rival
    sparse = known.mean() <= 0.5 or known.sum() < 0.5 * seconds[-1] / log.period
    style = {"ls": "", "marker": "."} if sparse else {}
    with drawing.figure(2.4) as (figure, (axes,)):
        drawing.draw_band(axes, time, use.mean, use.sd, "2 sd")
        drawing.draw_line(axes, time, use.rivals[rival], color=drawing.FAULT, label=rival)
        drawing.draw_line(axes, time, use.mean, color=drawing.ESTIMATE, label="this fit")
        drawing.draw_line(
            axes, time[known], use.truth[known], color=drawing.TRUTH, label="the log", **style
        )
        if use.rejected is not None and use.rejected.any():
            marks = {"ls": "", "marker": "x", "color": drawing.ALARM, "label": "rejected"}
            drawing.draw_line(axes, time[use.rejected], use.truth[use.rejected], **marks)
        axes.set_xlabel(
            unit_name if use.time is None else f"{unit_name} from {log.stamp(use.time[0])}"
        )
        drawing.legend_above(axes)
        return drawing.embedded(figure)
