"""Empties the outbox into the broker, on a thread of its own, for as long as the agent runs.

A small window of messages is in flight, and each leaves the outbox only when the broker accepts it.
`Quarantine` keeps what the broker will not take out of the way. A command is acknowledged only when
the agent says that it is kept; until then the broker has it, and sends it again.
"""

import hashlib
import logging
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import msgspec

from edge_agent.broker import (
    LARGEST_PACKET,
    Acknowledged,
    Closed,
    Connection,
    Happening,
    Received,
    UplinkError,
    Will,
    packet_size,
)
from edge_agent.site.mqtt import Mqtt
from edge_agent.uplink.dial import Line, dial
from edge_agent.uplink.messages import COMMAND, STATUS, Status, encode
from edge_agent.uplink.outbox import Outbox
from edge_agent.uplink.quarantine import Quarantine, Sent
from edge_agent.uplink.store import Stored

log = logging.getLogger(__name__)

_WINDOW = 20
_MOST_RECEIVED = 8 * 2**20  # bytes; a message that exhausted our memory would come again for ever
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 30.0
_SWEEP_S = 1.0
_CUT_OFF_TIMES = 3
_STUCK_S = 10.0  # without a new status from the main thread, which makes two a second
_ONLY_QOS_0 = (
    "the broker offers only QoS 0, which confirms nothing, so messages stay in the outbox; allow "
    "QoS 1 there, or set mqtt.qos = 0 and accept losses"
)


@dataclass
class _Session:
    """What is true of one connection only."""

    line: Line
    setup_hash: str | None  # as its will gives it
    unsubscribed: set[str]
    in_flight: dict[int, Sent] = field(default_factory=dict)  # the oldest first
    cursors: dict[str, int] = field(default_factory=dict)
    unsettled: int = 0  # commands that the broker would send again to a new connection
    answered: bool = False  # whether the broker has acknowledged anything
    began_at: float = field(default_factory=time.monotonic)
    heard_at: float = field(default_factory=time.monotonic)
    swept_at: float = field(default_factory=time.monotonic)
    status_due_at: float = 0.0


