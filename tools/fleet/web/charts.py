"""All that the asset page draws: its charts on one time axis, and what is marked on them."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Literal

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event, Summary
from tools.fleet import wording
from tools.fleet.db import lab_log
from tools.fleet.db.headline import NOT_ESTIMATES, evidence_by_tag, suspect_of
from tools.fleet.db.payloads import LATEST_TIME, stored
from tools.fleet.db.schema import alarms, events
from tools.fleet.web import history, views
from tools.fleet.web.alarm_list import Alarm
from tools.fleet.web.history import Span, Traces

_CHANCE = "probability."
_SHORTEST_S, _MOST_MARKS, _MOST_EVENTS = 60.0, 500, 20_000
_LEAST_MARGIN_S, _MOST_MARGIN_S, _ONSET_SUMMARIES = 3 * 3600.0, 30 * 86400.0, 5
Values = list[float | None]


class Chart(msgspec.Struct, omit_defaults=True):
    """The band is of 2 sd for an estimate, and for a sensor the range of the readings thinned."""

    kind: Literal["score", "sensor", "difference", "probability", "estimate", "input"]
    name: str
    value: Values
    low: Values = []
    high: Values = []
    expected: Values = []  # for a score, the drift, if a relearn has parted the two
    healthy: bool = False  # whether that is the value in health, and not a short-term prediction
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
    alarm: int | None = None


class Focus(msgspec.Struct):
    """The alarm that was asked about."""

    alarm: int
    onset: float
    suspect: str | None


class Charts(msgspec.Struct):
    start: float
    end: float
    time: list[float]
    charts: list[Chart]  # those that show why first
    left_out: int
    spells: list[Spell]
    labs: list[lab_log.LabResult]
    focus: Focus | None


class _Gathered:
    """The summaries of a span, in one pass."""

    def __init__(self, found: Iterator[Summary], end: float) -> None:
        self.estimates, self.readings, self.inputs = Traces(), Traces(), Traces()
        self.predicted, self.healthy, self.scores = Traces(), Traces(), Traces()
        self.states: list[tuple[float, str]] = []  # where it changed
        self.latest: Summary | None = None
        self.suspect: str | None = None  # the last that there was
        times = []
        for slot in history.slots(found, end):
            times.append(time := slot[-1].time)
            sensors = [pair for summary in slot for pair in summary.sensors.items()]
            diagnoses = [summary.diagnosis for summary in slot if summary.diagnosis]
            self.estimates.add(time, history.estimates_in(slot))
            self.readings.add(time, ((name, s.reading, 0.0) for name, s in sensors))
            self.predicted.add(time, ((name, s.predicted, 0.0) for name, s in sensors))
            self.healthy.add(time, ((name, s.expected, 0.0) for name, s in sensors))
            self.inputs.add(
                time, ((*pair, 0.0) for summary in slot for pair in summary.inputs.items())
            )
            self.scores.add(time, (("score", summary.score, 0.0) for summary in diagnoses))
            self.scores.add(time, (("drift", summary.drift, 0.0) for summary in diagnoses))
            for summary in slot:
                if summary.state != (self.latest.state if self.latest else "running"):
                    self.states.append((summary.time, summary.state))
                self.latest = summary
                self.suspect = suspect_of(summary) or self.suspect
        self.times = history.with_holes(times)


def focus_on(connection: sql.Connection, gateway: int, alarm: Alarm) -> Focus:
    """A diagnosis's alarm names no tag, so its suspect is that of its first few summaries."""
    suspect = alarm.source
    if alarm.source == "diagnosis" or alarm.reason == "fault":
        span = alarm.raised_time, LATEST_TIME if alarm.standing else alarm.cleared_time or 0.0
        during = history.summaries_of(connection, gateway, alarm.asset, span, _ONSET_SUMMARIES)
        named = Counter(filter(None, map(suspect_of, during)))
        suspect = named.most_common(1)[0][0] if named else ""
    return Focus(alarm.id, alarm.raised_time, suspect or None)


def span_around(alarm: Alarm, latest: float) -> Span:
    """The alarm, with as long again on each side. `latest` is the time of the latest summary."""
    latest = max(latest, alarm.cleared_time or alarm.raised_time)
    over = latest if alarm.standing or alarm.cleared_time is None else alarm.cleared_time
    margin = min(max(over - alarm.raised_time, _LEAST_MARGIN_S), _MOST_MARGIN_S)
    return alarm.raised_time - margin, min(over + margin, latest)


def charts(
    connection: sql.Connection,
    gateway: int,
    detail: views.Detail,
    span: Span,
    most: int,
    focus: Focus | None = None,
) -> Charts:
    """`detail` is of one asset."""
    asset, end = detail.assets[0], span[1]
    found = _Gathered(history.summaries_of(connection, gateway, asset.name, span), end)
    start = max(span[0], min(found.times[0], end - _SHORTEST_S)) if found.times else span[0]
    if focus:
        found.suspect = focus.suspect
        start = max(span[0], min(start, focus.onset))
    happened = _events_in(connection, gateway, asset.name, span)
    changes = [(e.time, e.reason or "") for e in happened if e.kind == "state"]
    heard = [asset.summary.time if asset.summary else 0.0, *(e.time for e in happened[:1])]
    known_until = min(max(heard), end)  # nothing is drawn into the future
    alarmed = _alarm_spells(connection, gateway, asset.name, (start, end), known_until)
    sources = {spell.source for spell in alarmed}
    drawn = [
        *_score(found),
        *_sensors(found, sources),
        *_estimates(found, sources),
        *_inputs(found, sources),
    ]
    blamed_still = _blamed(found.latest) if found.latest else set()
    drawn.sort(key=_place)
    for chart in drawn:
        chart.over = bool(chart.blame) and chart.name.removeprefix(_CHANCE) not in blamed_still
        if chart.kind != "score":
            info = views.signal_info(detail.status, asset, chart.name)
            chart.unit, chart.description = info.unit, info.description
    labs = lab_log.results_of(connection, gateway, asset.name, span, _MOST_MARKS)
    return Charts(
        start,
        end,
        found.times,
        drawn[:most],
        len(drawn[most:]),
        [*_state_spells(sorted(found.states + changes), known_until), *alarmed],
        [lab for lab in labs if lab.fate != "withdrawn"],
        focus,
    )


