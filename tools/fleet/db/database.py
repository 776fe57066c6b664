"""Opens the database, and hides the differences between SQLite and PostgreSQL."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sql
from sqlalchemy import Column, Table
from sqlalchemy.dialects import postgresql, sqlite

from edge_agent.common.errors import InputError
from tools.fleet.db import migration, requirements
from tools.fleet.db.schema import FORMAT_VERSION, about, metadata

Row = Mapping[str, Any]
_SETUP_LOCK = 0x706C616E
# A pooler in transaction mode hands out another server connection for each transaction, where a
# prepared statement is missing or has another's name.
_POSTGRESQL = {"prepare_threshold": None, "client_encoding": "utf8"}
# Without these, a server that vanishes in mid-statement is waited for until TCP gives up.
_TIMEOUTS = {"connect_timeout": 10, "keepalives_idle": 30, "tcp_user_timeout": 60_000}


def cause_of(error: sql.exc.SQLAlchemyError) -> str:
    """One line, with no statement, parameter or password."""
    return (str(getattr(error, "orig", None) or type(error).__name__).splitlines() or [""])[0]


def is_database_fault(error: Exception) -> bool:
    """Whether a statement failed for the database's sake, and not for that of the values in it."""
    if isinstance(error, sql.exc.DBAPIError):
        state = getattr(error.orig, "sqlstate", None)
        too_large = state == "54000"  # for an index
        exhausted = state == "2200H"  # a sequence, although it is classed with the data's errors
        return exhausted or not (too_large or isinstance(error, sql.exc.DataError))
    return isinstance(error, sql.exc.TimeoutError | sql.exc.DisconnectionError)


