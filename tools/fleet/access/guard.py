"""Stands before every route. With no users, the pages are for this machine alone."""

import asyncio
import base64
import hmac
import ipaddress
import logging
import math
import os
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse

from edge_agent.common.errors import InputError
from tools.fleet.access.rate_limit import RateLimiter
from tools.fleet.access.users import NOBODY, OPERATOR, User, read_users

log = logging.getLogger(__name__)

_LONGEST_NAME = 200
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


class RateLimited(Exception):
    def __init__(self, wait_s: float) -> None:
        self.wait_s = math.ceil(wait_s)


class Logins:
    """Checks passwords against a file of users, which it reads again when it changes."""

    def __init__(self, path: Path) -> None:
        self._path, self._limiter = path, RateLimiter()
        self._one_at_a_time = asyncio.Lock()  # a hash takes 32 MiB, and guesses must not race
        # A browser sends the password with every request, so the right one is hashed only once.
        self._key, self._proven = os.urandom(32), dict[User, bytes]()
        self._stamp, self._users = self._stamped(), self._read()
        if not self._users:
            raise InputError(f"{path}: names no user")

    async def role_of(self, address: str, name: str, password: str) -> str | None:
        """None if the name or the password is wrong. Raises RateLimited."""
        self._renew()
        user, counted_as = self._users.get(name, NOBODY), name[:_LONGEST_NAME]
        proof = hmac.digest(self._key, password.encode(), "sha256")

        def is_proven() -> bool:
            if wait_s := self._limiter.wait_s(address, counted_as, time.monotonic()):
                raise RateLimited(wait_s)
            return hmac.compare_digest(proof, self._proven.get(user, b""))

        if not is_proven():
            async with self._one_at_a_time:
                if not is_proven() and not await asyncio.to_thread(user.accepts, password):
                    self._limiter.failed(address, counted_as, time.monotonic())
                    who = "an unknown user" if user is NOBODY else name  # it may be a password
                    log.warning("a wrong password for %s from %s", who, address)
                    return None
                self._proven[user] = proof
        self._limiter.passed(address, counted_as)
        return user.role

    def _stamped(self) -> object:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_size, found.st_ctime_ns

    def _read(self) -> dict[str, User]:
        users = read_users(self._path)
        if not all(user.hashed for user in users.values()):
            path = self._path
            log.warning("%s holds plain passwords; hash them: plantwatch users %s hash", path, path)
        return users

    def _renew(self) -> None:
        if (stamp := self._stamped()) != self._stamp:
            self._stamp = stamp
            try:
                self._users = self._read()
            except (InputError, OSError) as error:
                log.warning("the users stay as they were: %s", error)


def _credentials(header: str) -> tuple[str, str] | None:
    scheme, _, encoded = header.partition(" ")
    try:
        name, colon, password = base64.b64decode(encoded).decode().partition(":")
    except ValueError:
        return None
    return (name, password) if colon and scheme.lower() == "basic" else None


async def _sign_in(request: Request, logins: Logins | None) -> Response | None:
    """Notes the user and the role on the request, or else gives the refusal."""
    if logins is None:
        request.state.user, request.state.role = "local", OPERATOR
        if is_loopback(request.url.hostname or ""):  # another site can point its name at us
            return None
        return PlainTextResponse("with no --users, the address must be a loopback one", 403)
    if given := _credentials(request.headers.get("authorization", "")):
        try:
            role = await logins.role_of(request.client.host if request.client else "", *given)
        except RateLimited as limited:
            text = f"too many wrong passwords; try again in {limited.wait_s} s"
            return PlainTextResponse(text, 429, {"Retry-After": str(limited.wait_s)})
        if role:
            request.state.user, request.state.role = given[0], role
            return None
    ask = {"WWW-Authenticate": 'Basic realm="plantwatch", charset="UTF-8"'}
    return PlainTextResponse("a user and a password are needed", 401, ask)


def guard(
    logins: Logins | None,
) -> Callable[[Request, Callable[[Request], Awaitable[Response]]], Awaitable[Response]]:
    async def guarded(
        request: Request, handle: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        if refusal := await _sign_in(request, logins):
            return refusal
        if request.method not in ("GET", "HEAD"):
            origin = request.headers.get("origin")  # another site can make the browser post here
            if origin and origin.partition("://")[2] != request.headers.get("host"):
                return PlainTextResponse("the request came from another site", 403)
            if request.state.role != OPERATOR:
                return PlainTextResponse("a viewer cannot change anything", 403)
        response = await handle(request)
        response.headers.update(_HEADERS)
        return response

    return guarded
