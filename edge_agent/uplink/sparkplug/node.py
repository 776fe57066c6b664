"""Keeps a Sparkplug session going, on a thread and a connection of its own."""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import msgspec

from edge_agent.broker import Closed, Connection, Happening, UplinkError, Will
from edge_agent.common.files import replacing
from edge_agent.site.mqtt import Broker
from edge_agent.uplink.dial import Line, attempt
from edge_agent.uplink.sparkplug.session import HostGoneError, Identity, NoEchoError, Session, death
from edge_agent.uplink.sparkplug.store import Store

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 30.0
_DRAIN_S, _FAREWELL_S = 1.5, 1.0
_MOST_RECEIVED = 2**16  # bytes


class _Kept(msgspec.Struct):
    """Lest the late will of a process that was killed be taken for its successor's."""

    version: int
    next_bd_seq: int


class Node:
    def __init__(
        self,
        broker: Broker,
        folder: Path,
        client_id: str,
        identity: Identity,
        store: Store,
        kept: Path,
    ) -> None:
        self._broker, self._folder, self._id = broker, folder, client_id
        self._identity, self._store, self._kept = identity, store, kept
        self._bd_seq = 0
        with suppress(OSError, msgspec.DecodeError, UnicodeDecodeError):
            self._bd_seq = msgspec.json.decode(kept.read_bytes(), type=_Kept).next_bd_seq % 256
        self._open: tuple[Line, Session] | None = None
        self._outage, self._retry_s = "", _FIRST_RETRY_S
        self._denial = ""  # stands through new connections, until a birth has come back
        self._hang_ups = 0  # connections in a row that ended as we subscribed to our birth
        self._stopping, self._stop_by = threading.Event(), math.inf
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def problems(self) -> list[str]:
        found = current[1].problems if (current := self._open) else []
        found += filter(None, dict.fromkeys([self._outage, self._denial]))
        if self._store.dropped:
            found.append("the backlog is full, and its oldest values are dropped; see backlog_mib")
        return [f"sparkplug: {problem}" for problem in found]

    def wake(self) -> None:
        if (current := self._open) and current[0].inbox.empty():
            current[0].inbox.put(None)

    def close(self) -> None:
        self._stop_by = time.monotonic() + _DRAIN_S
        self._stopping.set()
        self.wake()
        self._thread.join(_DRAIN_S + _FAREWELL_S + 0.5 if self._open else 0.1)

    def _run(self) -> None:
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                self._converse(*self._connect())
            except UplinkError as error:
                self._outage = str(error)
            except Exception as error:  # whatever it was, a new connection is the mend
                log.debug("Sparkplug failed", exc_info=True)
                self._outage = f"failed with {type(error).__name__}: {error}"
            lasted = not self._outage or time.monotonic() - began > 2 * _LAST_RETRY_S
            self._retry_s = _FIRST_RETRY_S if lasted else min(1.5 * self._retry_s, _LAST_RETRY_S)
            self._stopping.wait(self._retry_s)

    def _connect(self) -> tuple[Line, int]:
        bd_seq = self._bd_seq

        def opener(tell: Callable[[Happening], None], will: Will) -> Connection:
            connection = Connection(
                self._broker, self._folder, self._id, tell, will, most_bytes=_MOST_RECEIVED
            )
            self._bd_seq = (bd_seq + 1) % 256  # only now has a CONNECT gone out
            return connection

        will = Will(self._identity.topic("NDEATH"), death(bd_seq), qos=1, retain=False)
        if isinstance(line := attempt(self._broker, opener, will), Closed):
            raise UplinkError(line.reason)
        with suppress(OSError), replacing(self._kept) as scratch:  # others report a full disk
            scratch.write_bytes(msgspec.json.encode(_Kept(1, self._bd_seq)))
        return line, bd_seq

    def _converse(self, line: Line, bd_seq: int) -> None:
        session = Session(line, self._identity, self._store, bd_seq, self._broker.keepalive)
        self._open, self._outage, said, in_doubt = (line, session), "", False, False
        try:
            with suppress(HostGoneError):
                in_doubt = self._talk(line, session)
            said = session.is_born and _bid_farewell(line, session)  # a birth must come first
        finally:
            self._open = None
            self._store.put_back(session.unconfirmed)
            line.connection.close(politely=said, with_will=True)
            self._hang_ups = self._hang_ups + 1 if session.asks_to_hear_birth else 0
            if self._hang_ups > 1:  # that is how some brokers deny a subscription
                self._identity = replace(self._identity, hears_birth=False)
        if in_doubt and said and not session.death_refusal:  # we may publish, and only not read
            self._identity, self._denial = replace(self._identity, hears_birth=False), ""
        elif in_doubt:
            self._denial = self._denied(
                f"refuses our messages ({session.death_refusal or 'no answer'})"
            )
            raise UplinkError(self._denial)

    def _talk(self, line: Line, session: Session) -> bool:
        """Whether it ended as our birth did not come back. The answer to our death will say why."""
        while time.monotonic() < self._stop_by:
            stopping = self._stopping.is_set()
            try:
                session.speak(hurry=stopping)
            except NoEchoError:
                if self._broker.protocol == "5":
                    return True
                doubt = self._denied("did not send our own birth back")  # 3.1.1 gives no reasons
                self._denial = f"{doubt}, and subscribe to its NBIRTH, or set hear_birth = false"
            if stopping and session.settled:
                break
            _listen(line, session, 0.05 if stopping else 0.5)
            if session.echoed:
                self._denial = ""
        return False

    def _denied(self, what: str) -> str:
        return f"the broker {what}; let this node publish under spBv1.0/{self._identity.group}/"


def _bid_farewell(line: Line, session: Session) -> bool:
    """Whether the broker has answered our death. If not, it must be left to send the will."""
    deadline = time.monotonic() + _FAREWELL_S
    session.say_death()
    while not session.settled and time.monotonic() < deadline:
        _listen(line, session, 0.05)
    return session.settled


def _listen(line: Line, session: Session, wait_s: float) -> None:
    with suppress(queue.Empty):
        session.hear(line.inbox.get(timeout=wait_s))
        for _ in range(line.inbox.qsize()):
            session.hear(line.inbox.get_nowait())