class Database:
    """Raises InputError if it cannot be opened, or with `to_store` if it cannot be written."""

    def __init__(self, url: str, to_store: bool = False) -> None:
        try:
            address = sql.make_url(url) if "://" in url else sql.URL.create("sqlite", database=url)
        except (sql.exc.ArgumentError, ValueError):
            raise InputError("--db: is neither a file nor a valid URL") from None
        self.shared = address.get_backend_name() in ("postgresql", "postgres")
        if self.shared:
            address = address.set(drivername="postgresql+psycopg")
        elif address.drivername != "sqlite" or address.database in (None, "", ":memory:"):
            raise InputError("--db: must be a file, sqlite:///FILE or postgresql://HOST/NAME")
        self.label = f"{address.host or ''}/{address.database}" if self.shared else address.database
        if self.shared:
            unset = {key: value for key, value in _TIMEOUTS.items() if key not in address.query}
            self._engine = sql.create_engine(
                address,
                connect_args=_POSTGRESQL | unset,
                isolation_level="READ COMMITTED",  # which the row locks are written for
                pool_pre_ping=True,
            )
        else:
            self._engine = sql.create_engine(address, connect_args={"timeout": 30})
            sql.event.listen(self._engine, "connect", _prepare_sqlite)
        try:
            with self.reading() as connection:
                requirements.check_server(connection)
            self.identity = self._set_up()
            with self.reading() as connection:
                requirements.check_rights(connection, to_store)
        except (sql.exc.SQLAlchemyError, ValueError) as error:
            self.close()
            cause = cause_of(error) if isinstance(error, sql.exc.SQLAlchemyError) else error
            raise InputError(f"--db {self.label}: {cause}") from None

    def reading(self) -> sql.Connection:
        return self._engine.connect()

    @contextmanager
    def writing(self) -> Iterator[sql.Connection]:
        with self._engine.begin() as connection:
            if not self.shared:  # else a reader that turns writer fails at once
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def insert(self, table: Table) -> postgresql.Insert | sqlite.Insert:
        """One that can say what to do on a conflict."""
        return postgresql.insert(table) if self.shared else sqlite.insert(table)

    def among(self, column: Column[Any], values: Iterable[object]) -> sql.ColumnElement[bool]:
        """As `in_`, but to PostgreSQL one array, whose statement need not be parsed anew."""
        if self.shared:
            return column == sql.any_(sql.literal(list(values), postgresql.ARRAY(column.type)))
        return column.in_(values)

    def with_keys(self, table: Table, keys: Collection[tuple[Any, ...]]) -> sql.ColumnElement[bool]:
        """As `among`, for the several columns of its primary key. There must be a key."""
        columns = list(table.primary_key)
        if not self.shared:
            return sql.tuple_(*columns).in_(keys) & columns[0].in_({key[0] for key in keys})
        arrays = (
            sql.func.unnest(sql.literal(list(values), postgresql.ARRAY(column.type)))
            for column, values in zip(columns, zip(*keys, strict=True), strict=True)
        )
        return sql.tuple_(*columns).in_(sql.select(*arrays))

    def update(self, connection: sql.Connection, table: Table, rows: Sequence[Row]) -> None:
        """Each row has the `id` of one that is there, and the same other columns."""
        changed = [name for name in rows[0] if name != "id"]
        if self.shared:
            source, arrays = _by_columns(connection, table, rows)
            newer = ", ".join(f"{name} = given.{name}" for name in changed)
            connection.exec_driver_sql(
                f"UPDATE {table.name} SET {newer} FROM {source} WHERE {table.name}.id = given.id",
                arrays,
            )
        else:
            numbered = [{name: row[name] for name in changed} | {"n": row["id"]} for row in rows]
            connection.execute(table.update().where(table.c.id == sql.bindparam("n")), numbered)

    def put(self, connection: sql.Connection, table: Table, rows: Sequence[Row]) -> None:
        """Insert the rows, in place of any that have their keys."""
        if not rows:
            return
        keys = table.primary_key.columns.keys()
        changed = [name for name in rows[0] if name not in keys]
        if self.shared:
            newer = ", ".join(f"{name} = excluded.{name}" for name in changed)
            _insert(connection, table, rows, f"({', '.join(keys)}) DO UPDATE SET {newer}")
        else:
            connection.execute(table.insert().prefix_with("OR REPLACE"), rows)

    def add_new(
        self, connection: sql.Connection, table: Table, rows: Sequence[Row]
    ) -> set[tuple[Any, ...]]:
        """Insert the rows whose keys are not taken, and return those keys."""
        if not rows:
            return set()
        if self.shared:
            keys = ", ".join(table.primary_key.columns.keys())
            added = _insert(connection, table, rows, f"DO NOTHING RETURNING {keys}")
        else:
            adding = sqlite.insert(table).on_conflict_do_nothing().returning(*table.primary_key)
            added = connection.execute(adding, rows)
        return set(map(tuple, added.all()))

    def close(self) -> None:
        self._engine.dispose()

    def _set_up(self) -> str:
        with self.writing() as connection:
            if self.shared:
                connection.execute(sql.select(sql.func.pg_advisory_xact_lock(_SETUP_LOCK)))
            tables = set(sql.inspect(connection).get_table_names())
            if about.name not in tables:
                if tables & metadata.tables.keys() or (tables and not self.shared):
                    raise ValueError("holds another program's tables; name a new database")
                metadata.create_all(connection)
                identity = os.urandom(8).hex()
                connection.execute(about.insert().values(version=FORMAT_VERSION, identity=identity))
            version, identity = connection.execute(sql.select(about)).one()
            if version < FORMAT_VERSION:
                migration.upgrade(connection, version)
        if version > FORMAT_VERSION:
            raise ValueError(f"is format version {version}, from a later release; upgrade")
        if not self.shared:
            with self.reading() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        return str(identity)


def _prepare_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA synchronous = FULL")  # what the broker is told is stored, is


def _by_columns(
    connection: sql.Connection, table: Table, rows: Sequence[Row]
) -> tuple[str, tuple[list[Any], ...]]:
    """The rows for PostgreSQL, as a table `given` made of one binary array a column.

    So a statement is short and the same for any batch. Long ones take longer to parse than to run.
    """
    names = list(rows[0])
    kinds = ", ".join(f"%b::{table.c[name].type.compile(connection.dialect)}[]" for name in names)
    arrays = tuple([row[name] for row in rows] for name in names)
    return f"unnest({kinds}) AS given ({', '.join(names)})", arrays


def _insert(
    connection: sql.Connection, table: Table, rows: Sequence[Row], on_conflict: str
) -> sql.CursorResult[Any]:
    source, arrays = _by_columns(connection, table, rows)
    adding = f"INSERT INTO {table.name} ({', '.join(rows[0])}) SELECT * FROM {source}"
    return connection.exec_driver_sql(f"{adding} ON CONFLICT {on_conflict}", arrays)
