"""Forgets old history."""

import sqlalchemy as sql

from tools.fleet.db.database import Database
from tools.fleet.db.schema import alarms, assets, events, gateways, notices, shelves, summaries

_CHUNK = 5000


def forget_before(database: Database, moment: float) -> bool:
    """One short transaction of it, by the monitor's clock. Returns whether there is more to do."""
    with database.writing() as connection:
        for table in (summaries, events):
            old = sql.select(*table.primary_key).where(table.c.received_at < moment).limit(_CHUNK)
            gone = connection.execute(table.delete().where(sql.tuple_(*table.primary_key).in_(old)))
            if gone.rowcount:
                return True
        connection.execute(alarms.delete().where(~alarms.c.standing, alarms.c.changed_at < moment))
        connection.execute(notices.delete().where(notices.c.made_at < moment))
        own = summaries.c.gateway == assets.c.gateway, summaries.c.asset == assets.c.name
        alarmed = alarms.c.gateway == assets.c.gateway, alarms.c.asset == assets.c.name
        connection.execute(
            assets.delete().where(~sql.exists().where(*own), ~sql.exists().where(*alarmed))
        )
        # A gateway that was stopped on purpose has been retired. One that was lost stays in sight.
        retired = gateways.c.state == "stopped", gateways.c.heard_at < moment
        for table in (alarms, assets, shelves):
            connection.execute(
                table.delete().where(table.c.gateway.in_(sql.select(gateways.c.id).where(*retired)))
            )
        connection.execute(gateways.delete().where(*retired))
    return False
