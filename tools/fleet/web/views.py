"""The present of the fleet, as the pages and the API show it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event, SignalInfo, Status, Summary
from tools.fleet.db.lookup import GatewayState, state_of_gateway
from tools.fleet.db.payloads import stored
from tools.fleet.db.schema import alarms, assets, events, gateways, shelves, summaries
from tools.fleet.errors import NotFound
from tools.fleet.ingest.current_state import AssetState, read_memory
from tools.fleet.ingest.streams import Streams

_STALE_GRACE_S, _MOST_EVENTS, _MOST_GAPS, _MOST_WORDS = 30.0, 50, 50, 20
_FAIR_SHARE = 20  # of a gateway's alarms come before the rest of any other's
_STANDING = alarms.c.standing == sql.true()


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
    part_of: int | None  # of an `abnormal`: the alarm that names its fault
    shelved_until_at: float | None
    shelved_by: str | None
    shelved_why: str | None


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


def _shelved(now: float) -> sql.ColumnElement[bool]:
    return sql.func.coalesce(alarms.c.shelved_until_at, 0.0) > now


def _fleet(now: float, search: str, folded: bool, number: int | None = None) -> sql.Subquery:
    shelved = _shelved(now)
    counts = sql.select(
        alarms.c.gateway,
        sql.func.count().filter(~shelved).label("alarms"),
        sql.func.count().filter(~shelved, alarms.c.acknowledged_at.is_(None)).label("new"),
        sql.func.count().filter(shelved).label("shelved"),
    ).where(_STANDING)
    counts = counts.where(alarms.c.part_of.is_(None)) if folded else counts
    counts = counts if number is None else counts.where(alarms.c.gateway == number)
    each = counts.group_by(alarms.c.gateway).subquery()
    query = sql.select(
        *gateways.c["site", "name", "heard_at", "version", "backlog", "missing"],
        *gateways.c["devices_down", "problems"],
        state_of_gateway(now).label("state"),
        *(sql.func.coalesce(each.c[n], 0).label(n) for n in ("alarms", "new", "shelved")),
    ).outerjoin_from(gateways, each, each.c.gateway == gateways.c.id)
    query = query if number is None else query.where(gateways.c.id == number)
    for word in search.casefold().replace("\0", "\ufffd").split()[:_MOST_WORDS]:
        words = gateways.c.words + " " + state_of_gateway(now)
        query = query.where(words.contains(word[:500], autoescape=True))
    return query.subquery()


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
) -> list[Gateway]:
    """Worst first. Every word of `search` must be in the site, the name, the state or the version.

    With `folded`, a named fault and its `abnormal` count as one alarm.
    """
    each = (found := _fleet(now, search, folded)).c
    query = sql.select(found).order_by(
        sql.case({"lost": 0, "late": 1}, value=each.state, else_=2),
        each.new.desc(),
        each.alarms.desc(),
        (each.devices_down + each.problems).desc(),
        each.state == "online",
        each.missing == 0,
        each.site,
        each.name,
    )
    query = query.slice(page.start, page.stop) if page else query
    return [_gateway(row, now) for row in connection.execute(query)]


def tally(connection: sql.Connection, now: float, search: str) -> Counter[str]:
    """Gateways by state, and their `alarms`, `new` and `shelved`, folded."""
    each, kinds = _fleet(now, search, folded=True).c, ("alarms", "new", "shelved")
    query = sql.select(each.state, sql.func.count(), *(sql.func.sum(each[k]) for k in kinds))
    found = Counter[str]()
    for state, count, *sums in connection.execute(query.group_by(each.state)):
        found.update({state: count, "gateways": count})
        found.update(dict(zip(kinds, map(int, sums), strict=True)))
    return found


def detail(connection: sql.Connection, now: float, row: Any, asset: str | None = None) -> Detail:
    own = connection.execute(sql.select(_fleet(now, "", False, row.id))).one()
    gateway = _gateway(own, now)
    found = _assets(connection, now, row, asset, gateway.online)
    if asset is not None and not found:
        raise NotFound("no such asset")
    standing = alarm_list(connection, now, gateway=row.id)
    latest = sql.select(events.c.payload).where(events.c.gateway == row.id)
    latest = latest.where(events.c.asset == asset) if asset else latest
    # By arrival: some from when its clock was ahead would stay on top for good.
    latest = latest.order_by(events.c.received_at.desc(), events.c.seq.desc()).limit(_MOST_EVENTS)
    return Detail(
        gateway,
        stored(row.status, Status),
        found,
        [each for each in standing if asset in (None, each.asset)],
        [event for payload in connection.scalars(latest) if (event := stored(payload, Event))],
        [Gap(*each) for each in Streams(row.streams).gaps()[-_MOST_GAPS:]],
        read_memory(row.memory).order.rewound_at,
    )


def _assets(
    connection: sql.Connection, now: float, row: Any, only: str | None, online: bool
) -> list[Asset]:
    own_now = now if row.status_time is None else row.status_time + now - row.status_at
    found, own = [], sql.select(assets).where(assets.c.gateway == row.id).order_by(assets.c.name)
    for each in connection.execute(own).all():
        if only in (None, each.name):
            present, payload = msgspec.json.decode(each.present, type=AssetState), None
            if at := present.summary:
                key = (row.id, present.summary_key or at.stream, at.seq)
                query = sql.select(summaries.c.payload)
                payload = connection.scalar(query.where(sql.tuple_(*summaries.primary_key) == key))
            old = own_now - (each.time or 0.0) > 3 * present.interval + _STALE_GRACE_S
            found.append(Asset(each.name, old or not online, stored(payload, Summary)))
    return found


def signal_info(status: Status | None, asset: Asset, name: str) -> SignalInfo:
    """Where a gateway gives only its asset's unit, that is the unit of a sole estimate."""
    described = (status.assets or {}).get(asset.name) if status else None
    if described and name in described.signals:
        return described.signals[name]
    if asset.summary and list(asset.summary.values) == [name]:
        return SignalInfo(unit=asset.summary.unit)
    return SignalInfo()


