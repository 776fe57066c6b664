"""All that the asset page draws: its charts on one time axis, and what is marked on them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Literal

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event, Summary
from tools.fleet import wording
from tools.fleet.db.payloads import LATEST_TIME, stored
from tools.fleet.db.schema import alarms, events
from tools.fleet.web import history, views
from tools.fleet.web.history import Span, Traces

_CHANCE = "probability."
NOT_CHARTED = (_CHANCE, "forecast.", "time_to_limit.")  # the page lists these
_SHORTEST_S, _MOST_MARKS, _MOST_EVENTS = 60.0, 500, 20_000
_SLOWEST_LAB_S = 7 * 86400.0  # a result is marked where it was sampled, and may come much later
Values = list[float | None]


class Chart(msgspec.Struct, omit_defaults=True):
    """The band is of 2 sd for an estimate, and for a sensor the range of the readings thinned."""

    kind: Literal["score", "sensor", "difference", "probability", "estimate"]
    name: str
    value: Values
    low: Values = []
    high: Values = []
    expected: Values = []
    unit: str = ""
    description: str = ""
    latest: str = ""  # in words
    blame: Literal["", "suspect", "alarm"] = ""
    over: bool = False  # whether the blame had ended by the latest summary


class Spell(msgspec.Struct):
    """A time in alarm, or in a state other than `running`."""

    kind: str
    start: float
    end: float
    label: str
    source: str = ""


class LabResult(msgspec.Struct):
    of: str
    time: float  # of sampling
    value: float
    expected: float | None
    used: bool


class Charts(msgspec.Struct):
    start: float
    end: float
    time: list[float]
    charts: list[Chart]  # those that show why first
    left_out: int
    spells: list[Spell]
    labs: list[LabResult]


class _Gathered:
    """The summaries of a span, in one pass."""

    def __init__(self, found: Iterator[Summary], end: float) -> None:
        self.estimates, self.readings, self.expected, self.scores = (Traces() for _ in range(4))
        self.states: list[tuple[float, str]] = []  # where it changed
        self.latest: Summary | None = None
        self.suspect: str | None = None  # the last that there was
        times = []
        for slot in history.slots(found, end):
            times.append(time := slot[-1].time)
            sensors = [pair for each in slot for pair in each.sensors.items()]
            diagnoses = [each.diagnosis for each in slot if each.diagnosis]
            self.estimates.add(time, history.estimates_in(slot))
            self.readings.add(time, ((name, s.reading, 0.0) for name, s in sensors))
            self.expected.add(time, ((name, s.predicted, 0.0) for name, s in sensors))
            self.scores.add(time, (("score", each.score, 0.0) for each in diagnoses))
            for each in slot:
                if each.state != (self.latest.state if self.latest else "running"):
                    self.states.append((each.time, each.state))
                self.latest = each
                self.suspect = suspect_of(each) or self.suspect
        self.times = history.with_holes(times)


def suspect_of(summary: Summary) -> str | None:
    """A gateway that names none still gives its evidence."""
    found = summary.diagnosis
    if not found or found.verdict in ("healthy", "unfamiliar", "learning"):
        return None
    return found.suspect or max(found.evidence, key=lambda n: abs(found.evidence[n]), default=None)


def charts(
    connection: sql.Connection, gateway: int, detail: views.Detail, span: Span, most: int
) -> Charts:
    """`detail` is of one asset."""
    asset, end = detail.assets[0], span[1]
    found = _Gathered(history.summaries_of(connection, gateway, asset.name, span), end)
    start = max(span[0], min(found.times[0], end - _SHORTEST_S)) if found.times else span[0]
    happened = _events_in(connection, gateway, asset.name, span)
    changes = [(e.time, e.reason or "") for e in happened if e.kind == "state"]
    alarmed = _alarm_spells(connection, gateway, asset.name, (start, end))
    sources = {each.source for each in alarmed}
    drawn = [*_score(found), *_sensors(found, sources), *_estimates(found, sources)]
    blamed_still = _blamed(found.latest) if found.latest else set()
    drawn.sort(key=_place)
    later = _events_in(connection, gateway, asset.name, (end + 1e-6, end + _SLOWEST_LAB_S))
    labs = [each for each in lab_results([*later, *happened]) if span[0] <= each.time <= end]
    for chart in drawn:
        chart.over = bool(chart.blame) and chart.name.removeprefix(_CHANCE) not in blamed_still
        if chart.kind != "score":
            info = views.signal_info(detail.status, asset, chart.name)
            chart.unit, chart.description = info.unit, info.description
    return Charts(
        start,
        end,
        found.times,
        drawn[:most],
        len(drawn[most:]),
        [*_state_spells(sorted(found.states + changes), end), *alarmed],
        labs[:_MOST_MARKS],
    )


def _events_in(connection: sql.Connection, gateway: int, asset: str, span: Span) -> list[Event]:
    """The latest first."""
    own = events.c.gateway == gateway, events.c.asset == asset, events.c.time.between(*span)
    query = sql.select(events.c.payload).where(*own).order_by(events.c.time.desc())
    found = (stored(payload, Event) for payload in connection.scalars(query.limit(_MOST_EVENTS)))
    return [each for each in found if each]


def lab_results(happened: Sequence[Event]) -> list[LabResult]:
    return [
        LabResult(each.source or "", time, each.value, each.expected, each.reason == "used")
        for each in happened
        if each.kind == "lab_result"
        and each.value is not None
        and 0 <= (time := each.time if each.sampled_at is None else each.sampled_at) < LATEST_TIME
    ]


def _place(chart: Chart) -> int:
    if chart.kind == "score" or chart.blame == "suspect" or chart.kind == "difference":
        return 0
    return 1 if chart.blame else 2 if chart.kind == "estimate" else 3


def _score(found: _Gathered) -> Iterator[Chart]:
    if found.latest and found.scores.points:
        highest = found.scores.series("score", found.times).high
        score = found.latest.diagnosis.score if found.latest.diagnosis else None
        yield Chart("score", "Diagnosis score", highest, latest=wording.figure(score, 2))


def _sensors(found: _Gathered, alarmed: set[str]) -> Iterator[Chart]:
    latest = found.latest.sensors if found.latest else {}
    evidence = found.latest.diagnosis.evidence if found.latest and found.latest.diagnosis else {}
    names = dict.fromkeys([*found.readings.points, *(alarmed & latest.keys())])
    for name in sorted(names, key=lambda name: -abs(evidence.get(name, 0.0))):
        series = found.readings.series(name, found.times)
        chart = Chart("sensor", name, series.value, series.low, series.high)
        chart.expected = found.expected.series(name, found.times).value
        chart.blame = "suspect" if name == found.suspect else "alarm" if name in alarmed else ""
        if sensor := latest.get(name):
            chart.latest = wording.within(sensor.reading, wording.spread(sensor))
        yield chart
        if chart.blame == "suspect":  # what a diagnosis sees can be too small to show in the whole
            pairs = zip(chart.value, chart.expected, strict=True)
            apart = [None if a is None or b is None else a - b for a, b in pairs]
            yield Chart(
                "difference", name, apart, latest=wording.figure(apart[-1] if apart else None, 2)
            )


def _blamed(summary: Summary) -> set[str | None]:
    return {suspect_of(summary), *(each.source for each in summary.alarms)}


def _estimates(found: _Gathered, alarmed: set[str]) -> Iterator[Chart]:
    for name in found.estimates.points:
        if name.startswith(_CHANCE) and name.removeprefix(_CHANCE) in alarmed:
            chances = found.estimates.series(name, found.times).value
            yield Chart("probability", name, chances, blame="alarm")
        elif not name.startswith(NOT_CHARTED):
            series = found.estimates.series(name, found.times)
            value = found.latest.values.get(name) if found.latest else None
            latest = wording.with_band(value.last, value.sd) if value else ""
            yield Chart("estimate", name, series.value, series.low, series.high, latest=latest)


def _state_spells(changes: list[tuple[float, str]], end: float) -> list[Spell]:
    """An event gives the moment of a change, and a summary the state in which the span begins."""
    firsts = [next(same) for _, same in itertools.groupby(changes, key=lambda each: each[1])]
    return [
        Spell(state, start, until, state)
        for (start, state), (until, _) in itertools.pairwise([*firsts, (end, "")])
        if state in ("stopped", "settling", "learning")
    ][-_MOST_MARKS:]


def _alarm_spells(connection: sql.Connection, gateway: int, asset: str, span: Span) -> list[Spell]:
    query = sql.select(alarms).where(alarms.c.gateway == gateway, alarms.c.asset == asset)
    query = query.where(
        alarms.c.raised_time <= span[1],
        sql.or_(alarms.c.standing, alarms.c.cleared_time >= span[0]),
    )
    return [
        Spell(
            "alarm",
            row.raised_time,
            span[1] if row.standing else row.cleared_time,
            f"{row.source} ({row.reason})",
            row.source,
        )
        for row in connection.execute(query.order_by(alarms.c.id.desc()).limit(_MOST_MARKS))
    ]
