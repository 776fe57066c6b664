"""Finds a gateway, and says what state it is in."""

from typing import Any, Literal

import sqlalchemy as sql

from tools.fleet.db.schema import gateways
from tools.fleet.errors import NotFound

GatewayState = Literal["online", "late", "lost", "stopped"]


def find_gateway(connection: sql.Connection, site: str, name: str) -> Any:
    query = sql.select(gateways).where(gateways.c.site == site, gateways.c.name == name)
    if "\0" in site + name or not (row := connection.execute(query).first()):
        raise NotFound("no such gateway")
    return row


def state_of_gateway(now: float) -> sql.ColumnElement[str]:
    silent = gateways.c.heard_at + gateways.c.patience_s < now
    return sql.case(
        (sql.and_(gateways.c.state == "online", silent), "late"), else_=gateways.c.state
    )
