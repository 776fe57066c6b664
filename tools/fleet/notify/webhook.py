"""Posts each notice at least once: a gateway's in order, and the gateways in turn."""

import http.client
import logging
import time
from collections import Counter
from contextlib import closing
from typing import Any
from urllib.parse import urlsplit

import sqlalchemy as sql

from edge_agent.common.errors import InputError
from tools.fleet.db.counters import count
from tools.fleet.db.database import Database
from tools.fleet.db.schema import notices

log = logging.getLogger(__name__)

_TIMEOUT_S, _RETRY_S = 5.0, 3.0
_TRY_AGAIN = (408, 429)
_FAILURES_TO_PAUSE = 3  # in a row, after which it is the webhook that fails and not one notice


class Webhook:
    """The URL, a secret, is never logged."""

    def __init__(self, database: Database, url: str) -> None:
        try:
            self._url = urlsplit(url)
            valid = self._url.scheme in ("http", "https") and self._url.port != 0
        except ValueError:
            valid = False
        if not valid or not self._url.hostname or "@" in self._url.netloc:
            raise InputError("--webhook: must be an http:// or https:// URL, with no user in it")
        self._database, self._failures = database, 0
        self._round: list[Any] = []
        self.problem: str | None = None

    def send_next(self) -> bool:
        """Returns whether to go on at once."""
        self._round = self._round or self._first_of_each_gateway()
        if not self._round:
            return False
        if self._claim(row := self._round.pop()):
            self._settle(row, self._post(row.body))
        return self._failures < _FAILURES_TO_PAUSE

    def _first_of_each_gateway(self) -> list[Any]:
        """Those that are due, the oldest last."""
        firsts = sql.select(sql.func.min(notices.c.id)).where(notices.c.channel == "webhook")
        due = notices.c.id.in_(firsts.group_by(notices.c.gateway)), notices.c.due_at <= time.time()
        with self._database.reading() as connection:
            query = sql.select(notices).where(*due).order_by(notices.c.id.desc())
            return list(connection.execute(query))

    def _claim(self, row: Any) -> bool:
        """Another process may want it too."""
        claim = notices.update().where(notices.c.id == row.id, notices.c.due_at == row.due_at)
        with self._database.writing() as connection:
            lease = {"due_at": time.time() + 4 * _TIMEOUT_S}
            return bool(connection.execute(claim.values(lease)).rowcount)

    def _settle(self, row: Any, status: int) -> None:
        taken, refused = 200 <= status < 300, 300 <= status < 500 and status not in _TRY_AGAIN
        problem = None
        if not taken:
            fate = "such calls are dropped" if refused else "its calls wait"
            problem = (
                f"the webhook {f'answers {status}' if status else 'cannot be reached'}, and {fate}"
            )
        if problem and problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem
        self._failures = 0 if taken else 1 if refused else self._failures + 1
        own = notices.c.id == row.id
        with self._database.writing() as connection:
            if taken or refused:
                connection.execute(notices.delete().where(own))
                outcome = "webhook_sent" if taken else "webhook_refused"
                count(connection, Counter([outcome]))
            else:
                connection.execute(notices.update().where(own), {"due_at": time.time() + _RETRY_S})

    def _post(self, body: bytes) -> int:
        url = self._url
        kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        try:
            with closing(kind(url.netloc, timeout=_TIMEOUT_S)) as connection:
                path = (url.path or "/") + (f"?{url.query}" if url.query else "")
                connection.request("POST", path, body, {"Content-Type": "application/json"})
                return connection.getresponse().status
        except (OSError, ValueError, http.client.HTTPException):
            return 0
