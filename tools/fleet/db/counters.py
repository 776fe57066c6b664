"""Running totals for the metrics, which all processes add to."""

from collections import Counter

import sqlalchemy as sql

from tools.fleet.db.database import Database
from tools.fleet.db.schema import counters


def count(database: Database, connection: sql.Connection, counts: Counter[str]) -> None:
    if counts:
        adding = database.insert(counters)
        total = {"value": counters.c.value + adding.excluded.value}
        rows = [{"name": name, "value": value} for name, value in sorted(counts.items())]
        connection.execute(adding.on_conflict_do_update(index_elements=["name"], set_=total), rows)


def counts(connection: sql.Connection) -> dict[str, int]:
    return {name: value for name, value in connection.execute(sql.select(counters))}  # noqa: C416
