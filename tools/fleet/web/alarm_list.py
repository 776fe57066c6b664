"""Lists of alarms, as the pages and the API show them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import msgspec
import sqlalchemy as sql

from tools.fleet.acting.alarms import AlarmOutcome
from tools.fleet.db.payloads import storable
from tools.fleet.db.priority import Priority, level_of, name_of
from tools.fleet.db.schema import alarms, gateways, shelves
from tools.fleet.errors import NotFound

STANDING = alarms.c.standing == sql.true()
_FAIR_SHARE = 20  # of a gateway's alarms come before the rest of any other's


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
    priority: Priority  # now, or the highest that it had if it has cleared
    acknowledged_note: str | None
    outcome: AlarmOutcome | None
    outcome_note: str | None
    outcome_by: str | None
    outcome_at: float | None


@dataclass(frozen=True)
class AlarmFilter:
    """`since` and `until` are Unix seconds, and bound the time at which it was raised."""

    site: str = ""
    priority: Priority | None = None
    outcome: AlarmOutcome | Literal["none"] | None = None
    since: float | None = None
    until: float | None = None

    @property
    def looks_back(self) -> bool:
        """Whoever asks for a date or an outcome wants the alarms that have cleared too."""
        return (self.outcome, self.since, self.until) != (None, None, None)

    def conditions(self) -> Iterator[sql.ColumnElement[bool]]:
        if self.site:
            yield gateways.c.site == storable(self.site)
        if self.priority:
            yield alarms.c.priority == level_of(self.priority)
        if self.outcome:
            yield alarms.c.outcome == (None if self.outcome == "none" else self.outcome)
        if self.since is not None:
            yield alarms.c.raised_time >= self.since
        if self.until is not None:
            yield alarms.c.raised_time < self.until


def is_shelved(now: float) -> sql.ColumnElement[bool]:
    return sql.func.coalesce(alarms.c.shelved_until_at, 0.0) > now


def alarm_list(
    connection: sql.Connection,
    now: float,
    past: bool = False,
    *,
    gateway: int | None = None,
    asset: str | None = None,
    limit: int | None = None,
    shelved: bool | None = None,
    folded: bool = False,
    only: AlarmFilter | None = None,
) -> list[Alarm]:
    """Those that wait for someone first; then by priority, and the latest first.

    With `folded`, an `abnormal` is left out while its fault is named.
    """
    attention = sql.case(
        (~alarms.c.standing, 3), (is_shelved(now), 2), (alarms.c.acknowledged_at > 0, 1), else_=0
    )
    priority = sql.case((alarms.c.standing, alarms.c.priority), else_=0)
    order = attention, priority.desc(), alarms.c.changed_at.desc(), alarms.c.id.desc()
    place = sql.func.row_number().over(partition_by=alarms.c.gateway, order_by=order)
    query = _alarms(now).where(*(only.conditions() if only else ()))
    if shelved:  # the latest of each, whether or not it stands just now
        own = query.with_only_columns(sql.func.max(alarms.c.id)).where(shelves.c.until_at > now)
        query = query.where(alarms.c.id.in_(own.group_by(*shelves.primary_key).correlate(None)))
    elif not past and not (only and only.looks_back):
        query = query.where(STANDING)
        query = query if shelved is None else query.where(~is_shelved(now))
    query = query if gateway is None else query.where(alarms.c.gateway == gateway)
    query = query if asset is None else query.where(alarms.c.asset == storable(asset))
    query = query.where(alarms.c.part_of.is_(None)) if folded else query
    query = query.order_by(~alarms.c.standing, alarms.c.standing & (place > _FAIR_SHARE), *order)
    return _fetch(connection, query.limit(limit))


def one_alarm(
    connection: sql.Connection, now: float, gateway: int, asset: str, number: int
) -> Alarm:
    own = alarms.c.id == number, alarms.c.gateway == gateway, alarms.c.asset == storable(asset)
    if not (found := _fetch(connection, _alarms(now).where(*own))):
        raise NotFound("this asset has no such alarm; it may be older than the history")
    return found[0]


def leading_alarms(
    connection: sql.Connection,
    now: float,
    among: Collection[tuple[str, str]] | None,
    by_asset: bool = False,
) -> list[Alarm]:
    """The one to look at first, on each gateway or on each asset. `among` names the gateways.

    A gateway's row calls for attention, so there one that is not acknowledged comes first. An
    asset's row gives its condition, so there the priority decides.
    """
    new, urgent = alarms.c.acknowledged_at.is_(None).desc(), alarms.c.priority.desc()
    place = sql.func.row_number().over(
        partition_by=[alarms.c.gateway, alarms.c.asset] if by_asset else alarms.c.gateway,
        order_by=[*((urgent, new) if by_asset else (new, urgent)), alarms.c.id.desc()],
    )
    query = sql.select(alarms.c.id, place.label("place"))
    query = query.where(STANDING, ~is_shelved(now), alarms.c.part_of.is_(None))
    if among is not None:
        named = sql.select(gateways.c.id).where(
            gateways.c.site.in_({site for site, _ in among}),
            gateways.c.name.in_({name for _, name in among}),
        )
        query = query.where(alarms.c.gateway.in_(named))
    ranked = query.subquery()
    firsts = sql.select(ranked.c.id).where(ranked.c.place == 1)
    return _fetch(connection, _alarms(now).where(alarms.c.id.in_(firsts)))


def with_outcome(
    connection: sql.Connection, *conditions: sql.ColumnElement[bool], limit: int
) -> list[Alarm]:
    """In the order in which they were raised."""
    query = _alarms(0.0).where(alarms.c.outcome.is_not(None), *conditions)
    return _fetch(connection, query.order_by(alarms.c.raised_time, alarms.c.id).limit(limit))


def with_their_parts(connection: sql.Connection, found: list[Alarm]) -> list[Alarm]:
    """Each spans its `abnormal` too, which is raised some steps before a fault is named."""
    wholes = sql.select(alarms.c.id).where(alarms.c.outcome.is_not(None)).correlate(None)
    ends = sql.func.min(alarms.c.raised_time), sql.func.max(alarms.c.cleared_time)
    query = sql.select(alarms.c.part_of, *ends).where(alarms.c.part_of.in_(wholes))
    spans = {number: span for number, *span in connection.execute(query.group_by(alarms.c.part_of))}
    widened = []
    for alarm in found:
        start, end = spans.get(alarm.id, (alarm.raised_time, None))
        start, end = (
            min(start, alarm.raised_time),
            alarm.cleared_time and max(alarm.cleared_time, end or 0.0),
        )
        widened.append(msgspec.structs.replace(alarm, raised_time=start, cleared_time=end))
    return widened


def _alarms(now: float) -> "sql.Select[*tuple[Any, ...]]":
    elsewhere = {
        "site": gateways.c.site,
        "gateway": gateways.c.name,
        "shelved_until_at": shelves.c.until_at,
        "shelved_by": shelves.c.user,
        "shelved_why": shelves.c.why,
    }
    names = Alarm.__struct_fields__
    query = sql.select(*(elsewhere[n] if n in elsewhere else alarms.c[n] for n in names))
    same = [shelves.c[name] == alarms.c[name] for name in ("gateway", "asset", "source", "reason")]
    query = query.join_from(alarms, gateways, gateways.c.id == alarms.c.gateway)
    return query.outerjoin(shelves, sql.and_(*same, shelves.c.until_at > now))


def _fetch(connection: sql.Connection, query: "sql.Select[*tuple[Any, ...]]") -> list[Alarm]:
    found = []
    for row in connection.execute(query):
        found.append(alarm := Alarm(*row))
        alarm.priority = name_of(row.priority)
    return found
