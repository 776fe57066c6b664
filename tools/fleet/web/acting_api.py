"""The routes that change something. `access.guard` keeps viewers from them."""

import time
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Depends, Path, Request, Response

from tools.fleet.acting import alarms, commands
from tools.fleet.db import record
from tools.fleet.db.database import Database
from tools.fleet.errors import Forbidden, Invalid
from tools.fleet.web.api import as_json, schema_of
from tools.fleet.workers import Work

_MOST_BYTES = 8192


class Shelving(msgspec.Struct, forbid_unknown_fields=True):
    seconds: Annotated[float, msgspec.Meta(ge=1, le=90 * 86400)]
    reason: Annotated[str, msgspec.Meta(pattern=r"\S", max_length=300)]


_Remark = Annotated[str, msgspec.Meta(max_length=400)]


class Acknowledging(msgspec.Struct):
    note: _Remark | None = None


class Several(msgspec.Struct, forbid_unknown_fields=True):
    ids: Annotated[list[Annotated[int, msgspec.Meta(ge=0, le=2**53)]], msgspec.Meta(max_length=500)]
    note: _Remark = ""


class Changed(msgspec.Struct):
    ids: list[int]  # of those that were not so already


class Closing(msgspec.Struct, forbid_unknown_fields=True):
    outcome: alarms.AlarmOutcome | None
    note: _Remark | None = None


def _actor(request: Request) -> record.Actor:
    return record.Actor(request.state.user, time.time())


def _body(kind: Any) -> Callable[[Request], Awaitable[Any]]:
    async def read(request: Request) -> Any:
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > _MOST_BYTES:
                raise Invalid(f"the body is over {_MOST_BYTES} bytes")
        try:
            return msgspec.json.decode(body.strip() or b"null", type=kind)
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            raise Invalid(f"the body cannot be used: {error}") from None

    return read


Number = Annotated[int, Path(ge=0, le=2**53)]
Actor = Annotated[record.Actor, Depends(_actor)]


def acting_api(database: Database, work: Work) -> APIRouter:
    router = APIRouter()

    @router.post(
        "/api/alarms/{number}/acknowledge",
        status_code=204,
        openapi_extra={"requestBody": schema_of(Acknowledging)},
    )
    def acknowledge(
        number: Number, actor: Actor, asked: Annotated[Any, Depends(_body(Acknowledging | None))]
    ) -> None:
        """The first to acknowledge an alarm stays on record."""
        with database.writing() as connection:
            alarms.acknowledge(connection, actor, number, ((asked and asked.note) or "").strip())

    @router.post("/api/alarms/{number}/unacknowledge", status_code=204)
    def unacknowledge(number: Number, actor: Actor) -> None:
        """Make it new again."""
        with database.writing() as connection:
            alarms.unacknowledge(connection, actor, number)

    several: dict[str, Any] = {
        "responses": {200: schema_of(Changed)},
        "openapi_extra": {"requestBody": schema_of(Several)},
    }

    @router.post("/api/alarms/acknowledge", **several)
    def acknowledge_several(
        actor: Actor, asked: Annotated[Several, Depends(_body(Several))]
    ) -> Response:
        """All of them, or none."""
        with database.writing() as connection:
            numbers, remark = alarms.in_locking_order(connection, asked.ids), asked.note.strip()
            changed = [n for n in numbers if alarms.acknowledge(connection, actor, n, remark)]
        return as_json(Changed(changed))

    @router.post("/api/alarms/unacknowledge", **several)
    def unacknowledge_several(
        actor: Actor, asked: Annotated[Several, Depends(_body(Several))]
    ) -> Response:
        """All of them, or none."""
        with database.writing() as connection:
            numbers = alarms.in_locking_order(connection, asked.ids)
            changed = [n for n in numbers if alarms.unacknowledge(connection, actor, n)]
        return as_json(Changed(changed))

    @router.post(
        "/api/alarms/{number}/outcome",
        status_code=204,
        openapi_extra={"requestBody": schema_of(Closing)},
    )
    def outcome(
        number: Number, actor: Actor, asked: Annotated[Closing, Depends(_body(Closing))]
    ) -> None:
        """What came of it. A later outcome replaces this one, and null takes it away."""
        with database.writing() as connection:
            alarms.close(connection, actor, number, asked.outcome, (asked.note or "").strip())

    @router.post(
        "/api/alarms/{number}/shelve",
        status_code=204,
        openapi_extra={"requestBody": schema_of(Shelving)},
    )
    def shelve(
        number: Number, actor: Actor, asked: Annotated[Shelving, Depends(_body(Shelving))]
    ) -> None:
        """Until the time is up, it is not counted or passed on, however often it is raised."""
        with database.writing() as connection:
            alarms.shelve(connection, actor, number, asked.seconds, asked.reason.strip())

    @router.post("/api/alarms/{number}/unshelve", status_code=204)
    def unshelve(number: Number, actor: Actor) -> None:
        """Bring it back before its time."""
        with database.writing() as connection:
            alarms.unshelve(connection, actor, number)

    @router.post("/api/commands/{number}/cancel", status_code=204)
    def cancel(number: Number, actor: Actor) -> None:
        """One that has not been sent yet. The number is that of its entry in the record."""
        with database.writing() as connection:
            commands.cancel(connection, actor, number)

    @router.post(
        "/api/commands",
        status_code=202,
        responses={202: schema_of(record.Action)},
        openapi_extra={"requestBody": schema_of(commands.Command)},
    )
    def command(actor: Actor, asked: Annotated[Any, Depends(_body(commands.Command))]) -> Response:
        """Send a command to an asset. Its answer appears in `/api/record`."""
        if not work.commands:
            raise Forbidden("the monitor sends commands only if it is started with --commands")
        with database.writing() as connection:
            number = commands.submit(connection, actor, asked, work.command_expiry_s)
            return as_json(record.latest(connection, 1, id=number)[0], 202)

    return router