def _events_in(connection: sql.Connection, gateway: int, asset: str, span: Span) -> list[Event]:
    """The latest first."""
    own = events.c.gateway == gateway, events.c.asset == asset, events.c.time.between(*span)
    query = sql.select(events.c.payload).where(*own).order_by(events.c.time.desc())
    found = (stored(payload, Event) for payload in connection.scalars(query.limit(_MOST_EVENTS)))
    return [event for event in found if event]


def _place(chart: Chart) -> int:
    if chart.kind == "score" or chart.blame == "suspect" or chart.kind == "difference":
        return 0
    return 1 if chart.blame else {"estimate": 2, "sensor": 3}.get(chart.kind, 4)


def _score(found: _Gathered) -> Iterator[Chart]:
    if found.latest and found.scores.points:
        highest = found.scores.series("score", found.times).high
        score = found.latest.diagnosis.score if found.latest.diagnosis else None
        chart = Chart("score", "Diagnosis score", highest, latest=wording.figure(score, 2))
        drift = found.scores.series("drift", found.times).high
        if any(
            a and b and not math.isclose(a, b, rel_tol=0.05)
            for a, b in zip(highest, drift, strict=True)
        ):
            chart.expected = drift
        yield chart


def _sensors(found: _Gathered, alarmed: set[str]) -> Iterator[Chart]:
    latest = found.latest.sensors if found.latest else {}
    evidence = evidence_by_tag(found.latest) if found.latest else {}
    names = dict.fromkeys([*found.readings.points, *(alarmed & latest.keys())])
    for name in sorted(names, key=lambda name: -abs(evidence.get(name, 0.0))):
        series = found.readings.series(name, found.times)
        chart = Chart("sensor", name, series.value, series.low, series.high)
        chart.healthy = name in found.healthy.points
        expected = found.healthy if chart.healthy else found.predicted
        chart.expected = expected.series(name, found.times).value
        chart.blame = "suspect" if name == found.suspect else "alarm" if name in alarmed else ""
        if sensor := latest.get(name):
            chart.latest = wording.within(sensor.reading, wording.spread(sensor))
        yield chart
        if chart.blame == "suspect" and name in expected.points:
            # what a diagnosis sees can be too small to show in the whole
            pairs = zip(chart.value, chart.expected, strict=True)
            apart = [None if a is None or b is None else a - b for a, b in pairs]
            yield Chart(
                "difference", name, apart, latest=wording.figure(apart[-1] if apart else None, 2)
            )


def _inputs(found: _Gathered, alarmed: set[str]) -> Iterator[Chart]:
    latest = found.latest.inputs if found.latest else {}
    for name in found.inputs.points:
        if name not in found.readings.points:
            series = found.inputs.series(name, found.times)
            chart = Chart("input", name, series.value, series.low, series.high)
            chart.latest = wording.figure(latest.get(name))
            chart.blame = "suspect" if name == found.suspect else "alarm" if name in alarmed else ""
            yield chart


def _blamed(summary: Summary) -> set[str | None]:
    return {suspect_of(summary), *(alarm.source for alarm in summary.alarms)}


def _estimates(found: _Gathered, alarmed: set[str]) -> Iterator[Chart]:
    for name in found.estimates.points:
        if name.startswith(_CHANCE) and name.removeprefix(_CHANCE) in alarmed:
            chances = found.estimates.series(name, found.times).value
            yield Chart("probability", name, chances, blame="alarm")
        elif not name.startswith(NOT_ESTIMATES):
            series = found.estimates.series(name, found.times)
            value = found.latest.values.get(name) if found.latest else None
            latest = wording.with_band(value.last, value.sd) if value else ""
            yield Chart("estimate", name, series.value, series.low, series.high, latest=latest)


def _state_spells(changes: list[tuple[float, str]], end: float) -> list[Spell]:
    """An event gives the moment of a change, and a summary the state in which the span begins."""
    firsts = [next(same) for _, same in itertools.groupby(changes, key=lambda change: change[1])]
    return [
        Spell(state, start, until, state)
        for (start, state), (until, _) in itertools.pairwise([*firsts, (end, "")])
        if state in ("stopped", "settling", "learning")
    ][-_MOST_MARKS:]


def _alarm_spells(
    connection: sql.Connection, gateway: int, asset: str, span: Span, known_until: float
) -> list[Spell]:
    query = sql.select(alarms).where(alarms.c.gateway == gateway, alarms.c.asset == asset)
    query = query.where(
        alarms.c.raised_time <= span[1],
        sql.or_(alarms.c.standing, alarms.c.cleared_time >= span[0]),
    )
    return [
        Spell(
            "alarm",
            row.raised_time,
            max(known_until, row.raised_time) if row.standing else row.cleared_time,
            f"{row.source} ({row.reason})",
            row.source,
            row.id,
        )
        for row in connection.execute(query.order_by(alarms.c.id.desc()).limit(_MOST_MARKS))
    ]
