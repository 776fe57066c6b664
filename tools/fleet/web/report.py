"""The report of a calendar month, in UTC. An alarm belongs to the month in which it was raised."""

import statistics
from collections import Counter
from typing import Any

import msgspec
import sqlalchemy as sql

from tools.fleet.db.lookup import RETIRED, state_of_gateway
from tools.fleet.db.months import span_of_month
from tools.fleet.db.payloads import storable
from tools.fleet.db.priority import Priority, name_of
from tools.fleet.db.schema import alarm_totals, alarms, downtime, gateways
from tools.fleet.web.alarm_list import Alarm, with_outcome

_MOST_CAUGHT, _NOISIEST, _LEAST_AVAILABLE = 500, 10, 20


class Noisy(msgspec.Struct):
    site: str
    gateway: str
    asset: str
    alarms: int
    false: int


class Attention(msgspec.Struct):
    """How soon the alarms of one priority were acknowledged."""

    priority: Priority
    alarms: int
    acknowledged: int
    mean_wait_s: float | None
    median_wait_s: float | None  # none once some of them have been forgotten


class Availability(msgspec.Struct):
    site: str
    gateway: str
    watched_s: float
    down_s: float
    outages: int


class MonthlyReport(msgspec.Struct):
    month: str
    start: float
    end: float
    alarms: int
    outcomes: dict[str, int]  # `none` for those that nobody closed
    caught: list[Alarm]  # real, or an instrument
    noisiest: list[Noisy]
    attention: list[Attention]
    gateways: int  # that were watched
    availability: float | None  # the share of their time that they were in touch
    least_available: list[Availability]


def report(connection: sql.Connection, now: float, month: str, site: str = "") -> MonthlyReport:
    start, end = span_of_month(month)
    here = gateways.c.site == storable(site) if site else sql.true()
    raised = sql.and_(here, alarms.c.raised_time >= start, alarms.c.raised_time < end)
    kept = sql.select(
        *alarms.c["gateway", "asset", "outcome"],
        alarms.c.peak_priority.label("priority"),
        sql.literal(1).label("alarms"),
        sql.case((alarms.c.waited_s.is_(None), 0), else_=1).label("acknowledged"),
        alarms.c.waited_s,
        sql.literal(0).label("forgotten"),
    ).join(gateways, gateways.c.id == alarms.c.gateway)
    forgotten = sql.select(
        *alarm_totals.c["gateway", "asset"],
        sql.null(),
        *alarm_totals.c["priority", "alarms", "acknowledged", "waited_s"],
        sql.literal(1),
    ).join(gateways, gateways.c.id == alarm_totals.c.gateway)
    counted = sql.union_all(
        kept.where(raised, alarms.c.part_of.is_(None)),
        forgotten.where(here, alarm_totals.c.month == month),
    ).subquery()
    by_outcome = sql.select(counted.c.outcome, sql.func.sum(counted.c.alarms)).group_by(
        counted.c.outcome
    )
    outcomes = Counter({name or "none": int(n) for name, n in connection.execute(by_outcome)})
    found = alarms.c.outcome.in_(("real", "instrument"))
    watched = _availability(connection, now, month, here)
    watched_s = sum(one.watched_s for one in watched)
    troubled = sorted((one for one in watched if one.down_s), key=lambda g: -g.down_s / g.watched_s)
    return MonthlyReport(
        month=month,
        start=start,
        end=end,
        alarms=outcomes.total(),
        outcomes={n: outcomes[n] for n in ("real", "instrument", "planned", "false", "none")},
        caught=with_outcome(connection, raised, found, limit=_MOST_CAUGHT),
        noisiest=_noisiest(connection, counted),
        attention=_attention(connection, counted),
        gateways=len(watched),
        availability=1 - sum(one.down_s for one in watched) / watched_s if watched else None,
        least_available=troubled[:_LEAST_AVAILABLE],
    )


def _noisiest(connection: sql.Connection, counted: sql.Subquery) -> list[Noisy]:
    total, false = (
        sql.func.sum(counted.c.alarms),
        sql.func.count().filter(counted.c.outcome == "false"),
    )
    names = gateways.c.site, gateways.c.name, counted.c.asset
    query = sql.select(*names, total, false).join_from(
        counted, gateways, gateways.c.id == counted.c.gateway
    )
    query = query.where(counted.c.asset != "").group_by(*names)
    query = query.order_by(total.desc(), false.desc(), *names).limit(_NOISIEST)
    return [
        Noisy(site, name, asset, int(n), f) for site, name, asset, n, f in connection.execute(query)
    ]


def _attention(connection: sql.Connection, counted: sql.Subquery) -> list[Attention]:
    sums = (
        sql.func.sum(counted.c[name])
        for name in ("alarms", "acknowledged", "waited_s", "forgotten")
    )
    query = (
        sql.select(counted.c.priority, *sums)
        .group_by(counted.c.priority)
        .order_by(counted.c.priority.desc())
    )
    found = []
    for level, count, acknowledged, waited_s, forgotten in connection.execute(query).all():
        mean = waited_s / int(acknowledged) if acknowledged else None
        median = None
        if acknowledged and not forgotten:
            waits = sql.select(counted.c.waited_s).where(
                counted.c.priority == level, counted.c.acknowledged > 0
            )
            median = statistics.median(connection.scalars(waits).all() or [mean])
        found.append(Attention(name_of(level), int(count), int(acknowledged), mean, median))
    return found


def _availability(
    connection: sql.Connection, now: float, month: str, here: sql.ColumnElement[bool]
) -> list[Availability]:
    start, end = span_of_month(month)
    its = sql.and_(downtime.c.gateway == gateways.c.id, downtime.c.month == month)
    query = sql.select(
        *gateways.c["site", "name", "watched_since_at", "heard_at", "status_at"],
        state_of_gateway(now).label("state"),
        *downtime.c["seconds", "outages"],
    ).outerjoin_from(gateways, downtime, its)
    rows = connection.execute(query.where(here, gateways.c.watched_since_at < end))
    return [found for row in rows if (found := _of_gateway(row, start, min(end, now)))]


def _of_gateway(row: Any, start: float, end: float) -> Availability | None:
    start = max(start, row.watched_since_at)
    end = min(end, row.heard_at) if row.state == RETIRED else end
    if end <= start:
        return None
    down_s, outages = row.seconds or 0.0, row.outages or 0
    away_since_at = max(row.status_at or 0.0, start)
    if row.state not in ("online", RETIRED) and away_since_at < end:  # it is not over yet
        down_s, outages = down_s + end - away_since_at, outages + 1
    return Availability(row.site, row.name, end - start, min(down_s, end - start), outages)
