"""Empties the outbox into the broker, on a thread of its own, for as long as the agent runs.

A small window of messages is in flight, and each leaves the outbox only when the broker accepts
it. A topic that the broker denies is passed over for a while, so that it holds up no other.
"""

import hashlib
import logging
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from edge_agent.site.mqtt import Mqtt
from edge_agent.uplink.connection import (
    Acknowledged,
    Closed,
    Connected,
    Connection,
    Happening,
    Received,
    UplinkError,
    Will,
)
from edge_agent.uplink.messages import COMMAND, STATUS, Status, encode
from edge_agent.uplink.outbox import Outbox
from edge_agent.uplink.store import Stored

log = logging.getLogger(__name__)

_WINDOW = 20
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 30.0
_SWEEP_S = 1.0
_CUT_OFF_TIMES = 3


@dataclass
class _Session:
    """What is true of one connection only."""

    inbox: queue.SimpleQueue[Happening | None] = field(default_factory=queue.SimpleQueue)
    window: int = 0  # none until the broker has accepted us
    in_flight: dict[int, Stored | str] = field(default_factory=dict)  # else the topic
    cursors: dict[str, int] = field(default_factory=dict)
    heard_at: float = field(default_factory=time.monotonic)
    status_due_at: float = 0.0
    swept_at: float = field(default_factory=time.monotonic)


