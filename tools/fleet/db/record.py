"""Who acknowledged, shelved or sent what, and what came of a command."""

from typing import Any, Literal, NamedTuple

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event
from tools.fleet.db.payloads import storable
from tools.fleet.db.schema import actions

Outcome = Literal["waiting", "sent", "accepted", "refused", "failed"]
ANSWERS = {"command_accepted": "accepted", "command_refused": "refused"}


class Actor(NamedTuple):
    user: str
    now: float


class Action(msgspec.Struct):
    """`outcome` and `answer` are of a command."""

    id: int
    made_at: float
    user: str
    action: str
    site: str
    gateway: str
    asset: str
    detail: str
    outcome: Outcome | None
    answer: str | None


def note(
    connection: sql.Connection,
    actor: Actor,
    action: str,
    where: tuple[str, str, str],
    detail: str,
    **command: Any,
) -> int:
    """`where` is the site, the gateway and the asset. Returns the entry's number."""
    row = dict(zip(("site", "gateway", "asset"), where, strict=True)) | command
    row |= {"made_at": actor.now, "user": actor.user, "action": action, "detail": storable(detail)}
    return int(connection.execute(actions.insert().returning(actions.c.id), row).scalar_one())


def take_answer(connection: sql.Connection, site: str, gateway: str, event: Event) -> None:
    """A gateway that takes no ids answers in order, so its answer is to the oldest command."""
    asked = sql.select(actions.c.id).where(actions.c.site == site, actions.c.gateway == gateway)
    if event.command_id:  # even to one that seemed to have failed
        asked = asked.where(actions.c.command_id == storable(event.command_id))
        asked = asked.where(actions.c.outcome.in_(("sent", "failed")))
    else:
        asked = asked.where(actions.c.command_id.is_(None), actions.c.outcome == "sent")
        asked = asked.where(actions.c.asset == event.asset) if event.asset else asked
    if number := connection.scalar(asked.order_by(actions.c.id).limit(1)):
        answer = {"outcome": ANSWERS[event.kind], "answer": storable(event.detail)}
        connection.execute(actions.update().where(actions.c.id == number), answer)


def latest(connection: sql.Connection, limit: int, **matching: object) -> list[Action]:
    query = sql.select(*actions.c[Action.__struct_fields__]).filter_by(**matching)
    found = connection.execute(query.order_by(actions.c.id.desc()).limit(limit))
    return [Action(*row) for row in found]
