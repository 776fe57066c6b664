"""From the broker to the database. A message is acknowledged only once it is stored."""

import hashlib
import logging
import threading
import time
from collections.abc import Sequence
from pathlib import Path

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
from tools.fleet.db.alarm_log import Channel
from tools.fleet.db.database import Database, cause_of
from tools.fleet.ingest.incoming import MOST_BYTES, parse
from tools.fleet.ingest.order import SOLE_READER
from tools.fleet.ingest.store import store

log = logging.getLogger(__name__)

_WINDOW, _BATCH, _BATCH_BYTES, _LONGEST_RETRY_S = 2000, 1000, 4 * 2**20, 10.0
_LARGEST_PACKET = 4 * MOST_BYTES  # up to this an oversized message is counted; past it, never sent
_IDLE_S, _LULL_S, _MOST_LULLS = 0.2, 0.003, 50
_ANY = "plantwatch/+/+/+"


class _Inbox:
    """Holds one batch. When that is full the network thread waits, and so does the broker."""

    def __init__(self) -> None:
        self._changed, self._open = threading.Condition(), True
        self._waiting: list[Happening] = []
        self._bytes = 0

    def put(self, happening: Happening) -> None:
        with self._changed:
            while self._open and self._is_full():
                self._changed.wait()
            if self._open:
                self._waiting.append(happening)
                self._bytes += len(happening.payload) if isinstance(happening, Received) else 0
                if len(self._waiting) == 1 or self._is_full():
                    self._changed.notify()

    def take(self) -> list[Happening]:
        """A transaction costs as much as a hundred messages, so it waits while they pour in."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting, _IDLE_S)
            for _ in range(_MOST_LULLS):
                before = len(self._waiting)
                if self._changed.wait_for(self._is_full, _LULL_S) or len(self._waiting) == before:
                    break
            taken, self._waiting, self._bytes = self._waiting, [], 0
            self._changed.notify()
        return taken

    def close(self) -> None:
        with self._changed:
            self._open = False
            self._changed.notify()

    def _is_full(self) -> bool:
        return len(self._waiting) >= _BATCH or self._bytes >= _BATCH_BYTES


class Subscriber:
    """Runs on a thread of its own. `share` names it among processes that share the load.

    Its session at the broker outlives it, so what it had not stored comes again when it is back.
    """

    def __init__(
        self, database: Database, broker: Broker, share: str | None, channels: Sequence[Channel]
    ) -> None:
        self._database, self._broker, self._channels = database, broker, channels
        self._reader = share or SOLE_READER
        self._id = broker.client_id or (
            "pw-fleet-"
            + hashlib.sha256(f"{database.identity}/{share or ''}".encode()).hexdigest()[:14]
        )
        # A shared subscription is sent nothing retained, so each process takes all statuses.
        shared = f"$share/{database.identity}/{_ANY}"
        self._topics = (
            [f"{_ANY}/status", f"{shared}/summary/+", f"{shared}/event"]
            if share
            else ["plantwatch/#"]
        )
        self.problem: str | None = f"not yet connected to {broker.url}"
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(5.0)

    def _run(self) -> None:
        retry_s = 0.2
        while not self._stopping.is_set():
            try:
                self._session()
                return
            except UplinkError as error:
                problem = str(error)
            except sql.exc.SQLAlchemyError as error:
                problem = f"{self._database.label} cannot be written ({cause_of(error)})"
            except Exception as error:  # whatever it was, the broker still has the messages
                log.exception("storing failed")
                problem = f"storing failed with {type(error).__name__}"
            retry_s = 0.2 if self.problem is None else min(2 * retry_s, _LONGEST_RETRY_S)
            if problem != self.problem:
                log.warning("%s; messages wait at the broker", problem)
            self.problem = problem
            self._stopping.wait(retry_s)

    def _session(self) -> None:
        inbox = _Inbox()
        connection = Connection(
            self._broker,
            Path(),
            self._id,
            inbox.put,
            keep_session=True,
            unacknowledged=_WINDOW,
            most_bytes=_LARGEST_PACKET,
        )
        awaited = len(self._topics)
        try:
            while not self._stopping.is_set():
                batch = []
                for happening in inbox.take():
                    match happening:
                        case Received():
                            batch.append(happening)
                        case Closed(reason):
                            raise UplinkError(reason)
                        case Connected():
                            for topic in self._topics:
                                connection.subscribe(topic)
                        case Acknowledged(_, str(refusal)):
                            raise UplinkError(f"the broker denies the subscription ({refusal})")
                        case Acknowledged():
                            awaited -= 1
                if batch:
                    parsed = [
                        parse(received.topic, received.payload, received.retained)
                        for received in batch
                    ]
                    store(self._database, parsed, time.time(), self._channels, self._reader)
                    for received in batch:
                        connection.acknowledge(received.number)
                if self.problem and not awaited:
                    self.problem = None
                    log.info("listening at %s", self._broker.url)
        finally:
            inbox.close()
            connection.close(politely=True)
