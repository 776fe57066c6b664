"""What the monitor does in the background: forget old history, and call the webhook."""

import http.client
import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from urllib.parse import urlsplit

import sqlalchemy as sql

from edge_agent.common.errors import InputError
from tools.fleet.schema import (
    Database,
    alarms,
    assets,
    cause_of,
    events,
    gateways,
    notices,
    summaries,
)
from tools.fleet.store import count

log = logging.getLogger(__name__)

_CHUNK, _TIMEOUT_S, _RETRY_S = 5000, 5.0, 3.0
_TRY_AGAIN = (408, 429)


class Repeating:
    """Calls `work` on a thread: at once, and again after `period`, or sooner if it has more."""

    def __init__(self, work: Callable[[], bool], period: float) -> None:
        self._work, self._period, self._stopping = work, period, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(_TIMEOUT_S)

    def _run(self) -> None:
        wait = 0.0
        while not self._stopping.wait(wait):
            try:
                wait = 0.05 if self._work() else self._period
            except sql.exc.SQLAlchemyError as error:
                log.warning("upkeep failed: %s", cause_of(error))
                wait = max(self._period, 10.0)


def forget_before(database: Database, moment: float) -> bool:
    """One short transaction of it, by the monitor's clock. Returns whether there is more to do."""
    with database.writing() as connection:
        for table in (summaries, events):
            old = sql.select(*table.primary_key).where(table.c.received_at < moment).limit(_CHUNK)
            gone = connection.execute(table.delete().where(sql.tuple_(*table.primary_key).in_(old)))
            if gone.rowcount:
                return True
        connection.execute(alarms.delete().where(~alarms.c.standing, alarms.c.changed_at < moment))
        connection.execute(notices.delete().where(notices.c.made_at < moment))
        own = summaries.c.gateway == assets.c.gateway, summaries.c.asset == assets.c.name
        alarmed = alarms.c.gateway == assets.c.gateway, alarms.c.asset == assets.c.name
        connection.execute(
            assets.delete().where(~sql.exists().where(*own), ~sql.exists().where(*alarmed))
        )
        # A gateway that was stopped on purpose has been retired. One that was lost stays in sight.
        retired = gateways.c.state == "stopped", gateways.c.heard_at < moment
        for table in (alarms, assets):
            connection.execute(
                table.delete().where(table.c.gateway.in_(sql.select(gateways.c.id).where(*retired)))
            )
        connection.execute(gateways.delete().where(*retired))
    return False


class Webhook:
    """Posts the notices in order, each at least once. The URL, a secret, is never logged."""

    def __init__(self, database: Database, url: str) -> None:
        try:
            self._url, self._database, self._failing = urlsplit(url), database, False
            valid = self._url.scheme in ("http", "https") and self._url.port != 0
        except ValueError:
            valid = False
        if not valid or not self._url.hostname or "@" in self._url.netloc:
            raise InputError("--webhook: must be an http:// or https:// URL, with no user in it")

    def send_next(self) -> bool:
        with self._database.reading() as connection:
            row = connection.execute(sql.select(notices).order_by(notices.c.id).limit(1)).first()
        if not row or row.due_at > time.time():
            return False
        own = notices.c.id == row.id
        with self._database.writing() as connection:  # another process may want it too
            claim = notices.update().where(own, notices.c.due_at == row.due_at)
            if not connection.execute(claim.values(due_at=time.time() + 4 * _TIMEOUT_S)).rowcount:
                return False
        status = self._post(row.body)
        taken, refused = 200 <= status < 300, 300 <= status < 500 and status not in _TRY_AGAIN
        if not taken and not self._failing:
            log.warning("the webhook %s", f"answers {status}" if status else "cannot be reached")
        self._failing = not taken
        with self._database.writing() as connection:
            if taken or refused:
                connection.execute(notices.delete().where(own))
                count(
                    self._database,
                    connection,
                    Counter(["webhook_sent" if taken else "webhook_refused"]),
                )
            else:
                connection.execute(
                    notices.update().where(own).values(due_at=time.time() + _RETRY_S)
                )
        return taken or refused

    def _post(self, body: bytes) -> int:
        url = self._url
        kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        try:
            with closing(kind(url.netloc, timeout=_TIMEOUT_S)) as connection:
                path = (url.path or "/") + f"?{url.query}" * bool(url.query)
                connection.request("POST", path, body, {"Content-Type": "application/json"})
                return connection.getresponse().status
        except (OSError, ValueError, http.client.HTTPException):
            return 0
