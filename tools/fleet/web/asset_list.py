"""Every asset of the fleet, worst first: by the priority of its alarms, and then by its score."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import AssetInfo, Status, Summary
from tools.fleet.db.headline import DOUBTS, Headline
from tools.fleet.db.lookup import IN_SERVICE, state_of_gateway
from tools.fleet.db.payloads import storable, stored
from tools.fleet.db.priority import Priority, level_of, name_of
from tools.fleet.db.schema import alarms, assets, gateways
from tools.fleet.web import views
from tools.fleet.web.alarm_list import STANDING, Alarm, is_shelved, leading_alarms

Condition = Literal[
    "alarm", "stale", "shelved", "learning", "stopped", "settling", "unfamiliar", "healthy"
]
_NOT_OF_A_TAG = ("fault", "limit", "refit", "reset", "tripped")  # reasons of alarms
_MOST_NAMED = 500  # past this many assets, it is quicker to read the alarms of all
_WITHOUT_AN_ALARM = {
    "stale": "no recent summary has come",
    "shelved": "its alarms are shelved",
    "learning": "it is learning the plant as it runs",
    "stopped": "the plant has stopped",
    "settling": "the plant has started, and is settling",
    "unfamiliar": "it runs outside all that was learned, so it cannot be judged",
}


@dataclass(frozen=True)
class AssetFilter:
    """Every word of `q` must be in the asset's name or description."""

    q: str = ""
    site: str = ""
    gateway: str = ""
    state: Condition | Literal["running"] | None = None
    priority: Priority | None = None
    model: str = ""


class RankedAsset(msgspec.Struct):
    site: str
    gateway: str
    asset: str
    description: str
    state: Condition
    stale: bool
    priority: Priority | None  # the highest among its alarms that stand and are not shelved
    alarms: int
    unacknowledged: int
    alarm: int | None  # the one that gives the reason
    reason: str
    suspect: str | None
    score: float | None
    trend: str | None
    drift: float | None
    time: float | None  # of its latest summary
    model: str | None  # the same for all instances of one fit
    fitted_time: float | None
    lab_time: float | None
    relearns: int
    doubts: list[str]  # the signs that its model is stale


class Row(NamedTuple):
    """What a page shows of an asset."""

    ranked: RankedAsset
    headline: Headline
    alarm: Alarm | None
    stored: Any


class _Stored(msgspec.Struct):
    headline: Headline = msgspec.field(default_factory=Headline)


_read_stored = msgspec.json.Decoder(_Stored).decode


def _matching(now: float, only: AssetFilter, by_state: bool = True) -> sql.Subquery:
    heeded, whole = ~is_shelved(now), alarms.c.part_of.is_(None)
    standing = sql.select(
        *alarms.c["gateway", "asset"],
        sql.func.max(alarms.c.priority).filter(heeded).label("priority"),
        sql.func.count().filter(heeded, whole).label("alarms"),
        sql.func.count().filter(heeded, whole, alarms.c.acknowledged_at.is_(None)).label("new"),
    )
    own = standing.where(STANDING).group_by(alarms.c.gateway, alarms.c.asset).subquery().c
    elapsed = (now - gateways.c.status_at) * sql.func.coalesce(gateways.c.clock_rate, 1.0)
    time = sql.func.coalesce(gateways.c.status_time + elapsed, now)
    stale = sql.or_(state_of_gateway(now) != "online", time > assets.c.stale_time)
    condition = sql.case(
        (own.priority.is_not(None), "alarm"),
        (stale, "stale"),
        (own.gateway.is_not(None), "shelved"),
        (assets.c.state.in_(("learning", "stopped", "settling", "unfamiliar")), assets.c.state),
        else_="healthy",
    )
    query = sql.select(
        *assets.c["gateway", "name", "time", "score", "doubts"],
        gateways.c.site,
        gateways.c.name.label("gateway_name"),
        condition.label("condition"),
        stale.label("stale"),
        *(sql.func.coalesce(own[n], 0).label(n) for n in ("priority", "alarms", "new")),
    ).join_from(assets, gateways, gateways.c.id == assets.c.gateway)
    its = sql.and_(own.gateway == assets.c.gateway, own.asset == assets.c.name)
    query = query.outerjoin(own.gateway.table, its).where(*views.holding(assets.c.words, only.q))
    exact = (
        (gateways.c.site, only.site),
        (gateways.c.name, only.gateway),
        (assets.c.model, only.model),
    )
    query = query.where(*(column == storable(value) for column, value in exact if value))
    if by_state and only.priority:
        query = query.where(own.priority == level_of(only.priority))
    if by_state and only.state == "running":
        query = query.where(assets.c.state.in_(("running", "unfamiliar")))
    elif by_state and only.state == "stale":  # whether or not it is in alarm as well
        query = query.where(stale)
    elif by_state and only.state:
        query = query.where(condition == only.state)
    return query.subquery()


