"""Acknowledging, closing and shelving an alarm. An `abnormal` goes with its named fault."""

from collections.abc import Sequence
from typing import Any, Literal

import msgspec
import sqlalchemy as sql

from tools.fleet.db.alarm_log import ABNORMAL, AlarmLog, Channel, Notice
from tools.fleet.db.database import Database
from tools.fleet.db.payloads import storable
from tools.fleet.db.record import Actor, note
from tools.fleet.db.schema import alarms, gateways, notices, shelves
from tools.fleet.errors import NotFound, Refusal
from tools.fleet.wording import duration

AlarmOutcome = Literal["real", "instrument", "planned", "false"]
_IDENTITY = ("gateway", "asset", "source", "reason")


def acknowledge(connection: sql.Connection, actor: Actor, number: int, remark: str = "") -> bool:
    """The first to acknowledge an alarm stays on it. Returns whether this was the first."""
    found = _with_parts(connection, number)
    first = _acknowledge(connection, actor, found, remark)
    if first or remark:
        _note(connection, actor, "acknowledge" if first else "note", found[0], _said(remark))
    return first


def unacknowledge(connection: sql.Connection, actor: Actor, number: int) -> bool:
    """Returns whether it had been acknowledged."""
    found = _with_parts(connection, number)
    if found[0].acknowledged_at is None:
        return False
    undone = dict.fromkeys(("acknowledged_by", "acknowledged_at", "acknowledged_note", "waited_s"))
    connection.execute(
        alarms.update().where(alarms.c.id.in_([member.id for member in found])), undone
    )
    _note(connection, actor, "unacknowledge", found[0])
    return True


def in_locking_order(connection: sql.Connection, numbers: Sequence[int]) -> list[int]:
    """By gateway, as `store` locks them, so that the two cannot wait for each other."""
    query = sql.select(alarms.c.id).where(alarms.c.id.in_(numbers))
    found = list(connection.scalars(query.order_by(alarms.c.gateway, alarms.c.id)))
    if unknown := set(numbers) - set(found):
        raise NotFound(f"there is no alarm {min(unknown)}, so none was changed")
    return found


def close(
    connection: sql.Connection, actor: Actor, number: int, outcome: AlarmOutcome | None, remark: str
) -> None:
    """Says what came of it, which acknowledges it too. None takes the outcome away."""
    found = _with_parts(connection, number)
    if (whole := found[0].part_of) and connection.scalar(
        sql.select(alarms.c.id).where(alarms.c.id == whole)
    ):
        found = _with_parts(connection, whole)
    said = {
        "outcome": outcome,
        "outcome_note": storable(remark),
        "outcome_by": actor.user,
        "outcome_at": actor.now,
    }
    change = alarms.update().where(alarms.c.id == found[0].id)
    connection.execute(change, said if outcome else dict.fromkeys(said))
    if outcome:
        _acknowledge(connection, actor, found, "")
        _note(connection, actor, "close", found[0], f" as {outcome}{_said(remark)}")
    else:
        _note(connection, actor, "reopen", found[0], _said(remark))


def shelve(connection: sql.Connection, actor: Actor, number: int, seconds: float, why: str) -> None:
    found, until_at = _with_parts(connection, number), actor.now + seconds
    for member in found:
        shelf = {name: getattr(member, name) for name in _IDENTITY}
        shelf |= {"until_at": until_at, "user": actor.user, "why": storable(why)}
        connection.execute(shelves.delete().where(_like(shelves, member)))
        connection.execute(shelves.insert(), shelf)
        _mark(connection, member, until_at)
        _hold_back_mail(connection, member)
    _note(connection, actor, "shelve", found[0], f" for {duration(seconds)}: {why}")


def unshelve(connection: sql.Connection, actor: Actor, number: int) -> None:
    """Its time ends now, with that of all that was shelved with it. `bring_back` does the rest."""
    alarm, *parts = _with_parts(connection, number)
    its = sql.or_(*(_like(shelves, member) for member in (alarm, *parts)))
    ends = list(connection.scalars(sql.select(shelves.c.until_at).where(its)))
    together = shelves.c.gateway == alarm.gateway, shelves.c.asset == alarm.asset
    partner = shelves.c.until_at.in_(ends) & (shelves.c.reason == ABNORMAL)
    ending = shelves.update().where(*together, its | partner, shelves.c.until_at > actor.now)
    ended = connection.execute(ending.values(until_at=actor.now).returning(shelves)).all()
    if not ended:
        raise Refusal("that alarm is not shelved")
    for shelf in ended:
        _mark(connection, shelf, actor.now)
    _note(connection, actor, "unshelve", alarm)


