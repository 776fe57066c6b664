"""What the pages and the API show, read from the database."""

import itertools
import math
from typing import Any, Literal

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event, Status, Summary, decode
from tools.fleet import schema
from tools.fleet.schema import alarms, assets, events, gateways, summaries
from tools.fleet.store import Present
from tools.fleet.streams import Streams

State = Literal["online", "late", "lost", "stopped"]
_GRACE_S, _STALE_GRACE_S, _MOST_EVENTS, _MOST_GAPS, _POINTS = 5.0, 30.0, 50, 50, 600


class Gateway(msgspec.Struct):
    site: str
    gateway: str
    state: State
    online: bool
    silent_s: float | None  # since anything came from it
    alarms: int  # that stand
    unacknowledged: int
    version: str | None
    backlog: int | None  # messages in its outbox
    missing: int  # messages, by the gaps in seq
    devices_down: int
    problems: int


class Alarm(msgspec.Struct):
    id: int
    site: str
    gateway: str
    asset: str
    source: str
    reason: str
    detail: str
    standing: bool
    raised_time: float
    cleared_time: float | None
    acknowledged_by: str | None
    acknowledged_at: float | None


class Asset(msgspec.Struct):
    name: str
    stale: bool
    summary: Summary | None


class Gap(msgspec.Struct):
    stream: str
    first: int
    last: int


class Detail(msgspec.Struct):
    """Of a gateway, or of one of its assets."""

    gateway: Gateway
    status: Status | None
    assets: list[Asset]
    alarms: list[Alarm]
    events: list[Event]
    gaps: list[Gap]


class Series(msgspec.Struct):
    """`low` and `high` are the band of 2 sd. A null marks a time with no summaries."""

    time: list[float]
    value: list[float | None]
    low: list[float | None]
    high: list[float | None]


def _gateway(row: Any, counts: tuple[int, int], now: float) -> Gateway:
    status = decode(row.status, Status) if row.status else None
    period = status.status_period if status and status.status_period else 60.0
    late = row.state == "online" and not now - row.heard_at <= 2 * period + _GRACE_S
    return Gateway(
        site=row.site,
        gateway=row.name,
        state="late" if late else row.state,
        online=row.state == "online" and not late,
        silent_s=max(now - row.heard_at, 0.0) if row.heard_at else None,
        alarms=counts[0],
        unacknowledged=counts[1],
        version=status.version if status else None,
        backlog=status.outbox.depth if status and status.outbox else None,
        missing=row.missing,
        devices_down=sum(not each.up for each in (status.devices or {}).values()) if status else 0,
        problems=len(status.problems or ()) if status else 0,
    )


def _worst_first(each: Gateway) -> tuple[object, ...]:
    silent = {"lost": 0, "late": 1}.get(each.state, 2)
    troubles = (each.unacknowledged, each.alarms, each.devices_down + each.problems)
    return silent, *(-n for n in troubles), each.online, not each.missing, each.site, each.gateway


def fleet(connection: sql.Connection, now: float, search: str = "") -> list[Gateway]:
    """Every word of `search` must be in the site, the name, the state or the version."""
    unacknowledged = sql.func.count() - sql.func.count(alarms.c.acknowledged_at)
    query = sql.select(alarms.c.gateway, sql.func.count(), unacknowledged)
    query = query.where(alarms.c.standing == sql.true()).group_by(alarms.c.gateway)
    counts = {number: (total, new) for number, total, new in connection.execute(query)}
    rows = connection.execute(sql.select(*(c for c in gateways.c if c.name != "streams")))
    found = [_gateway(row, counts.get(row.id, (0, 0)), now) for row in rows]
    for word in search.casefold().split():
        found = [
            g for g in found if word in f"{g.site}/{g.gateway} {g.state} {g.version}".casefold()
        ]
    return sorted(found, key=_worst_first)


def find_gateway(connection: sql.Connection, site: str, name: str) -> Any:
    """Raises LookupError."""
    query = sql.select(gateways).where(gateways.c.site == site, gateways.c.name == name)
    if "\0" in site + name or not (row := connection.execute(query).first()):
        raise LookupError("no such gateway")
    return row


