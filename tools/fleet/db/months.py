"""Calendar months in UTC, named as 2026-03, and each gateway's time out of touch in them."""

from datetime import UTC, datetime

import sqlalchemy as sql

from tools.fleet.db.counters import add_to
from tools.fleet.db.schema import downtime


def month_of(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m")


def span_of_month(month: str) -> tuple[float, float]:
    """Its first moment, and that of the next."""
    year, number = map(int, month.split("-"))
    following = datetime(year + number // 12, number % 12 + 1, 1, tzinfo=UTC)
    return datetime(year, number, 1, tzinfo=UTC).timestamp(), following.timestamp()


def add_outage(connection: sql.Connection, gateway: int, start_at: float, end_at: float) -> None:
    rows = []
    while start_at < end_at:
        month = month_of(start_at)
        until_at = min(span_of_month(month)[1], end_at)
        seconds, start_at = until_at - start_at, max(until_at, start_at + 1e-3)
        rows.append({"month": month, "gateway": gateway, "outages": 1, "seconds": seconds})
    add_to(connection, downtime, rows)
