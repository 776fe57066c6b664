"""Running totals, which all processes add to: those of the metrics, and of the monthly report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sql
from sqlalchemy.dialects import postgresql, sqlite

from tools.fleet.db.schema import counters


def add_to(connection: sql.Connection, table: sql.Table, rows: Sequence[Mapping[str, Any]]) -> None:
    """Adds each row's figures to those of the row with its key, or inserts it."""
    if not rows:
        return
    shared = connection.dialect.name == "postgresql"
    adding = postgresql.insert(table) if shared else sqlite.insert(table)
    sums = {c.name: c + adding.excluded[c.name] for c in table.columns if not c.primary_key}
    keys = list(table.primary_key)
    connection.execute(adding.on_conflict_do_update(index_elements=keys, set_=sums), rows)


def count(connection: sql.Connection, counts: Counter[str]) -> None:
    add_to(connection, counters, [{"name": n, "value": v} for n, v in sorted(counts.items())])


def counts(connection: sql.Connection) -> dict[str, int]:
    return {row.name: row.value for row in connection.execute(sql.select(counters))}