def detail(connection: sql.Connection, now: float, row: Any, asset: str | None = None) -> Detail:
    """Raises LookupError."""
    standing = alarm_list(connection, gateway=row.id)
    gateway = _gateway(row, (len(standing), sum(not a.acknowledged_at for a in standing)), now)
    own_now = now if row.status_time is None else row.status_time + now - row.status_at
    found = []
    own = sql.select(assets).where(assets.c.gateway == row.id).order_by(assets.c.name)
    for each in connection.execute(own).all():
        if asset in (None, each.name):
            present = msgspec.json.decode(each.present, type=Present)
            key = sql.tuple_(*summaries.primary_key) == (row.id, *(present.summary or ("", 0))[:2])
            payload = connection.scalar(sql.select(summaries.c.payload).where(key))
            old = own_now - (each.time or 0.0) > 3 * present.interval + _STALE_GRACE_S
            summary = decode(payload, Summary) if payload else None
            found.append(Asset(each.name, old or not gateway.online, summary))
    if asset is not None and not found:
        raise LookupError("no such asset")
    latest = sql.select(events.c.payload).where(events.c.gateway == row.id)
    latest = latest.where(events.c.asset == asset) if asset else latest
    latest = latest.order_by(events.c.time.desc(), events.c.seq.desc()).limit(_MOST_EVENTS)
    return Detail(
        gateway,
        decode(row.status, Status) if row.status else None,
        found,
        [each for each in standing if asset in (None, each.asset)],
        [decode(payload, Event) for payload in connection.scalars(latest)],
        [Gap(*each) for each in Streams(row.streams).gaps()[-_MOST_GAPS:]],
    )


def alarm_list(
    connection: sql.Connection,
    past: bool = False,
    gateway: int | None = None,
    limit: int | None = None,
) -> list[Alarm]:
    """Those that stand come first, and of them those that nobody has acknowledged."""
    own = [alarms.c[name] for name in Alarm.__struct_fields__[3:]]
    query = sql.select(alarms.c.id, gateways.c.site, gateways.c.name, *own)
    query = query.join(gateways, gateways.c.id == alarms.c.gateway)
    query = query if past else query.where(alarms.c.standing == sql.true())
    query = query if gateway is None else query.where(alarms.c.gateway == gateway)
    waiting = sql.and_(alarms.c.standing, alarms.c.acknowledged_at.is_(None))
    order = alarms.c.standing.desc(), waiting.desc(), alarms.c.raised_time.desc()
    return [Alarm(*row) for row in connection.execute(query.order_by(*order).limit(limit))]


def summaries_of(gateway: int, asset: str, span: tuple[float, float]) -> sql.Select[Any]:
    own = summaries.c.gateway == gateway, summaries.c.asset == asset.replace("\0", "")
    query = sql.select(summaries.c.payload).where(*own, summaries.c.time.between(*span))
    return query.order_by(summaries.c.time).execution_options(yield_per=2000)


def span_of(
    connection: sql.Connection, gateway: int, asset: str, hours: float, end: float | None
) -> tuple[float, float]:
    """With no `end`, up to the asset's latest summary."""
    if end is None:
        own = assets.c.gateway == gateway, assets.c.name == asset.replace("\0", "")
        end = connection.scalar(sql.select(assets.c.time).where(*own)) or 0.0
    return end - 3600 * hours, end


def history(
    connection: sql.Connection, gateway: int, asset: str, span: tuple[float, float]
) -> dict[str, Series]:
    """At most 600 points of each estimate: a slot's mean, in the widest band that it had."""
    slots: dict[str, dict[int, list[float]]] = {}
    first = math.inf
    for payload in connection.scalars(summaries_of(gateway, asset, span)):
        first = min(first, (summary := decode(payload, Summary)).time)
        slot = int((summary.time - first) / (span[1] - first + 1e-3) * _POINTS)
        for name, value in summary.values.items():
            if math.isfinite(value.last + value.sd):
                own = slots.setdefault(name, {}).setdefault(
                    slot, [0, 0.0, 0.0, math.inf, -math.inf]
                )
                own[:3] = own[0] + 1, summary.time, own[2] + value.last
                own[3:] = (
                    min(own[3], value.last - 2 * value.sd),
                    max(own[4], value.last + 2 * value.sd),
                )
    return {name: _series(list(own.values())) for name, own in slots.items()}


def _series(slots: list[list[float]]) -> Series:
    waits = sorted(after[1] - before[1] for before, after in itertools.pairwise(slots))
    longest, series = 4 * waits[len(waits) // 2] if waits else math.inf, Series([], [], [], [])
    for count, time, total, low, high in slots:
        hole = [None] if series.time and time - series.time[-1] > longest else []
        series.time += [(time + series.time[-1]) / 2, time] if hole else [time]
        series.value += [*hole, total / count]
        series.low += [*hole, low]
        series.high += [*hole, high]
    return series


def counts(connection: sql.Connection) -> dict[str, int]:
    return {name: value for name, value in connection.execute(sql.select(schema.counters))}  # noqa: C416
