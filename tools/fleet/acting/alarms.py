"""Acknowledging an alarm, and shelving it for a time. An `abnormal` goes with its named fault."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sql

from tools.fleet.db.alarm_log import AlarmLog, Channel
from tools.fleet.db.database import Database
from tools.fleet.db.payloads import storable
from tools.fleet.db.record import Actor, note
from tools.fleet.db.schema import alarms, gateways, shelves
from tools.fleet.errors import NotFound, Refusal
from tools.fleet.wording import duration

_IDENTITY = ("gateway", "asset", "source", "reason")


def acknowledge(connection: sql.Connection, actor: Actor, number: int) -> None:
    """The first to acknowledge an alarm stays on it."""
    alarm, *parts = _with_parts(connection, number)
    if alarm.acknowledged_at is None:
        waiting = alarms.c.id.in_([each.id for each in (alarm, *parts)])
        change = alarms.update().where(waiting, alarms.c.acknowledged_at.is_(None))
        connection.execute(change, {"acknowledged_by": actor.user, "acknowledged_at": actor.now})
        _note(connection, actor, "acknowledge", alarm)


def shelve(connection: sql.Connection, actor: Actor, number: int, seconds: float, why: str) -> None:
    found, until_at = _with_parts(connection, number), actor.now + seconds
    for each in found:
        shelf = {name: getattr(each, name) for name in _IDENTITY}
        shelf |= {"until_at": until_at, "user": actor.user, "why": storable(why)}
        connection.execute(shelves.delete().where(_like(shelves, each)))
        connection.execute(shelves.insert(), shelf)
        _mark(connection, each, until_at)
    _note(connection, actor, "shelve", found[0], f" for {duration(seconds)}: {why}")


def unshelve(connection: sql.Connection, actor: Actor, number: int) -> None:
    """Its time ends now, and `bring_back` does the rest."""
    found, ended = _with_parts(connection, number), 0
    for each in found:
        shelf = shelves.update().where(_like(shelves, each), shelves.c.until_at > actor.now)
        if connection.execute(shelf, {"until_at": actor.now}).rowcount:
            _mark(connection, each, actor.now)
            ended += 1
    if not ended:
        raise Refusal("that alarm is not shelved")
    _note(connection, actor, "unshelve", found[0])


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
