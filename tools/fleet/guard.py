"""Who may see the pages. With no users, they are for this machine alone."""

import base64
import hmac
import ipaddress
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse

from edge_agent.common.errors import InputError
from edge_agent.common.text import marked_encoding

_SHORTEST_PASSWORD, _MOST_BYTES = 12, 2**20
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache, private",
}


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def read_users(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        data, users = file.read(_MOST_BYTES + 1), {}
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path}: is over the limit of 1 MiB")
    try:
        lines = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8") from None
    for number, line in enumerate(lines.splitlines(), 1):
        name, _, password = line.strip().partition(":")
        if name.startswith("#") or not line.strip():
            continue
        if (
            not name
            or not name.isprintable()
            or name in users
            or len(password) < _SHORTEST_PASSWORD
        ):
            raise InputError(
                f"{path}: line {number} must be NAME:PASSWORD, with a name of its own and a "
                f"password of {_SHORTEST_PASSWORD} characters or more"
            )
        users[name] = password
    if not users:
        raise InputError(f"{path}: names no user")
    return users


def _user(header: str, users: Mapping[str, str]) -> str | None:
    scheme, _, encoded = header.partition(" ")
    try:
        name, _, password = base64.b64decode(encoded).decode().partition(":")
    except ValueError:
        return None
    right = hmac.compare_digest(password.encode(), users.get(name, "").encode())
    return name if right and name in users and scheme.lower() == "basic" else None


def guard(
    users: Mapping[str, str],
) -> Callable[[Request, Callable[[Request], Awaitable[Response]]], Awaitable[Response]]:
    async def guarded(
        request: Request, handle: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        headers = request.headers
        request.state.user = _user(headers.get("authorization", ""), users) if users else "local"
        if not request.state.user:
            ask = {"WWW-Authenticate": 'Basic realm="plantwatch", charset="UTF-8"'}
            return PlainTextResponse("a user and a password are needed", 401, ask)
        # Another site can point its own name at this machine, or make the browser post here.
        if not users and not is_loopback(request.url.hostname or ""):
            return PlainTextResponse("with no --users, the address must be a loopback one", 403)
        origin = headers.get("origin")
        if request.method != "GET" and origin and origin.partition("://")[2] != headers.get("host"):
            return PlainTextResponse("the request came from another site", 403)
        response = await handle(request)
        response.headers.update(_HEADERS)
        return response

    return guarded
