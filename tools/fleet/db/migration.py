"""Brings a database of an earlier release up to date, in the transaction that opens it.

Version 2 only adds tables, columns and indexes. It does not touch the summaries, which are nearly
all of a database, so it takes seconds however long the history is.
"""

import logging

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Status
from tools.fleet.db.payloads import stored
from tools.fleet.db.status_columns import status_columns

log = logging.getLogger(__name__)


def from_version_1(connection: sql.Connection, metadata: sql.MetaData) -> None:
    log.info("bringing the database from format version 1 to 2")
    _add_what_is_missing(connection, metadata)
    gateways, notices = metadata.tables["gateways"], metadata.tables["notices"]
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
    connection.exec_driver_sql("UPDATE plantwatch SET version = 2")


def _add_what_is_missing(connection: sql.Connection, metadata: sql.MetaData) -> None:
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
