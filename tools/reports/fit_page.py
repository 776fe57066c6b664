"""A fit as a page: its verdict, its held-out rows, what it found, and a replay of its last rows."""

import importlib
from collections.abc import Sequence

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.common.tidy_log import Log
from hil.reports.drawing import ALARM, ESTIMATE, FAULT, TRUTH
from tools.evaluate.backtest import score_replay
from tools.evaluate.replay import replay
from tools.fit.result import Fit
from tools.fit.uses import Use
from tools.reports import charts
from tools.reports.charts import Figure, Line, Panel, Points
from tools.reports.fit_text import verdict_text
from tools.reports.replay_page import PageTable, asset_sections

_MOST_USES_DRAWN = 12
_HEADER = ("Use", "RMSE", "Within 2 sd", "Rival", "Its RMSE", "The fit is")
_FEW_POINTS = 500  # true values are drawn as dots up to so many, and then as a line
_FAR = 3.0  # times the span of the truth; an estimate beyond that would flatten the chart


def fit_html(fit: Fit) -> bytes:
    """A family's `plots(fit)` gives `Figure`s, and pairs of a heading and an image's address."""
    drawn = [use for use in fit.uses if use.count][:_MOST_USES_DRAWN]
    plots: list[Figure | tuple[str, str]] = [_figure(use, fit.log) for use in drawn]
    if fit.details is not None:
        plots += importlib.import_module(f"tools.reports.fit_{fit.family}").plots(fit)
    model = fit.model.with_keys(instances=fit.shown_instances)
    site = model.site() if fit.shown_instances else model.always_running().site()  # as `shown` is
    sections = asset_sections(score_replay(replay(site, fit.shown)))
    figures = [plot for plot in plots if isinstance(plot, Figure)]
    start, end = fit.log.time[[0, -1]].tolist()
    return charts.render(
        "reports/fit_page.html",
        [*figures, *(figure for section in sections for figure in section.figures)],
        title=f"Fit of {fit.model.name} to {fit.log.source}",
        span=f"{len(fit.log.time):,} rows over {format_duration(end - start)}, "
        f"from {fit.log.stamp(start)} to {fit.log.stamp(end)}",
        verdict=verdict_text(fit),
        warnings=fit.warnings,
        rivals=_beside_rivals(fit.uses),
        plots=[(p.description, p) if isinstance(p, Figure) else p for p in plots],
        tables=[PageTable(t.title, t.header, t.rows, t.remark) for t in fit.tables],
        shown=f"{len(fit.shown.time):,}",
        sections=sections,
    )


def _beside_rivals(uses: Sequence[Use]) -> PageTable:
    rows: list[tuple[str, ...]] = []
    for use in uses:
        figures = (f"{use.rmse:.3g}", f"{use.coverage:.0%}") if use.count else ("", "")
        own = (use.name, *figures)
        for comparison in use.comparisons:
            theirs = "" if np.isnan(comparison.rival_rmse) else f"{comparison.rival_rmse:.3g}"
            rows.append((*own, comparison.rival, theirs, comparison.cell))
            own = "", "", ""
    remark = "On the held-out rows. A tie is within chance."
    return PageTable("Beside the plain rivals", _HEADER, rows, remark)


def _figure(use: Use, log: Log) -> Figure:
    time = use.time
    if time is None:
        time = np.arange(len(use.truth), dtype=np.float64) * log.period
    rejected = np.zeros(len(time), dtype=bool) if use.rejected is None else use.rejected
    believed, lines = ~np.isnan(use.truth) & ~rejected, []
    low, high = np.nanmin(use.truth), np.nanmax(use.truth)
    reach = _FAR * (high - low or np.inf)
    points = [Points("rejected", time[rejected], use.truth[rejected], ALARM, outliers=True)]
    if believed.sum() <= _FEW_POINTS:
        points.insert(0, Points("the log", time[believed], use.truth[believed]))
    else:
        lines.append(Line("the log", np.where(believed, use.truth, np.nan), TRUTH, sparse=True))
    for strongest in use.comparisons[:1]:
        theirs = use.rivals[strongest.rival].clip(low - reach, high + reach)
        lines.append(Line(strongest.rival, theirs, FAULT))
    lines.append(Line("this fit", use.mean.clip(low - reach, high + reach), ESTIMATE, use.sd))
    dated = log.dated and use.time is not None
    return Figure(f"{use.name}, on the held-out rows", time, dated, [Panel("", lines, points)])
