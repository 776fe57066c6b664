"""Finds a gateway, and says what state it is in and what time it is there."""

from typing import Any, Literal

import sqlalchemy as sql

from tools.fleet.db.schema import gateways
from tools.fleet.errors import NotFound

GatewayState = Literal["online", "late", "lost", "stopped"]
RETIRED = "retired"  # it is in no list, and its row stays for the reports of past months
IN_SERVICE = gateways.c.state != RETIRED


def find_gateway(connection: sql.Connection, site: str, name: str) -> Any:
    query = sql.select(gateways).where(gateways.c.site == site, gateways.c.name == name, IN_SERVICE)
    if "\0" in site + name or not (row := connection.execute(query).first()):
        raise NotFound("no such gateway")
    return row


def state_of_gateway(now: float) -> sql.ColumnElement[str]:
    silent = gateways.c.heard_at + gateways.c.patience_s < now
    return sql.case(
        (sql.and_(gateways.c.state == "online", silent), "late"), else_=gateways.c.state
    )


def gateway_time(row: Any, now: float) -> float:
    """What its clock reads now, going by its latest status."""
    if row.status_time is None:
        return now
    return float(row.status_time + (now - row.status_at) * (row.clock_rate or 1.0))