def alarm_list(
    connection: sql.Connection,
    now: float,
    past: bool = False,
    *,
    gateway: int | None = None,
    limit: int | None = None,
    shelved: bool | None = None,
) -> list[Alarm]:
    """Those that wait for someone first, and the latest of them first, by the monitor's clock."""
    urgency = sql.case(
        (~alarms.c.standing, 3), (_shelved(now), 2), (alarms.c.acknowledged_at > 0, 1), else_=0
    )
    latest = alarms.c.changed_at.desc(), alarms.c.id.desc()
    place = sql.func.row_number().over(partition_by=alarms.c.gateway, order_by=(urgency, *latest))
    query = _alarms(now)
    if shelved:  # the latest of each, whether or not it stands just now
        own = query.with_only_columns(sql.func.max(alarms.c.id)).where(shelves.c.until_at > now)
        query = query.where(alarms.c.id.in_(own.group_by(*shelves.primary_key).correlate(None)))
    elif not past:
        query = (
            query.where(_STANDING) if shelved is None else query.where(_STANDING, ~_shelved(now))
        )
    query = query if gateway is None else query.where(alarms.c.gateway == gateway)
    query = query.order_by(~alarms.c.standing, place > _FAIR_SHARE, urgency, *latest)
    return [Alarm(*row) for row in connection.execute(query.limit(limit))]


def leading_alarms(
    connection: sql.Connection, now: float, among: Sequence[Gateway]
) -> dict[tuple[str, str], Alarm]:
    """The latest that stands on each of these gateways."""
    names = [(each.site, each.gateway) for each in among if each.alarms]
    latest = sql.select(sql.func.max(alarms.c.id)).group_by(alarms.c.gateway)
    latest = latest.join_from(alarms, gateways, gateways.c.id == alarms.c.gateway).where(
        _STANDING, ~_shelved(now), alarms.c.part_of.is_(None)
    )
    latest = latest.where(gateways.c.site.in_({site for site, _ in names}))
    latest = latest.where(gateways.c.name.in_({name for _, name in names}))
    query = _alarms(now).where(alarms.c.id.in_(latest.correlate(None)))
    found = [Alarm(*row) for row in connection.execute(query)]
    return {(each.site, each.gateway): each for each in found}


def _alarms(now: float) -> "sql.Select[*tuple[Any, ...]]":
    own = alarms.c[Alarm.__struct_fields__[3:-3]]
    query = sql.select(alarms.c.id, *gateways.c["site", "name"], *own)
    query = query.add_columns(shelves.c.until_at, shelves.c.user, shelves.c.why)
    same = [shelves.c[name] == alarms.c[name] for name in ("gateway", "asset", "source", "reason")]
    query = query.join_from(alarms, gateways, gateways.c.id == alarms.c.gateway)
    return query.outerjoin(shelves, sql.and_(*same, shelves.c.until_at > now))
