"""The gateways and their present, as the pages and the API show it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event, SignalInfo, Status, Summary
from tools.fleet.db.lookup import IN_SERVICE, GatewayState, gateway_time, state_of_gateway
from tools.fleet.db.payloads import storable, stored
from tools.fleet.db.schema import alarms, assets, events, gateways, summaries
from tools.fleet.errors import NotFound
from tools.fleet.ingest.stored_state import read_asset, read_memory
from tools.fleet.ingest.streams import Streams
from tools.fleet.web.alarm_list import STANDING, Alarm, alarm_list, is_shelved

_MOST_EVENTS, _MOST_GAPS, _MOST_WORDS = 50, 50, 20


class Gateway(msgspec.Struct):
    site: str
    gateway: str
    state: GatewayState
    online: bool
    silent_s: float | None  # since anything came from it
    alarms: int  # that stand, and are not shelved
    unacknowledged: int
    version: str | None
    backlog: int | None  # messages in its outbox
    missing: int  # messages, by the gaps in seq
    devices_down: int
    problems: int
    shelved: int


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
    started_over_at: float | None  # when its numbers last did, as after a restore from a backup


def _fleet(now: float, search: str, folded: bool, number: int | None = None) -> sql.Subquery:
    shelved = is_shelved(now)
    counts = sql.select(
        alarms.c.gateway,
        sql.func.count().filter(~shelved).label("alarms"),
        sql.func.count().filter(~shelved, alarms.c.acknowledged_at.is_(None)).label("new"),
        sql.func.count().filter(shelved).label("shelved"),
    ).where(STANDING)
    counts = counts.where(alarms.c.part_of.is_(None)) if folded else counts
    counts = counts if number is None else counts.where(alarms.c.gateway == number)
    counted = counts.group_by(alarms.c.gateway).subquery()
    query = sql.select(
        *gateways.c["site", "name", "heard_at", "version", "backlog", "missing"],
        *gateways.c["devices_down", "problems"],
        state_of_gateway(now).label("state"),
        *(sql.func.coalesce(counted.c[n], 0).label(n) for n in ("alarms", "new", "shelved")),
    ).outerjoin_from(gateways, counted, counted.c.gateway == gateways.c.id)
    query = query.where(IN_SERVICE if number is None else gateways.c.id == number)
    words = gateways.c.words + " " + state_of_gateway(now)
    return query.where(*holding(words, search)).subquery()


def holding(words: sql.ColumnElement[str], search: str) -> list[sql.ColumnElement[bool]]:
    """The conditions that every word of the search is among the words, which are in lower case."""
    wanted = search.casefold().split()[:_MOST_WORDS]
    return [words.contains(storable(word), autoescape=True) for word in wanted]


def _gateway(row: Sequence[Any], now: float) -> Gateway:
    site, name, heard_at, version, backlog, missing, down, problems, state, *counted = row
    return Gateway(
        site=site,
        gateway=name,
        state=state,
        online=state == "online",
        silent_s=max(now - heard_at, 0.0) if heard_at else None,
        alarms=counted[0],
        unacknowledged=counted[1],
        shelved=counted[2],
        version=version,
        backlog=backlog,
        missing=missing,
        devices_down=down,
        problems=problems,
    )


def fleet(
    connection: sql.Connection,
    now: float,
    search: str = "",
    page: slice | None = None,
    folded: bool = False,
    state: GatewayState | None = None,
) -> list[Gateway]:
    """Worst first. Every word of `search` must be in the site, the name, the state or the version.

    With `folded`, a named fault and its `abnormal` count as one alarm.
    """
    columns = (found := _fleet(now, search, folded)).c
    query = sql.select(found).order_by(
        sql.case({"lost": 0, "late": 1}, value=columns.state, else_=2),
        columns.new.desc(),
        columns.alarms.desc(),
        (columns.devices_down + columns.problems).desc(),
        columns.state == "online",
        columns.missing == 0,
        columns.site,
        columns.name,
    )
    query = query.where(columns.state == state) if state else query
    query = query.slice(page.start, page.stop) if page else query
    return [_gateway(row, now) for row in connection.execute(query)]


def tally(connection: sql.Connection, now: float, search: str) -> Counter[str]:
    """Gateways by state, and their `alarms`, `new` and `shelved`, folded."""
    columns, kinds = _fleet(now, search, folded=True).c, ("alarms", "new", "shelved")
    query = sql.select(columns.state, sql.func.count(), *(sql.func.sum(columns[k]) for k in kinds))
    found = Counter[str]()
    for state, count, *sums in connection.execute(query.group_by(columns.state)):
        found.update({state: count, "gateways": count})
        found.update(dict(zip(kinds, map(int, sums), strict=True)))
    return found


def detail(connection: sql.Connection, now: float, row: Any, asset: str | None = None) -> Detail:
    own = connection.execute(sql.select(_fleet(now, "", False, row.id))).one()
    gateway = _gateway(own, now)
    found = _assets(connection, now, row, asset, gateway.online)
    if asset is not None and not found:
        raise NotFound("no such asset")
    standing = alarm_list(connection, now, gateway=row.id, asset=asset)
    latest = sql.select(events.c.payload).where(events.c.gateway == row.id)
    latest = latest.where(events.c.asset == asset) if asset else latest
    # By arrival: some from when its clock was ahead would stay on top for good.
    latest = latest.order_by(events.c.received_at.desc(), events.c.seq.desc()).limit(_MOST_EVENTS)
    return Detail(
        gateway,
        stored(row.status, Status),
        found,
        standing,
        [event for payload in connection.scalars(latest) if (event := stored(payload, Event))],
        [Gap(*gap) for gap in Streams(row.streams).gaps()[-_MOST_GAPS:]],
        read_memory(row.memory).order.rewound_at,
    )


def _assets(
    connection: sql.Connection, now: float, row: Any, only: str | None, online: bool
) -> list[Asset]:
    own = sql.select(assets).where(assets.c.gateway == row.id).order_by(assets.c.name)
    own = own if only is None else own.where(assets.c.name == storable(only))
    time = gateway_time(row, now)
    return [
        Asset(asset.name, time > asset.stale_time or not online, latest_summary(connection, asset))
        for asset in connection.execute(own).all()
    ]


def latest_summary(connection: sql.Connection, asset: Any) -> Summary | None:
    """`asset` is a row of `assets`."""
    present = read_asset(asset.present)
    if not (at := present.summary):
        return None
    key = (asset.gateway, present.summary_key or at.stream, at.seq)
    query = sql.select(summaries.c.payload).where(sql.tuple_(*summaries.primary_key) == key)
    return stored(connection.scalar(query), Summary)


def signal_info(status: Status | None, asset: Asset, name: str) -> SignalInfo:
    """Where a gateway gives only its asset's unit, that is the unit of a sole estimate."""
    described = (status.assets or {}).get(asset.name) if status else None
    if described and name in described.signals:
        return described.signals[name]
    if asset.summary and list(asset.summary.values) == [name]:
        return SignalInfo(unit=asset.summary.unit)
    return SignalInfo()