def bring_back(database: Database, now: float, channels: Sequence[Channel]) -> bool:
    """The alarms of one gateway whose time is up. Returns whether there were any."""
    due = shelves.c.until_at <= now
    with database.reading() as connection:
        number = connection.scalar(sql.select(shelves.c.gateway).where(due).limit(1))
    if number is None:
        return False
    with database.writing() as connection:
        gateway = _lock(connection, number)
        over = shelves.delete().where(due, shelves.c.gateway == number).returning(shelves)
        for shelf in connection.execute(over).all():
            if gateway:
                names = gateway.site, gateway.name, shelf.asset
                alarm_log = AlarmLog(connection, number, names, now, channels)
                alarm_log.bring_back((shelf.source, shelf.reason))
    return True


def _acknowledge(
    connection: sql.Connection, actor: Actor, found: Sequence[Any], remark: str
) -> bool:
    if found[0].acknowledged_at is not None:
        return False
    said = {"acknowledged_by": actor.user, "acknowledged_at": actor.now}
    for alarm in found:
        if alarm.acknowledged_at is None:
            waited_s = max(actor.now - (alarm.raised_at or alarm.raised_time), 0.0)
            change = alarms.update().where(alarms.c.id == alarm.id)
            change = change.values(waited_s=sql.func.coalesce(alarms.c.waited_s, waited_s))
            connection.execute(change.values(acknowledged_note=storable(remark) or None, **said))
    return True


def _hold_back_mail(connection: sql.Connection, alarm: Any) -> None:
    """What has not been mailed yet is dropped. The end of an alarm that was mailed still goes."""
    query = sql.select(notices).where(notices.c.channel == "mail", notices.c.holder.is_(None))
    query = query.where(notices.c.gateway == alarm.gateway, notices.c.recipient == "")
    query = query.join(alarms, alarms.c.id == notices.c.alarm).where(_like(alarms, alarm))
    waiting = connection.execute(query).all()
    told = (msgspec.json.decode(row.body, type=Notice) for row in waiting)
    unmailed = {notice.id for notice in told if notice.kind == "alarm"}
    dropped = [row.id for row in waiting if row.alarm in unmailed]
    connection.execute(notices.delete().where(notices.c.id.in_(dropped)))
    connection.execute(alarms.update().where(alarms.c.id.in_(unmailed)).values(unmailed=True))


def _said(remark: str) -> str:
    return f": {remark}" if remark else ""


def _lock(connection: sql.Connection, gateway: int) -> Any:
    """Whoever changes a gateway's alarms holds its row, as `store` does."""
    query = sql.select(gateways.c.site, gateways.c.name).where(gateways.c.id == gateway)
    return connection.execute(query.with_for_update()).first()


def _with_parts(connection: sql.Connection, number: int) -> Sequence[Any]:
    gateway = connection.scalar(sql.select(alarms.c.gateway).where(alarms.c.id == number))
    if gateway is None or not _lock(connection, gateway):
        raise NotFound("no such alarm")
    query = sql.select(alarms, gateways.c.site, gateways.c.name)
    query = query.join(gateways, gateways.c.id == alarms.c.gateway).where(gateways.c.id == gateway)
    query = query.where(sql.or_(alarms.c.id == number, alarms.c.part_of == number))
    return connection.execute(query.order_by(alarms.c.id != number)).all()


def _like(table: sql.Table, alarm: Any) -> sql.ColumnElement[bool]:
    return sql.and_(*(table.c[name] == getattr(alarm, name) for name in _IDENTITY))


def _mark(connection: sql.Connection, alarm: Any, until_at: float) -> None:
    standing = alarms.update().where(_like(alarms, alarm), alarms.c.standing)
    connection.execute(standing, {"shelved_until_at": until_at})


def _note(connection: sql.Connection, actor: Actor, action: str, alarm: Any, how: str = "") -> None:
    where = alarm.site, alarm.name, alarm.asset
    note(connection, actor, action, where, f"{alarm.source} ({alarm.reason}){how}")