def worst_first(
    connection: sql.Connection, now: float, only: AssetFilter, page: slice | None = None
) -> list[Row]:
    def order(columns: Any) -> list[Any]:
        # An alarm with no score stands where a score would first raise one.
        score = sql.func.coalesce(columns.score, sql.case((columns.priority > 0, 1.0), else_=0.0))
        return [columns.priority.desc(), score.desc(), columns.stale.desc()]

    return _rows(connection, now, sql.select(_matching(now, only)), order, page)


def stalest_first(
    connection: sql.Connection, now: float, only: AssetFilter, page: slice, doubted: bool
) -> list[Row]:
    query = sql.select(found := _matching(now, only))
    query = query.where(found.c.doubts > 0) if doubted else query
    return _rows(connection, now, query, lambda columns: [columns.doubts.desc()], page)


def tally(connection: sql.Connection, now: float, only: AssetFilter) -> Counter[str]:
    """Assets by condition and by priority, whichever of those the filter asks for."""
    columns, found = _matching(now, only, by_state=False).c, Counter[str]()
    doubted = sql.func.count().filter(columns.doubts > 0)
    alarmed_and_stale = sql.func.count().filter(columns.priority > 0, columns.stale)
    query = sql.select(
        columns.condition, columns.priority, sql.func.count(), doubted, alarmed_and_stale
    )
    for condition, priority, count, doubts, stale in connection.execute(
        query.group_by(columns.condition, columns.priority)
    ):
        found.update({condition: count, "assets": count, "doubted": doubts})
        if priority:
            found.update({name_of(priority): count, "stale": stale})
    return found


def sites(connection: sql.Connection) -> Sequence[str]:
    query = sql.select(gateways.c.site).where(IN_SERVICE).distinct().order_by(gateways.c.site)
    return connection.scalars(query).all()


def in_full(
    connection: sql.Connection, rows: Sequence[Row]
) -> list[tuple[Row, Summary | None, AssetInfo]]:
    """Each with its latest summary, and what the status says of it."""
    numbers = {row.stored.gateway for row in rows}
    query = sql.select(gateways.c.id, gateways.c.status).where(gateways.c.id.in_(numbers))
    statuses = {number: stored(status, Status) for number, status in connection.execute(query)}
    found = []
    for row in rows:
        status = statuses.get(row.stored.gateway)
        info = ((status and status.assets) or {}).get(row.ranked.asset, AssetInfo())
        found.append((row, views.latest_summary(connection, row.stored), info))
    return found


def _rows(
    connection: sql.Connection, now: float, query: Any, order: Any, page: slice | None
) -> list[Row]:
    """The page is cut out first, so that only its rows are read in full."""

    def in_order(columns: Any) -> list[Any]:
        return [*order(columns), columns.site, columns.gateway_name, columns.name]

    if page:
        query = query.order_by(*in_order(query.selected_columns)).slice(page.start, page.stop)
    columns = query.subquery().c
    its = sql.and_(assets.c.gateway == columns.gateway, assets.c.name == columns.name)
    whole = sql.select(*columns, assets.c.present).join_from(columns.gateway.table, assets, its)
    found = connection.execute(whole.order_by(*in_order(columns))).all()
    alarmed = {(row.site, row.gateway_name) for row in found if row.priority}
    among = alarmed if len(alarmed) <= _MOST_NAMED else None
    leading = leading_alarms(connection, now, among, by_asset=True) if alarmed else []
    by_name = {(alarm.site, alarm.gateway, alarm.asset): alarm for alarm in leading}
    return [_row(row, by_name.get((row.site, row.gateway_name, row.name))) for row in found]


def _row(row: Any, alarm: Alarm | None) -> Row:
    headline = _read_stored(row.present).headline
    reason, suspect = _WITHOUT_AN_ALARM.get(row.condition, ""), headline.suspect
    if alarm:
        now = {(source, why): detail for source, why, detail in headline.details}
        reason = now.get((alarm.source, alarm.reason), alarm.detail)
        if alarm.source != "diagnosis" and alarm.reason not in _NOT_OF_A_TAG:
            suspect = alarm.source
    ranked = RankedAsset(
        site=row.site,
        gateway=row.gateway_name,
        asset=row.name,
        description=headline.description,
        state=row.condition,
        stale=bool(row.stale),
        priority=name_of(row.priority) if row.priority else None,
        alarms=row.alarms,
        unacknowledged=row.new,
        alarm=alarm.id if alarm else None,
        reason=reason,
        suspect=suspect,
        score=headline.score,
        trend=headline.trend,
        drift=headline.drift,
        time=row.time,
        model=headline.model,
        fitted_time=headline.fitted_time,
        lab_time=headline.lab_time,
        relearns=headline.relearns,
        doubts=[DOUBTS[name] for name in headline.doubts],
    )
    return Row(ranked, headline, alarm, row)
