"""Brings a database of an earlier release up to date, in the transaction that opens it.

Later versions only add tables, columns and indexes, and fill them from what is there. The
summaries, which are nearly all of a database, are not rewritten.
"""

import logging
import time
from collections.abc import Iterator
from typing import Any

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event, Status, Summary
from tools.fleet.db import lab_log, record
from tools.fleet.db.headline import Headline, asset_columns
from tools.fleet.db.payloads import stored
from tools.fleet.db.schema import (
    FORMAT_VERSION,
    about,
    actions,
    alarms,
    assets,
    events,
    gateways,
    metadata,
    notices,
    summaries,
)
from tools.fleet.db.status_columns import status_columns

log = logging.getLogger(__name__)

_Headlines = dict[tuple[int, str], Headline]  # by gateway and asset


def upgrade(connection: sql.Connection, version: int) -> None:
    log.info("bringing the database from format version %d to %d", version, FORMAT_VERSION)
    _add_what_is_missing(connection)
    if version == 1:
        _fill_version_2(connection)
    _fill_version_3(connection)
    connection.execute(about.update().values(version=FORMAT_VERSION))


def _fill_version_2(connection: sql.Connection) -> None:
    numbers = {}
    for row in connection.execute(sql.select(gateways)).all():
        numbers[row.site, row.name] = row.id
        columns = status_columns(row.site, row.name, stored(row.status, Status))
        if row.state == "lost":
            columns["memory"] = b'{"raised": ["lost"]}'
        connection.execute(gateways.update().where(gateways.c.id == row.id), columns)
    for row in connection.execute(sql.select(notices)).all():
        body = msgspec.json.decode(row.body)
        number = numbers.get((body["site"], body["gateway"]), 0)
        connection.execute(notices.update().where(notices.c.id == row.id), {"gateway": number})
    connection.exec_driver_sql(
        """INSERT INTO actions (made_at, "user", action, site, gateway, asset, detail)
        SELECT acknowledged_at, acknowledged_by, 'acknowledge', site, name, asset,
            source || ' (' || reason || ')'
        FROM alarms JOIN gateways ON gateways.id = alarms.gateway
        WHERE acknowledged_at IS NOT NULL ORDER BY acknowledged_at"""
    )
    connection.exec_driver_sql(
        """UPDATE alarms SET part_of = (
            SELECT max(named.id) FROM alarms AS named
            WHERE named.gateway = alarms.gateway AND named.asset = alarms.asset AND named.standing
                AND named.reason IN ('fault', 'one_of', 'unknown_fault')
        ) WHERE standing AND reason = 'abnormal'"""
    )


def _fill_version_3(connection: sql.Connection) -> None:
    now = time.time()
    connection.execute(gateways.update().values(watched_since_at=now))
    # When an alarm reached the monitor was not kept, so the wait counts from when it was raised.
    waited_s = alarms.c.acknowledged_at - alarms.c.raised_time
    connection.execute(alarms.update().where(waited_s >= 0).values(waited_s=waited_s))
    for row in connection.execute(sql.select(notices.c.id, notices.c.body)).all():
        alarm = msgspec.json.decode(row.body)["id"]
        connection.execute(notices.update().where(notices.c.id == row.id), {"alarm": alarm})
    for row in connection.execute(sql.select(actions).where(actions.c.payload.is_not(None))).all():
        keys = msgspec.json.decode(row.payload)
        added = {"value": keys.get("value"), "sampled_time": keys.get("sampled_at")}
        added["expires_at"] = row.made_at + record.COMMAND_EXPIRY_S
        connection.execute(actions.update().where(actions.c.id == row.id), added)
    _fill_assets(connection, _replay_events(connection))


def _replay_events(connection: sql.Connection) -> _Headlines:
    """Lists the lab results, gives the record their outcomes, and counts the relearns."""
    headlines: _Headlines = {}
    for row, event in _events_holding(connection, b"lab_result", b"relearn"):
        headlines.setdefault((row.gateway, row.asset), Headline()).take_event(event)
        if result := lab_log.result_in(event):
            lab_log.keep(connection, (row.gateway, row.asset), result, event.time, row.received_at)
            record.take_event(connection, row.site, row.name, event)
    return headlines


def _events_holding(connection: sql.Connection, *words: bytes) -> Iterator[tuple[Any, Event]]:
    """A word is the same bytes in either encoding, so the database can pass over the rest."""
    sqlite = connection.dialect.name == "sqlite"
    find = sql.func.instr if sqlite else sql.func.pg_catalog.position
    holding = (find(events.c.payload, sql.literal(word, sql.LargeBinary)) > 0 for word in words)
    query = sql.select(events, *gateways.c["site", "name"]).where(sql.or_(*holding))
    query = query.join(gateways, gateways.c.id == events.c.gateway).order_by(events.c.time)
    for row in connection.execute(query).all():
        if event := stored(row.payload, Event):
            yield row, event


def _fill_assets(connection: sql.Connection, headlines: _Headlines) -> None:
    described = {}
    for number, payload in connection.execute(sql.select(gateways.c.id, gateways.c.status)):
        if status := stored(payload, Status):
            described[number] = status.assets or {}
    latest = sql.select(summaries.c.payload).where(
        summaries.c.gateway == assets.c.gateway,
        summaries.c.asset == assets.c.name,
        summaries.c.time == assets.c.time,
    )
    changes = []
    query = sql.select(assets, latest.limit(1).scalar_subquery().label("summary"))
    for row in connection.execute(query).all():
        headline = headlines.get((row.gateway, row.name), Headline())
        if info := described.get(row.gateway, {}).get(row.name):
            headline.take_info(info)
        if summary := stored(row.summary, Summary):
            headline.take_summary(summary)
        state = msgspec.json.decode(row.present) | {"headline": headline}
        columns = asset_columns(row.name, headline, row.time, state.get("interval", 60.0))
        key = {"of_gateway": row.gateway, "of_name": row.name}
        changes.append(key | columns | {"present": msgspec.json.encode(state)})
    if changes:
        own = assets.c.gateway == sql.bindparam("of_gateway")
        named = assets.c.name == sql.bindparam("of_name")
        connection.execute(assets.update().where(own, named), changes)


def _add_what_is_missing(connection: sql.Connection) -> None:
    metadata.create_all(connection)
    found = sql.inspect(connection)
    for table in metadata.tables.values():
        present = {column["name"] for column in found.get_columns(table.name)}
        for column in table.columns:
            if column.name not in present:
                declared = sql.schema.CreateColumn(column).compile(connection)
                connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {declared}")
        for index in table.indexes:
            index.create(connection, checkfirst=True)
