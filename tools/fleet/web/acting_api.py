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

_MOST_BYTES = 8192


class Shelving(msgspec.Struct, forbid_unknown_fields=True):
    seconds: Annotated[float, msgspec.Meta(ge=1, le=90 * 86400)]
    reason: Annotated[str, msgspec.Meta(pattern=r"\S", max_length=300)]


def _actor(request: Request) -> record.Actor:
    return record.Actor(request.state.user, time.time())


def _body(kind: Any) -> Callable[[Request], Awaitable[Any]]:
    async def read(request: Request) -> Any:
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > _MOST_BYTES:
                raise Invalid(f"the body is over {_MOST_BYTES} bytes")
        try:
            return msgspec.json.decode(body, type=kind)
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            raise Invalid(f"the body cannot be used: {error}") from None

    return read


Number = Annotated[int, Path(ge=0, le=2**53)]
Actor = Annotated[record.Actor, Depends(_actor)]


def acting_api(database: Database, commands_on: bool) -> APIRouter:
    router = APIRouter()

    @router.post("/api/alarms/{number}/acknowledge", status_code=204)
    def acknowledge(number: Number, actor: Actor) -> None:
        """The first to acknowledge an alarm stays on record."""
        with database.writing() as connection:
            alarms.acknowledge(connection, actor, number)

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

    @router.post(
        "/api/commands",
        status_code=202,
        responses={202: schema_of(record.Action)},
        openapi_extra={"requestBody": schema_of(commands.Command)},
    )
    def command(actor: Actor, asked: Annotated[Any, Depends(_body(commands.Command))]) -> Response:
        """Send a command to an asset. Its answer appears in `/api/record`."""
        if not commands_on:
            raise Forbidden("the monitor sends commands only if it is started with --commands")
        with database.writing() as connection:
            number = commands.submit(connection, actor, asked)
            return as_json(record.latest(connection, 1, id=number)[0], 202)

    return router