class Sender:
    def __init__(
        self,
        config: Mqtt,
        folder: Path,
        prefix: str,
        outbox: Outbox,
        status: Status,
        on_command: Callable[[Received], None] | None,
    ) -> None:
        self._config, self._folder, self._prefix = config, folder, prefix
        self._outbox, self._status, self._on_command = outbox, status, on_command
        self._session = _Session()
        self._connection: Connection | None = None
        self._stopping = threading.Event()
        self._stop_by = math.inf
        self._last_status: Callable[[], Status] = lambda: self._status
        self._outage = ""
        self._denials: dict[str, str] = {}
        # These outlast a connection, as some brokers hang up on a publish that they deny.
        self._passed_over: set[str] = set()
        self._retry_at, self._singly = math.inf, 0
        self._cut_off: deque[Stored | str] = deque(maxlen=_CUT_OFF_TIMES)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def problems(self) -> list[str]:
        return [*filter(None, [self._outage]), *self._denials.copy().values()]

    def wake(self) -> None:
        """There is something new in the outbox."""
        if self._session.window and self._session.inbox.empty():
            self._session.inbox.put(None)

    def set_status(self, status: Status, *, urgent: bool) -> None:
        self._status = status
        if urgent:
            self._session.status_due_at = 0.0
            self.wake()

    def stop(self, last_status: Callable[[], Status], drain_s: float) -> None:
        """Send what can be sent in `drain_s`, then the last status."""
        self._last_status, self._stop_by = last_status, time.monotonic() + drain_s
        self._stopping.set()
        self._session.inbox.put(None)
        self._thread.join(drain_s + 2.0)

    def _run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            began, last_try = time.monotonic(), self._stopping.is_set()
            try:
                self._connect_and_send()
                return
            except UplinkError as error:
                outage = str(error)
            except Exception as error:  # whatever it was, a new connection is the mend
                log.debug("the uplink failed", exc_info=True)
                outage = f"the uplink failed with {type(error).__name__}"
            if outage != self._outage:
                log.warning("%s; messages wait in the outbox", outage)
            self._outage = outage
            self._outbox.sweep()
            if last_try or time.monotonic() > self._stop_by:
                return
            if self._session.window and time.monotonic() - began > 2 * retry_s:
                retry_s = _FIRST_RETRY_S
            self._session.window = 0
            self._stopping.wait(retry_s)
            retry_s = min(1.5 * retry_s, _LAST_RETRY_S)

    def _connect_and_send(self) -> None:
        session = self._session = _Session()
        known = self._status
        will = Status(state="lost", online=False, version=known.version, site_hash=known.site_hash)
        connection = self._connection = Connection(
            self._config,
            self._folder,
            # 23 plain characters, which is all that every broker must accept as an id
            self._config.client_id
            or f"plantwatch-{hashlib.sha256(self._prefix.encode()).hexdigest()[:12]}",
            session.inbox.put,
            Will(self._prefix + STATUS, encode(will, self._config.encoding)),
            keep_session=self._on_command is not None,
        )
        finished = False
        try:
            while True:
                self._listen(connection, session)
                if session.window:
                    self._send(connection, session)
                if self._stopping.is_set():
                    drained = session.window and not session.in_flight
                    if drained or time.monotonic() > self._stop_by:
                        break
            if session.window:
                self._outbox.sweep()
                number = self._publish_status(connection, session, self._last_status())
                deadline = time.monotonic() + 1.0
                while number in session.in_flight and time.monotonic() < deadline:
                    self._listen(connection, session)
                finished = number not in session.in_flight
        finally:
            self._connection = None
            connection.close(politely=finished)

    def _listen(self, connection: Connection, session: _Session) -> None:
        """Wait for something to happen, and take in all that has."""
        wait_s = 0.05 if self._stopping.is_set() else min(_SWEEP_S, self._config.status_period)
        with suppress(queue.Empty):
            happening = session.inbox.get(timeout=wait_s)
            while True:
                if happening is not None:
                    self._take(connection, session, happening)
                happening = session.inbox.get_nowait()
        now = time.monotonic()
        if now - session.swept_at >= _SWEEP_S:
            self._outbox.sweep()
            session.swept_at = now
        if session.window and not session.in_flight:
            session.heard_at = now
        # paho still calls itself connected when its thread has died. Only this shows it.
        if now - session.heard_at > self._config.keepalive:
            raise UplinkError(f"no answer from {self._config.url} in {self._config.keepalive} s")

    def _take(self, connection: Connection, session: _Session, happening: Happening) -> None:
        session.heard_at = time.monotonic()
        match happening:
            case Closed(reason):
                self._suspect(list(session.in_flight.values()))
                raise UplinkError(reason)
            case Connected(receive_maximum):
                log.info("connected to %s", self._config.url)
                session.window, self._outage = min(_WINDOW, receive_maximum), ""
                if self._on_command:
                    session.in_flight[connection.subscribe(self._prefix + COMMAND)] = COMMAND
            case Received() if self._on_command:
                self._on_command(happening)
            case Acknowledged(number, refusal) if number in session.in_flight:
                self._singly = max(self._singly - 1, 0)
                self._settle(session.in_flight.pop(number), refusal)

    def _suspect(self, in_flight: list[Stored | str]) -> None:
        """A message that is always alone in flight when the connection ends is what ends it.

        A hang-up can lose the answers to earlier messages, so those in flight are next sent singly.
        """
        self._singly = max(self._singly, len(in_flight) + 2 * bool(in_flight))
        self._cut_off.append(alone := in_flight[0] if len(in_flight) == 1 else "")
        if alone and self._cut_off.count(alone) == _CUT_OFF_TIMES:
            self._settle(alone, "it hangs up on each try")

    def _settle(self, sent: Stored | str, refusal: str | None) -> None:
        topic = sent if isinstance(sent, str) else sent.topic
        if refusal is None:
            self._denials.pop(topic, None)
            if isinstance(sent, Stored):
                self._outbox.acknowledge(sent)
            return
        denial = f"the broker denies {self._prefix}{topic} ({refusal}); check its access list"
        if topic not in self._denials:
            log.warning("%s; messages stay in the outbox", denial)
        self._denials[topic] = denial
        self._passed_over.add(topic)
        self._retry_at = min(self._retry_at, time.monotonic() + self._config.keepalive)

    def _send(self, connection: Connection, session: _Session) -> None:
        now, window = time.monotonic(), 1 if self._singly else session.window
        if now >= session.status_due_at and len(session.in_flight) < window:
            session.status_due_at = now + self._config.status_period
            if STATUS not in self._passed_over:
                self._publish_status(connection, session, self._status)
        retry = now >= self._retry_at
        if retry and not session.in_flight:
            session.cursors, self._passed_over, self._retry_at = {}, set(), math.inf
        elif retry:
            return  # let the window empty, so that nothing in it is sent again
        while (room := window - len(session.in_flight)) > 0:
            if not (batch := self._outbox.after(session.cursors, room)):
                return
            for message in batch:
                session.cursors[message.stream] = message.seq
                if message.topic in self._passed_over or self._outbox.is_acknowledged(message):
                    continue
                number = connection.publish(self._prefix + message.topic, message.payload)
                session.in_flight[number] = message

    def _publish_status(self, connection: Connection, session: _Session, status: Status) -> int:
        payload = encode(status, self._config.encoding)
        number = connection.publish(self._prefix + STATUS, payload, retain=True)
        session.in_flight[number] = STATUS
        return number
