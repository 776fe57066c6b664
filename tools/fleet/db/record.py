"""Who acknowledged, shelved or sent what, and what came of a command."""

from typing import Any, Literal, NamedTuple

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event
from tools.fleet.db import lab_log
from tools.fleet.db.payloads import storable
from tools.fleet.db.schema import actions

Outcome = Literal[
    "waiting", "sent", "accepted", "rejected", "refused", "failed", "expired", "cancelled"
]
COMMAND_EXPIRY_S = 60.0  # unless the monitor is given another
ABOUT_COMMANDS = ("command_accepted", "command_refused", "lab_result", "sample_rejected")
_UNANSWERED = ("sent", "failed", "expired")  # an answer may come even to one that was given up
_ON_RECORD = (*_UNANSWERED, "accepted", "rejected")


class Actor(NamedTuple):
    user: str
    now: float


class Action(msgspec.Struct):
    """The keys from `outcome` on are of a command, and the last three of a lab result."""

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
    answered_time: float | None
    value: float | None
    sampled_time: float | None
    fate: lab_log.Fate | None  # none until the gateway has tested it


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


def take_event(connection: sql.Connection, site: str, gateway: str, event: Event) -> None:
    """One of `ABOUT_COMMANDS`."""
    own = sql.and_(actions.c.site == site, actions.c.gateway == gateway)
    if event.kind.startswith("command_"):
        _take_answer(connection, own, event)
        return
    own &= actions.c.asset == storable(event.asset)
    if result := lab_log.result_in(event):
        _take_result(connection, own, result, event)
    elif event.kind == "sample_rejected":
        _take_rejection(connection, own, event)


def _take_answer(connection: sql.Connection, own: sql.ColumnElement[bool], event: Event) -> None:
    """A gateway that takes no ids answers in order, so its answer is to the oldest command."""
    asked = sql.select(actions.c.id).where(own, actions.c.fate.is_(None))
    accepted = event.kind == "command_accepted"
    if event.command_id:
        open_to: sql.ColumnElement[bool] = actions.c.outcome.in_(_UNANSWERED)
        if not accepted:  # a withdrawal is accepted first, and may fail at the next step
            open_to |= (actions.c.action == "withdraw") & (actions.c.outcome == "accepted")
        asked = asked.where(actions.c.command_id == storable(event.command_id), open_to)
    else:
        asked = asked.where(actions.c.command_id.is_(None), actions.c.outcome == "sent")
        asked = asked.where(actions.c.asset == storable(event.asset)) if event.asset else asked
    if number := connection.scalar(asked.order_by(actions.c.id).limit(1)):
        outcome = "accepted" if accepted else "expired" if event.cause == "expired" else "refused"
        _settle(connection, actions.c.id == number, event, outcome=outcome)


def _take_result(
    connection: sql.Connection,
    own: sql.ColumnElement[bool],
    result: lab_log.LabResult,
    event: Event,
) -> None:
    """It settles each command that gave this result, and the one that withdrew it."""
    near = sql.func.abs(actions.c.sampled_time - result.time) < lab_log.SAME_SAMPLE_S
    about = sql.and_(own, near, actions.c.outcome.in_(_ON_RECORD))
    about &= sql.func.coalesce(actions.c.answered_time, 0.0) <= event.time
    gave = sql.and_(about, actions.c.action == "lab", actions.c.value == result.value)
    if result.fate == "withdrawn":
        asked = actions.c.command_id == storable(event.command_id)
        _settle(
            connection,
            about & asked & (actions.c.action == "withdraw"),
            event,
            outcome="accepted",
            fate="withdrawn",
        )
        connection.execute(actions.update().where(gave).values(fate="withdrawn"))
    else:
        outcome = "accepted" if result.used else "rejected"
        gave &= sql.func.coalesce(actions.c.fate, "") != "withdrawn"
        _settle(connection, gave, event, outcome=outcome, fate=result.fate)


def _take_rejection(connection: sql.Connection, own: sql.ColumnElement[bool], event: Event) -> None:
    """Of some rejections, an earlier agent tells only in words, which hold the value."""
    untested = (
        actions.c.action == "lab",
        actions.c.outcome == "accepted",
        actions.c.fate.is_(None),
    )
    query = sql.select(actions.c.id, actions.c.value).where(own, *untested)
    for number, value in connection.execute(query.order_by(actions.c.id.desc()).limit(20)).all():
        if any(f"{before} {value:.6g} " in event.detail for before in ("=", "result")):
            _settle(connection, actions.c.id == number, event, outcome="rejected", fate="rejected")
            return


def _settle(
    connection: sql.Connection, chosen: sql.ColumnElement[bool], event: Event, **values: str
) -> None:
    warned = event.warning and event.warning not in event.detail
    answer = storable(f"{event.detail}; warning: {event.warning}" if warned else event.detail)
    change = actions.update().where(chosen)
    connection.execute(change.values(answer=answer, answered_time=event.time, **values))


def latest(connection: sql.Connection, limit: int, **matching: object) -> list[Action]:
    query = sql.select(*actions.c[Action.__struct_fields__]).filter_by(**matching)
    found = connection.execute(query.order_by(actions.c.id.desc()).limit(limit))
    return [Action(*row) for row in found]
