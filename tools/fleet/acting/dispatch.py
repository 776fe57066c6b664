"""Sends each waiting command at most once, and sees that none is obeyed late.

A command waits in the database until its gateway is online, since the process that serves the
pages may have no broker. It goes out on a connection of its own, since some brokers hang up on a
publish that they deny. An agent that knows `expires` is told by when to obey. Any other is sent the
command at QoS 0, which a broker hands over at once or drops.
"""

import math
import os
import queue
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import sqlalchemy as sql

from edge_agent.broker import (
    Acknowledged,
    Closed,
    Connected,
    Connection,
    Happening,
    Received,
    UplinkError,
)
from edge_agent.site.mqtt import Broker
from edge_agent.uplink.messages import COMMAND, Status, topic_prefix
from tools.fleet.acting.commands import knows
from tools.fleet.db import lookup
from tools.fleet.db.database import Database
from tools.fleet.db.payloads import stored
from tools.fleet.db.record import COMMAND_EXPIRY_S, Outcome
from tools.fleet.db.schema import actions, gateways

_BROKER_S, _ECHO_S = 10.0, 5.0
_NO_ANSWER = "no answer came in time"
_IF_OBEYED = "; if it was obeyed just before the link was cut, the answer will still appear here"
_T = TypeVar("_T")


def expire(database: Database, now: float) -> bool:
    """Ends the wait for those that were not sent, or not answered, in time."""
    unsent = (actions.c.outcome == "waiting") & (actions.c.expires_at < now)
    unanswered = (actions.c.outcome == "sent") & (actions.c.expires_at < now)
    with database.reading() as connection:
        found = connection.execute(sql.select(actions).where(unsent | unanswered)).all()
    for row in found:
        if row.outcome == "sent":
            answer = _NO_ANSWER + _IF_OBEYED if row.command_id else _NO_ANSWER
            _move(database, row.id, "sent", "expired", answer=answer)
        else:
            cause = row.answer or "the gateway was away, or no process has --mqtt and --commands"
            _move(database, row.id, "waiting", "failed", answer=f"it was not sent: {cause}")
    return False


def send_next(database: Database, broker: Broker, expiry_s: float = COMMAND_EXPIRY_S) -> bool:
    """Returns whether there may be another."""
    now = time.time()
    its = sql.and_(gateways.c.site == actions.c.site, gateways.c.name == actions.c.gateway)
    clock = gateways.c["status", "status_time", "status_at", "clock_rate"]
    waiting = sql.select(actions, *clock).join(gateways, its)
    waiting = waiting.where(actions.c.outcome == "waiting", actions.c.expires_at > now)
    waiting = waiting.where(lookup.state_of_gateway(now) == "online")
    with database.reading() as connection:
        row = connection.execute(waiting.order_by(actions.c.id).limit(1)).first()
    if row is None:
        return False
    inbox: queue.SimpleQueue[Happening] = queue.SimpleQueue()
    name = f"{broker.client_id}-commands" if broker.client_id else f"pw-order-{os.urandom(7).hex()}"
    try:
        uplink = Connection(broker, Path(), name, inbox.put)
        try:
            qos = _await(inbox, Connected).qos
            _publish(database, uplink, inbox, row, qos, min(row.expires_at, time.time() + expiry_s))
        finally:
            uplink.close(politely=True)
    except UplinkError as error:
        _move(database, row.id, "waiting", "waiting", answer=str(error))
        return False
    return True


def _publish(
    database: Database,
    uplink: Connection,
    inbox: queue.SimpleQueue[Happening],
    row: Any,
    qos: int,
    expires_at: float,
) -> None:
    keys, topic = msgspec.json.decode(row.payload), topic_prefix(row.site, row.gateway) + COMMAND
    if knows(stored(row.status, Status), "expires"):
        keys["expires"] = round(lookup.gateway_time(row, expires_at), 3)
    else:
        qos = 0
    if not qos:
        uplink.subscribe(topic)
        _await(inbox, Acknowledged)
    if not _move(database, row.id, "waiting", "sent", answer=None, expires_at=expires_at):
        return  # it was cancelled, or another process has it
    payload, left_s = msgspec.json.encode(keys), max(math.ceil(expires_at - time.time()), 1)
    uplink.publish(topic, payload, qos=qos, expiry_s=left_s)
    try:
        if refusal := _await(inbox, Acknowledged).refusal if qos else _unheard(inbox, payload):
            raise UplinkError(f"the broker denies {topic} ({refusal}); check its access list")
    except UplinkError as error:
        _move(database, row.id, "sent", "failed", answer=str(error))


def _unheard(inbox: queue.SimpleQueue[Happening], payload: bytes) -> str | None:
    """At QoS 0 a broker denies in silence, so we listen for the command ourselves."""
    with suppress(queue.Empty):
        while not isinstance(happening := inbox.get(timeout=_ECHO_S), Closed):
            if isinstance(happening, Received) and happening.payload == payload:
                return None
    return "it was not passed on"


def _await(inbox: queue.SimpleQueue[Happening], kind: type[_T]) -> _T:
    with suppress(queue.Empty):
        while not isinstance(happening := inbox.get(timeout=_BROKER_S), Closed):
            if isinstance(happening, kind):
                return happening
        raise UplinkError(happening.reason)
    raise UplinkError("the broker does not answer")


def _move(database: Database, number: int, old: Outcome, new: Outcome, **values: object) -> bool:
    with database.writing() as connection:
        change = actions.update().where(actions.c.id == number, actions.c.outcome == old)
        return bool(connection.execute(change.values(outcome=new, **values)).rowcount)
