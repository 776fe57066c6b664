"""The monitor's store and views, called in this process at a chosen time."""

import json

import sqlalchemy as sql

from tools.fleet.db import lookup, schema
from tools.fleet.ingest.incoming import parse
from tools.fleet.ingest.store import store
from tools.fleet.web import views
from tools.fleet.web.alarm_list import alarm_list

NOW = 1e9


def put(database, *messages, now=NOW, retained=False, reader="", channels=("webhook",)):
    store(database, [parse(*message, retained) for message in messages], now, channels, reader)


def read(database, view, *arguments, **keywords):
    with database.reading() as connection:
        return view(connection, *arguments, **keywords)


def detail(database, now=NOW, who="s/g"):
    return read(database, views.detail, now, read(database, lookup.find_gateway, *who.split("/")))


def standing(database, now=NOW):
    return sorted(alarm.source for alarm in detail(database, now).alarms)


def spells(database):
    found = read(database, alarm_list, NOW, True)
    return sorted(
        (a.source, a.raised_time / 60, a.cleared_time and a.cleared_time / 60) for a in found
    )


def told(database):
    """What waits for the webhook: +SOURCE for an alarm, and -SOURCE for its end."""
    with database.reading() as connection:
        query = sql.select(schema.notices.c.body).order_by(schema.notices.c.id)
        bodies = map(json.loads, connection.scalars(query))
        return [f"{'+' if body['kind'] == 'alarm' else '-'}{body['source']}" for body in bodies]
