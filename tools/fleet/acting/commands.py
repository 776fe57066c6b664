"""An operator's command: checked, put on record, and sent to the gateway at most once.

It waits in the database, since the process that serves the pages may have no broker. It goes out
on a connection of its own, since some brokers hang up on a publish that they deny.
"""

import math
import os
import queue
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import sqlalchemy as sql

from edge_agent.broker import (
    Acknowledged,
    Closed,
    Connected,
    Connection,
    Happening,
    UplinkError,
)
from edge_agent.site.mqtt import Broker
from edge_agent.uplink.messages import COMMAND, Status, topic_prefix
from tools.fleet.db import lookup
from tools.fleet.db.database import Database
from tools.fleet.db.lookup import state_of_gateway
from tools.fleet.db.payloads import LATEST_TIME, stored
from tools.fleet.db.record import Actor, Outcome, note
from tools.fleet.db.schema import actions, assets, gateways
from tools.fleet.errors import Invalid, NotFound, Refusal
from tools.fleet.wording import duration, utc

_LONGEST_WAIT_S, _BROKER_S = 60.0, 10.0
_T = TypeVar("_T")


class _Addressed(
    msgspec.Struct, tag_field="command", forbid_unknown_fields=True, omit_defaults=True
):
    site: str
    gateway: str
    asset: str


class Lab(_Addressed, tag="lab"):
    value: float
    sampled_at: Annotated[float, msgspec.Meta(ge=0, lt=LATEST_TIME)]


class Relearn(_Addressed, tag="relearn"):
    duration: Annotated[float, msgspec.Meta(gt=0, le=366 * 86400)] | None = None


class Revert(_Addressed, tag="revert"):
    pass


Command = Lab | Relearn | Revert


def taken_by(status: Status | None, asset: str) -> list[str]:
    """A gateway that does not describe its assets knows one command, and may have it on."""
    if status is None:
        return []
    if status.assets is None:
        return ["lab"]
    return status.assets[asset].commands if asset in status.assets else []


def submit(connection: sql.Connection, actor: Actor, command: Command) -> int:
    """Returns its number in the record."""
    row = lookup.find_gateway(connection, command.site, command.gateway)
    status = stored(row.status, Status)
    own = assets.c.gateway == row.id, assets.c.name == command.asset.replace("\0", "")
    if not connection.scalar(sql.select(assets.c.name).where(*own)):
        raise NotFound("no such asset")
    state = connection.scalar(
        sql.select(state_of_gateway(actor.now)).where(gateways.c.id == row.id)
    )
    keys = msgspec.to_builtins(command)
    name, where = keys["command"], (keys.pop("site"), keys.pop("gateway"), command.asset)
    if name not in taken_by(status, command.asset):
        raise Refusal(f"the site file of {command.asset} does not allow '{name}' from the broker")
    if isinstance(command, Lab):
        if not math.isfinite(command.value):
            raise Invalid("value must be finite")
    elif state != "online":  # the broker would hand it over days later
        raise Refusal(f"the gateway is {state}; try again when it is online")
    if status and status.assets is not None:
        keys["id"] = os.urandom(8).hex()
    return note(
        connection,
        actor,
        name,
        where,
        _in_words(command),
        command_id=keys.get("id"),
        payload=msgspec.json.encode(keys),
        outcome="waiting",
    )


def _in_words(command: Command) -> str:
    match command:
        case Lab():
            return f"{command.value:.12g}, sampled at {utc(command.sampled_at)}"
        case Relearn(duration=seconds) if seconds:
            return f"learning for {duration(seconds)}"
    return ""


def give_up_on_old(database: Database, now: float) -> bool:
    """Nobody expects a command to be obeyed long after it was given."""
    old = actions.c.outcome == "waiting", actions.c.made_at < now - _LONGEST_WAIT_S
    with database.reading() as connection:
        found = connection.execute(sql.select(actions.c.id, actions.c.answer).where(*old)).all()
    for number, cause in found:
        cause = cause or "no process with --mqtt and --commands took it"
        _move(database, number, "waiting", "failed", f"it was not sent: {cause}")
    return False


def send_next(database: Database, broker: Broker) -> bool:
    """Returns whether there may be another."""
    recent = actions.c.made_at >= time.time() - _LONGEST_WAIT_S
    waiting = sql.select(actions).where(actions.c.outcome == "waiting", recent)
    with database.reading() as connection:
        row = connection.execute(waiting.order_by(actions.c.id).limit(1)).first()
    if row is None:
        return False
    inbox: queue.SimpleQueue[Happening] = queue.SimpleQueue()
    name = f"{broker.client_id}-commands" if broker.client_id else f"pw-order-{os.urandom(7).hex()}"
    try:
        uplink = Connection(broker, Path(), name, inbox.put)
        try:
            _publish(database, uplink, inbox, row, _await(inbox, Connected).qos)
        finally:
            uplink.close(politely=True)
    except UplinkError as error:
        _move(database, row.id, "waiting", "waiting", str(error))
        return False
    return True


def _publish(
    database: Database, uplink: Connection, inbox: queue.SimpleQueue[Happening], row: Any, qos: int
) -> None:
    if not _move(database, row.id, "waiting", "sent"):  # another process has it
        return
    topic = topic_prefix(row.site, row.gateway) + COMMAND
    uplink.publish(topic, row.payload, qos=qos)
    try:
        if refusal := _await(inbox, Acknowledged).refusal:
            raise UplinkError(f"the broker denies {topic} ({refusal}); check its access list")
    except UplinkError as error:
        _move(database, row.id, "sent", "failed", str(error))


def _await(inbox: queue.SimpleQueue[Happening], kind: type[_T]) -> _T:
    with suppress(queue.Empty):
        while not isinstance(happening := inbox.get(timeout=_BROKER_S), Closed):
            if isinstance(happening, kind):
                return happening
        raise UplinkError(happening.reason)
    raise UplinkError("the broker does not answer")


def _move(
    database: Database, number: int, old: Outcome, new: Outcome, answer: str | None = None
) -> bool:
    with database.writing() as connection:
        change = actions.update().where(actions.c.id == number, actions.c.outcome == old)
        return bool(connection.execute(change.values(outcome=new, answer=answer)).rowcount)
