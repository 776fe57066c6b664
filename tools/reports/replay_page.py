"""A replay or a backtest as a page: the answer first, then each asset's charts and tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.uplink.messages import Event
from firmware_py import Status
from firmware_py.core.report import STATUS_NAMES
from tools.common.wording import counted
from tools.evaluate.backtest import Backtest
from tools.evaluate.scores import AssetScore
from tools.evaluate.trace import AssetTrace, runs_of
from tools.reports import charts, scores
from tools.reports.asset_charts import alarm_masks, episode_figures, overview
from tools.reports.scores import percent

_MOST_ROWS = 200  # of a table


@dataclass(frozen=True)
class PageTable:
    heading: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    remark: str = ""


@dataclass(frozen=True)
class AssetSection:
    """What the macro `asset_section` of parts.html shows."""

    name: str
    overview: charts.Figure
    scores: list[PageTable]
    episodes: list[charts.Figure]
    details: list[PageTable]

    @property
    def figures(self) -> list[charts.Figure]:
        return [self.overview, *self.episodes]


def replay_page(backtest: Backtest, title: str, other: str = "the other site") -> bytes:
    log, sections = backtest.log, asset_sections(backtest)
    start, end = log.time[[0, -1]].tolist()
    return charts.render(
        "reports/replay_page.html",
        [figure for section in sections for figure in section.figures],
        title=title,
        span=f"{counted(len(log.time), 'row')} over {format_duration(end - start)}, "
        f"from {log.stamp(start)} to {log.stamp(end)}",
        outcome=backtest.outcome,
        verdict=scores.verdict(backtest, other),
        answers=scores.answers(backtest),
        warnings=backtest.warnings,
        sections=sections,
    )


def asset_sections(backtest: Backtest) -> list[AssetSection]:
    sections = []
    for name, score in backtest.assets.items():
        rival = backtest.rivals[name].score if name in backtest.rivals else None
        first = [_estimates(score, rival), _known_events(score, rival), _alarms(score)]
        last = [_learning(score), _sensors(score.trace), _events(score)]
        first, last = ([_shortened(t) for t in tables if t.rows] for tables in (first, last))
        sections.append(
            AssetSection(name, overview(score, rival), first, episode_figures(score), last)
        )
    return sections


def _shortened(table: PageTable) -> PageTable:
    if len(table.rows) <= _MOST_ROWS:
        return table
    remark = f"{table.remark} The first {_MOST_ROWS} of {len(table.rows):,} are shown."
    return PageTable(table.heading, table.header, table.rows[:_MOST_ROWS], remark)


def _figure(value: float | None, form: str = ".3g") -> str:
    return "" if value is None else format(value, form)


def _estimates(score: AssetScore, rival: AssetScore | None) -> PageTable:
    models = {"": score} | ({" (the other model)": rival} if rival else {})
    rows = [
        (
            f"{output}{whose}",
            model.benchmark.truth.get(output, "the lab"),
            f"{figures.count:,}",
            _figure(figures.rmse),
            _figure(figures.bias, "+.2g"),
            percent(figures.within_2sd),
            f"{figures.rejected:,}",
        )
        for whose, model in models.items()
        for output, figures in model.estimates.items()
    ]
    header = ("Output", "Against", "Values", "RMSE", "Bias", "Within 2 sd", "Rejected")
    remark = "Each estimate is taken as it stood when the sample was drawn. Rejected results count."
    return PageTable("Accuracy", header, rows, remark)


def _known_events(score: AssetScore, rival: AssetScore | None) -> PageTable:
    def first_alarm(warning: float | None) -> str:
        return "missed" if warning is None else scores.warning_words(warning)

    stamp, rows = score.benchmark.log.stamp, []
    theirs = {(e.name, e.start): first_alarm(e.warning) for e in rival.events} if rival else {}
    for event in score.events:
        row = [event.name, stamp(event.start), first_alarm(event.warning)]
        row += [event.suspect or "", percent(event.time_in_alarm)]
        rows.append([*row, theirs.get((event.name, event.start), "")] if rival else row)
    header = ["Event", "Start", "First alarm", "Suspect", "Time in alarm"]
    return PageTable("Known events", [*header, "The other model"] if rival else header, rows)


def _alarms(score: AssetScore) -> PageTable:
    trace, rows = score.trace, []
    running = max(int((score.steps & trace.watching).sum()), 1)
    for (source, reason), stood in alarm_masks(trace).items():
        if runs := runs_of(stood & score.steps):
            steps = sum(run.stop - run.start for run in runs)
            time = format_duration(steps * trace.asset.config.period)
            share = percent((stood & score.steps & trace.watching).sum() / running)
            first = score.benchmark.log.stamp(trace.time[runs[0].start])
            rows.append((source, reason, f"{len(runs):,}", time, share, first))
    header = ("Source", "Reason", "Times raised", "Stood for", "Of the running time", "First")
    return PageTable("Alarms", header, rows)


def _learning(score: AssetScore) -> PageTable:
    trace, stamp = score.trace, score.benchmark.log.stamp
    periods = [trace.time[run][[0, -1]].tolist() for run in runs_of(trace.in_state("learning"))]
    rows = [(stamp(start), stamp(end), format_duration(end - start)) for start, end in periods]
    return PageTable("Learning periods", ("From", "To", "Length"), rows)


def _sensors(trace: AssetTrace) -> PageTable:
    rows = []
    for column, tag in enumerate(trace.asset.sources):
        status = trace.status[:, column].astype(int)
        counts = np.bincount(status, minlength=len(Status))
        reasons = range(Status.MISSING + 1, len(Status))
        left_out = [f"{counts[why]} {STATUS_NAMES[why]}" for why in reasons if counts[why]]
        used = trace.innovations[status == Status.OK, column]
        spread = f"{np.sqrt(np.mean(used**2)):.2f}" if len(used) else ""
        rows.append((tag, len(used), ", ".join(left_out) or "none", spread))
    header = ("Tag", "Readings used", "Left out", "Innovation RMS (1 is as modelled)")
    return PageTable("Sensors", header, rows)


def _events(score: AssetScore) -> PageTable:
    stamp = score.benchmark.log.stamp
    told = [event for event in score.trace.events if not _routine(event)]
    rows = [(stamp(event.time), event.kind, event.detail) for event in told]
    return PageTable("What the gateway would have sent", ("Time", "Kind", "Detail"), rows)


def _routine(event: Event) -> bool:
    """Stops and lab results come every day, and would crowd the alarms out of the list."""
    return event.kind in ("state", "lab_result") and event.reason != "learning"
