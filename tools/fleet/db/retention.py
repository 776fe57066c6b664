"""Forgets old history, and keeps what the monthly report needs of it."""

import sqlalchemy as sql

from tools.fleet.db.counters import add_to
from tools.fleet.db.database import Database
from tools.fleet.db.lookup import RETIRED
from tools.fleet.db.months import month_of
from tools.fleet.db.schema import (
    alarm_totals,
    alarms,
    assets,
    events,
    gateways,
    lab_results,
    notices,
    shelves,
    summaries,
)

_CHUNK = 5000


def forget_before(database: Database, moment: float) -> bool:
    """One short transaction of it, by the monitor's clock. Returns whether there is more to do."""
    with database.writing() as connection:
        for table in (summaries, events, lab_results):
            old = sql.select(*table.primary_key).where(table.c.received_at < moment).limit(_CHUNK)
            gone = connection.execute(table.delete().where(sql.tuple_(*table.primary_key).in_(old)))
            if gone.rowcount:
                return True
        _retire(connection, moment)
        if _forget_alarms(connection, moment):
            return True
        connection.execute(notices.delete().where(notices.c.made_at < moment))
        own = summaries.c.gateway == assets.c.gateway, summaries.c.asset == assets.c.name
        alarmed = alarms.c.gateway == assets.c.gateway, alarms.c.asset == assets.c.name
        in_alarm = sql.exists().where(*alarmed, alarms.c.standing | (alarms.c.changed_at >= moment))
        connection.execute(assets.delete().where(~sql.exists().where(*own), ~in_alarm))
    return False


def _retire(connection: sql.Connection, moment: float) -> None:
    """A gateway that was stopped on purpose has been retired. One that was lost stays in sight."""
    stopped = gateways.c.state == "stopped", gateways.c.heard_at < moment
    retired = sql.select(gateways.c.id).where(*stopped)
    last = sql.select(gateways.c.status_time).where(gateways.c.id == alarms.c.gateway)
    ending = alarms.update().where(alarms.c.gateway.in_(retired), alarms.c.standing)
    ended = sql.func.coalesce(last.scalar_subquery(), alarms.c.raised_time)
    connection.execute(ending.values(standing=False, cleared_time=ended))
    for table in (assets, shelves):
        connection.execute(table.delete().where(table.c.gateway.in_(retired)))
    forgotten = dict.fromkeys(("status", "status_time", "status_at", "streams", "memory"))
    connection.execute(gateways.update().where(*stopped).values(state=RETIRED, **forgotten))


def _forget_alarms(connection: sql.Connection, moment: float) -> bool:
    """Those with no outcome go into the totals of their month. Returns whether there were any."""
    old = ~alarms.c.standing, alarms.c.changed_at < moment, alarms.c.outcome.is_(None)
    some = sql.select(alarms.c.id).where(*old).limit(_CHUNK)
    gone = connection.execute(alarms.delete().where(alarms.c.id.in_(some)).returning(alarms)).all()
    totals: dict[tuple[str, int, str, int], dict[str, float]] = {}
    for alarm in gone:
        if alarm.part_of is None:
            key = month_of(alarm.raised_time), alarm.gateway, alarm.asset, alarm.peak_priority
            total = totals.setdefault(key, {"alarms": 0, "acknowledged": 0, "waited_s": 0.0})
            total["alarms"] += 1
            total["acknowledged"] += alarm.waited_s is not None
            total["waited_s"] += alarm.waited_s or 0.0
    names = alarm_totals.primary_key.columns.keys()
    rows = [dict(zip(names, key, strict=True)) | totals[key] for key in sorted(totals)]
    add_to(connection, alarm_totals, rows)
    return bool(gone)
