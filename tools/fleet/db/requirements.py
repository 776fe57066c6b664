"""What the monitor needs of a database, checked at the start. Each check raises ValueError."""

import logging
import sqlite3

import sqlalchemy as sql

from tools.fleet.db.schema import about, counters, metadata

log = logging.getLogger(__name__)

_OLDEST_SQLITE = (3, 35)  # for RETURNING
_OLDEST_POSTGRESQL = (10,)  # for psycopg
_ENCODINGS = ("UTF8", "SQL_ASCII")  # the second stores any bytes as they come


def check_server(connection: sql.Connection) -> None:
    if connection.dialect.name == "sqlite":
        if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
            raise ValueError(
                f"this Python has SQLite {sqlite3.sqlite_version}, and 3.35 or later is needed; "
                "use another Python, or PostgreSQL"
            )
        return
    if (connection.dialect.server_version_info or ()) < _OLDEST_POSTGRESQL:
        version = _setting(connection, "server_version")
        raise ValueError(f"is PostgreSQL {version}, and 10 or later is needed")
    if (encoding := _setting(connection, "server_encoding")) not in _ENCODINGS:
        raise ValueError(
            f"has the encoding {encoding}, which cannot hold every name; make one with "
            "'createdb -E UTF8 -T template0', and move any history there with pg_dump"
        )


def check_rights(connection: sql.Connection, to_store: bool) -> None:
    """A process that only serves pages may use a standby, or a role that only reads."""
    if connection.dialect.name == "sqlite":
        if to_store:
            connection.execute(counters.delete().where(sql.false()))
        return
    if to_store and _setting(connection, "transaction_read_only") == "on":
        raise ValueError("is read-only, as a standby is; storing needs the primary")
    for table in metadata.tables.values():
        writes = to_store and table is not about
        for right in ("SELECT", "INSERT", "UPDATE", "DELETE") if writes else ("SELECT",):
            if not connection.scalar(sql.select(sql.func.has_table_privilege(table.name, right))):
                raise ValueError(f"the user lacks {right} on the table {table.name}; grant it")
        if writes and "id" in table.c:
            sequence = f"{table.name}_id_seq"
            granted = sql.func.has_sequence_privilege(sequence, "USAGE, UPDATE")
            if not connection.scalar(sql.select(granted)):
                raise ValueError(f"the user lacks USAGE on the sequence {sequence}; grant it")
    for name in ("synchronous_commit", "fsync"):
        if to_store and _setting(connection, name) == "off":
            log.warning("PostgreSQL has %s = off, so its crash can lose stored messages", name)


def _setting(connection: sql.Connection, name: str) -> str:
    return str(connection.scalar(sql.select(sql.func.current_setting(name))))