class Sender:
    def __init__(
        self,
        config: Mqtt,
        folder: Path,
        prefix: str,
        outbox: Outbox,
        status: Status,
        on_command: Callable[[Received], None] | None,
        topics: Sequence[str] = (COMMAND,),
    ) -> None:
        """`on_command` gets what comes on `topics`, and must see that its `settle` is called."""
        self._config, self._folder, self._prefix = config, folder, prefix
        self._outbox, self._on_command = outbox, on_command
        self._topics = topics if on_command else ()
        # 23 plain characters, which is all that every broker must accept as an id
        own_id = f"plantwatch-{hashlib.sha256(prefix.encode()).hexdigest()[:12]}"
        self._id = config.client_id or own_id
        self._status, self._status_at = status, time.monotonic()
        self._stuck_logged = False
        self._session: _Session | None = None
        self._stopping = threading.Event()
        self._stop_by = math.inf
        self._last_status: Callable[[], Status] = lambda: self._status
        self._outage = ""
        self._retry_s = _FIRST_RETRY_S
        # These outlast a connection, as some brokers hang up on a publish that they deny.
        self._quarantine = Quarantine(prefix, config.keepalive)
        self._singly = 0
        self._cut_off: deque[Sent | None] = deque(maxlen=_CUT_OFF_TIMES)
        self._brief_lives: deque[float] = deque(maxlen=_CUT_OFF_TIMES)  # of connections in a row
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def problems(self) -> list[str]:
        found = [*filter(None, [self._outage]), *self._quarantine.problems(time.monotonic())]
        if len(self._brief_lives) == _CUT_OFF_TIMES:
            found.append(
                f"{self._config.url} keeps dropping the connection; does a clone of this gateway, "
                f"or another client, use the client_id '{self._id}'?"
            )
        return found

    @property
    def status(self) -> Status:
        """The latest. A cycle that hangs cannot report so itself."""
        status = self._status
        if time.monotonic() - self._status_at < _STUCK_S:
            return status
        problem = f"the cycle has been stuck for over {_STUCK_S:g} s, so nothing is estimated"
        if not self._stuck_logged:
            self._stuck_logged = True
            log.warning("%s", problem)
        return msgspec.structs.replace(status, problems=[problem, *(status.problems or ())])

    def wake(self) -> None:
        """There is something new in the outbox."""
        if (session := self._session) and session.line.inbox.empty():
            session.line.inbox.put(None)

    def set_status(self, status: Status, *, urgent: bool) -> None:
        urgent, self._stuck_logged = urgent or self._stuck_logged, False
        self._status, self._status_at = status, time.monotonic()
        if urgent and (session := self._session):
            session.status_due_at = 0.0
            self.wake()

    def stop(self, last_status: Callable[[], Status], drain_s: float) -> None:
        """Send what can be sent in `drain_s`, then the last status."""
        self._last_status, self._stop_by = last_status, time.monotonic() + drain_s
        self._stopping.set()
        self.wake()
        self._thread.join(drain_s + 2.0)

    def _run(self) -> None:
        while True:
            last_try = self._stopping.is_set()
            try:
                if self._connect_and_send():
                    return
                continue
            except UplinkError as error:
                self._outage = str(error)
            except Exception as error:  # whatever it was, a new connection is the mend
                log.debug("the uplink failed", exc_info=True)
                self._outage = f"the uplink failed with {type(error).__name__}: {error}"
            self._outbox.sweep()
            if last_try or time.monotonic() > self._stop_by:
                return
            self._stopping.wait(self._retry_s)
            self._retry_s = min(1.5 * self._retry_s, _LAST_RETRY_S)

    def _open(self, tell: Callable[[Happening], None], will: Will) -> Connection:
        if time.monotonic() > self._stop_by:  # our successor may be connected, under the same id
            raise UplinkError("the agent is stopping")
        keep = bool(self._topics)
        return Connection(
            self._config, self._folder, self._id, tell, will, keep, _WINDOW * keep, _MOST_RECEIVED
        )

    def _connect(self) -> _Session:
        known, config = self._status, self._config
        will = Status(state="lost", online=False, version=known.version, site_hash=known.site_hash)
        if known.deploy:  # so that a package can be made for a gateway that is away
            deploy = msgspec.structs.replace(known.deploy, shadows={})
            will = msgspec.structs.replace(will, setup_hash=known.setup_hash, deploy=deploy)
        try:
            line = dial(config, self._open, self._prefix + STATUS, encode(will, config.encoding))
        except UplinkError:
            self._brief_lives.clear()
            raise
        log.info("connected to %s%s", config.url, "" if line.offer.retain else ", without retain")
        self._outage = _ONLY_QOS_0 if line.offer.qos < config.qos else ""
        self._quarantine.connected(
            min(line.offer.largest_packet, config.max_packet_size or LARGEST_PACKET)
        )
        return _Session(line, known.setup_hash, set(self._topics))

    def _connect_and_send(self) -> bool:
        """Until the agent stops. False if it hung up before that, to connect with a new will."""
        session = self._session = self._connect()
        finished = False
        try:
            while time.monotonic() < self._stop_by:
                stopping = self._stopping.is_set()
                self._send(session)
                if stopping and not session.in_flight:
                    break
                self._listen(session)
                if finished := self._will_is_outdated(session):
                    return False
            self._outbox.sweep()
            number = self._publish_status(session, self._last_status())
            deadline = time.monotonic() + 1.0
            self._listen(session)
            while number in session.in_flight and time.monotonic() < deadline:
                self._listen(session)
            finished = number not in session.in_flight
        finally:
            self._session = None
            session.line.connection.close(politely=finished)
        return True

    def _will_is_outdated(self, session: _Session) -> bool:
        """And whether this is a moment at which hanging up repeats nothing."""
        outdated = session.setup_hash != self._status.setup_hash
        return outdated and not (session.in_flight or session.unsettled or self._stopping.is_set())

    def _listen(self, session: _Session) -> None:
        """Wait for something to happen, and take in all that has."""
        wait_s = 0.05 if self._stopping.is_set() else min(_SWEEP_S, self._config.status_period)
        with suppress(queue.Empty):
            happening = session.line.inbox.get(timeout=wait_s)
            while True:
                self._take(session, happening)
                happening = session.line.inbox.get_nowait()
        now = time.monotonic()
        if now - session.swept_at >= _SWEEP_S:
            self._outbox.sweep()
            session.swept_at = now
        if now - session.began_at > 2 * self._retry_s:
            self._retry_s = _FIRST_RETRY_S
        if now - session.began_at > 3 * max(self._brief_lives, default=0) + 2:
            self._brief_lives.clear()
        # paho still calls itself connected when its thread has died. Only this shows it.
        if session.in_flight and now - session.heard_at > self._config.keepalive:
            if session.answered:  # else the broker is at fault, and not a message
                self._suspect(session)
            raise UplinkError(f"no answer from {self._config.url} in {self._config.keepalive} s")

    def _take(self, session: _Session, happening: Happening | int | None) -> None:
        match happening:
            case Closed(reason):
                if (life := time.monotonic() - session.began_at) < 1.5 * _LAST_RETRY_S:
                    self._brief_lives.append(life)
                log.info("%s", reason)
                self._suspect(session)
                raise UplinkError(reason)
            case Received(number=number) if self._on_command and not self._stopping.is_set():
                session.unsettled += bool(number)
                self._on_command(happening._replace(settle=partial(session.line.inbox.put, number)))
            case int(number):
                session.unsettled -= 1
                session.line.connection.acknowledge(number)
            case Acknowledged(number, refusal) if number in session.in_flight:
                self._settle(session, number, refusal)

    def _suspect(self, session: _Session) -> None:
        """A message that is always alone in flight when the connection ends is what ends it.

        A hang-up can lose the answers to earlier messages, so those in flight are next sent singly.
        """
        in_flight = list(session.in_flight.values())
        if in_flight:
            self._singly = max(self._singly, len(in_flight) + 2 + len(self._topics))
        alone = in_flight[0] if len(in_flight) == 1 else None
        # No two statuses are of quite the same size.
        self._cut_off.append(alone and alone._replace(size=0))
        if alone and self._cut_off.count(self._cut_off[-1]) == _CUT_OFF_TIMES:
            self._quarantine.cut_off(alone, time.monotonic())
            self._retry_s = _FIRST_RETRY_S
            self._cut_off.clear()
            self._brief_lives.clear()

    def _settle(self, session: _Session, number: int, refusal: str | None) -> None:
        now = time.monotonic()
        if number == next(iter(session.in_flight)):  # answers to later ones do not excuse it
            session.heard_at = now
        sent, session.answered = session.in_flight.pop(number), True
        self._singly = max(self._singly - 1, 0)
        if refusal:
            self._quarantine.refused(sent, refusal, now)
            session.unsubscribed |= {sent.topic} & set(self._topics)
            return
        self._quarantine.accepted(sent, now)
        if sent.stored:
            self._outbox.acknowledge(sent.stored)

    def _send(self, session: _Session) -> None:
        now, offer, in_flight = time.monotonic(), session.line.offer, session.in_flight
        window = 1 if self._singly else min(_WINDOW, offer.receive_maximum)
        if not in_flight:
            session.heard_at = now
        if now >= self._quarantine.round_at:
            if in_flight:
                return  # let the window empty, so that nothing in it is sent again
            session.cursors = {}
            self._quarantine.new_round()
        for topic in sorted(session.unsubscribed):
            if len(in_flight) < window and not self._quarantine.is_barred(topic):
                session.unsubscribed.remove(topic)
                in_flight[session.line.connection.subscribe(self._prefix + topic)] = Sent(topic)
        if now >= session.status_due_at and len(in_flight) < window:
            session.status_due_at = now + self._config.status_period
            self._publish_status(session, self.status)
        while offer.qos == self._config.qos and (room := window - len(in_flight)) > 0:
            if not (batch := self._outbox.after(session.cursors, room)):
                return
            for message in batch:
                session.cursors[message.stream] = message.seq
                if not self._outbox.is_acknowledged(message):
                    self._publish(session, message.topic, message.payload, message)

    def _publish_status(self, session: _Session, status: Status) -> int | None:
        return self._publish(session, STATUS, encode(status, self._config.encoding), None)

    def _publish(
        self, session: _Session, topic: str, payload: bytes, stored: Stored | None
    ) -> int | None:
        """Returns the number of the acknowledgement to come, unless the message is held back."""
        key = (stored.stream, stored.seq) if stored else None
        if (fitted := self._quarantine.fit(topic, payload, key, time.monotonic())) is None:
            return None
        connection, _, offer = session.line
        where, retain = self._prefix + topic, offer.retain and topic == STATUS
        number = connection.publish(where, fitted, qos=offer.qos, retain=retain)
        session.in_flight[number] = Sent(topic, packet_size(where, fitted), stored)
        return number
