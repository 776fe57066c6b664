"""What is said on one connection: subscriptions, the wait for the host, births, data, the death.

Data must go at QoS 0, which nothing confirms. But a broker answers in order, so the answer to a
repeated subscription shows that all before it has arrived. Until then we keep what we sent, and
send only so much more. A link that dies in silence then costs no values.

Nor does anything tell of a message at QoS 0 that the broker's access list drops. So we subscribe to
our own birth, and count nothing as confirmed until that has come back.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from edge_agent import __version__
from edge_agent.broker import (
    Acknowledged,
    Closed,
    Received,
    UplinkError,
    packet_size,
)
from edge_agent.uplink.dial import Line
from edge_agent.uplink.sparkplug import payload
from edge_agent.uplink.sparkplug.payload import Metric, Sample, Type
from edge_agent.uplink.sparkplug.store import Store

_WINDOW_BYTES, _CONFIRM_S = 2**18, 5.0
_MOST_SAMPLES = 200  # in a message of history
_BETWEEN_BIRTHS_S = 1.0
_ECHO_S = 5.0  # for our birth to come back
_TICK_S = 0.001  # the protocol's times are whole milliseconds


class HostGoneError(Exception):
    """The primary host has gone offline, for which the protocol ends the session."""


class NoEchoError(Exception):
    """Our birth has not come back: the broker does not let us publish it, or read it."""


class _State(msgspec.Struct):
    online: bool
    timestamp: float


@dataclass(frozen=True)
class Identity:
    group: str
    node: str
    primary_host: str | None
    hears_birth: bool = True

    def topic(self, kind: str, device: str | None = None) -> str:
        return f"spBv1.0/{self.group}/{kind}/{self.node}{f'/{device}' if device else ''}"

    @property
    def host_topic(self) -> str | None:
        return self.primary_host and f"spBv1.0/STATE/{self.primary_host}"


def _number(bd_seq: int, now: float) -> Sample:
    return Metric("bdSeq", Type.INT64, graded=False), now, bd_seq


def death(bd_seq: int) -> bytes:
    return payload.encode(now := time.time(), None, [_number(bd_seq, now)])


class Session:
    """Methods raise UplinkError when the connection is of no more use."""

    def __init__(
        self, line: Line, identity: Identity, store: Store, bd_seq: int, patience_s: float
    ) -> None:
        self._line, self._identity, self._store = line, identity, store
        self._bd_seq, self._patience_s = bd_seq, patience_s
        self._problems: dict[str, str] = {}  # by topic
        self._host_online, self._host_time = not identity.primary_host, -math.inf
        self._born_at: float | None = None
        self._wants_birth, self._seq = True, 0
        self._dead: set[str] = set()
        self.unconfirmed: list[bytes] = []
        self._unconfirmed_bytes = 0
        self._asked_about = (0, 0)  # how many of those changes, and of those bytes
        self._awaited: dict[int, str] = {}  # the topics of the answers to come, by number
        self._asked_at = 0.0
        self._stamped: dict[str, float] = {}  # the latest time of each device's live values
        self._awaits_echo = identity.hears_birth
        self._echo_by = math.inf
        self.echoed = False
        self.death_refusal: str | None = None
        birth = identity.topic("NBIRTH") if identity.hears_birth else None
        for topic in filter(None, (identity.topic("NCMD"), identity.host_topic, birth)):
            self._subscribe(topic)

    @property
    def is_born(self) -> bool:
        return self._born_at is not None

    @property
    def asks_to_hear_birth(self) -> bool:
        """Whether our subscription to our own birth is still unanswered."""
        return self._identity.topic("NBIRTH") in self._awaited.values()

    @property
    def problems(self) -> list[str]:
        waiting = f"waiting for the primary host '{self._identity.primary_host}' to be online"
        return [*self._problems.values(), *([] if self._host_online else [waiting])]

    @property
    def settled(self) -> bool:
        """Whether all that can be sent has arrived."""
        return not self._awaited and not (self._host_online and (self._store or self.unconfirmed))

    def hear(self, happening: object) -> None:
        match happening:
            case Closed(reason):
                raise UplinkError(reason)
            case Acknowledged(number, refusal) if topic := self._awaited.pop(number, None):
                self._hear_answer(topic, refusal)
            case Received(topic, _, retained=False) if topic == self._identity.topic("NBIRTH"):
                self.echoed, self._awaits_echo = True, False
            case Received(topic, content) if topic == self._identity.host_topic:
                self._hear_host(topic, content)
            case Received(_, content, retained=False):
                self._wants_birth |= payload.asks_for_rebirth(content)

    def _hear_answer(self, topic: str, refusal: str | None) -> None:
        if topic == self._identity.topic("NBIRTH"):
            self._awaits_echo &= not refusal  # we may well be allowed to publish all the same
        elif topic == self._identity.topic("NDEATH"):
            self.death_refusal = refusal
        else:
            if refusal:
                self._problems[topic] = f"the broker refuses {topic} ({refusal})"
            changes, size = self._asked_about
            del self.unconfirmed[:changes]
            self._unconfirmed_bytes, self._asked_about = self._unconfirmed_bytes - size, (0, 0)

    def _hear_host(self, topic: str, content: bytes) -> None:
        try:
            state = msgspec.json.decode(content, type=_State)
        except (msgspec.DecodeError, UnicodeDecodeError):
            self._problems[topic] = f"{topic} holds no state of Sparkplug 3.0"
            return
        self._problems.pop(topic, None)
        if state.timestamp < self._host_time:  # late, from the host's last connection
            if state.online and not self._host_online:
                self._problems[topic] = f"{topic} is older than the last; check the host's clock"
            return
        if self._host_online and not state.online:
            raise HostGoneError
        self._wants_birth |= state.timestamp > self._host_time  # a host that has started anew
        self._host_online, self._host_time = state.online, state.timestamp

    def speak(self, hurry: bool) -> None:
        """Send what is due. In a `hurry`, have it confirmed at once."""
        now = time.monotonic()
        if self._awaited and now - self._asked_at > self._patience_s:
            raise UplinkError(f"no answer from the broker in {self._patience_s:g} s")
        if self._awaits_echo and now > self._echo_by:
            self._awaits_echo = False
            raise NoEchoError
        if not self._host_online or (self._born_at is None and self._awaited):
            return
        if (self._wants_birth or self._store.needs_birth) and self._has_room:
            if self._born_at is not None and now - self._born_at < _BETWEEN_BIRTHS_S:
                return
            self._be_born(now)
        self._send_data()
        due = (
            hurry
            or now - self._asked_at >= _CONFIRM_S
            or self._unconfirmed_bytes > _WINDOW_BYTES / 2
        )
        if due and self._unconfirmed_bytes and not self._awaited and not self._awaits_echo:
            self._asked_about = len(self.unconfirmed), self._unconfirmed_bytes
            self._subscribe(self._identity.topic("NCMD"))

    def say_death(self) -> None:
        topic, self._asked_at = self._identity.topic("NDEATH"), time.monotonic()
        self._awaited[self._line.connection.publish(topic, death(self._bd_seq))] = topic
        self._host_online = False

    @property
    def _has_room(self) -> bool:
        return self._unconfirmed_bytes < _WINDOW_BYTES

    def _subscribe(self, topic: str) -> None:
        self._awaited[self._line.connection.subscribe(topic)] = topic
        self._asked_at = time.monotonic()

    def _be_born(self, now: float) -> None:
        self._born_at, self._wants_birth, self._seq, self._dead = now, False, 0, set()
        wall, self._echo_by = time.time(), min(self._echo_by, now + _ECHO_S)
        own: list[Sample] = [
            _number(self._bd_seq, wall),
            (Metric(payload.REBIRTH, Type.BOOLEAN, graded=False), wall, False),
            (
                Metric("Properties/Software", Type.STRING, graded=False),
                wall,
                f"plantwatch {__version__}",
            ),
        ]
        self._publish("NBIRTH", None, own)
        for name, samples in self._store.birth().items():
            self._publish("DBIRTH", name, self._stamp(name, samples, time.time()))

    def _stamp(self, name: str, samples: Sequence[Sample], when: float) -> list[Sample]:
        """Live values, at a time after those before them.

        A host marks every metric stale at the time of a death, and may ignore a value that is older
        than the one it has. So a birth has the present time, and not that of the asset's last step.
        """
        least = self._stamped.get(name, -math.inf) + _TICK_S
        if when < least:
            now = time.time()
            when = max(now, least) if least < now + 1 else now  # unless our clock was set back
        self._stamped[name] = when
        return [(metric, when, value) for metric, _, value in samples]

    def _send_data(self) -> None:
        store = self._store
        while self._has_room and not store.needs_birth and (batch := store.take(_MOST_SAMPLES)):
            self.unconfirmed += batch.changes
            for name, samples in batch.samples.items():
                self._revive(name)
                if not batch.historical:
                    samples = self._stamp(name, samples, samples[0][1])
                self._publish("DDATA", name, samples, batch.historical)
        for name in store.devices if self._has_room and not store else ():
            if not store.is_quiet(name):
                self._revive(name)
            elif name not in self._dead:
                self._dead.add(name)
                self._publish("DDEATH", name, [])
                self._stamp(name, [], time.time())

    def _revive(self, name: str) -> None:
        if name in self._dead:
            self._dead.remove(name)
            self._publish("DBIRTH", name, self._stamp(name, self._store.latest(name), time.time()))

    def _publish(
        self, kind: str, device: str | None, samples: Sequence[Sample], historical: bool = False
    ) -> None:
        topic, birth = self._identity.topic(kind, device), kind.endswith("BIRTH")
        content = payload.encode(
            time.time(), self._seq, samples, birth=birth, historical=historical
        )
        size, limit = packet_size(topic, content), self._line.offer.largest_packet
        if size <= limit:
            self._line.connection.publish(topic, content, qos=0)
            self._seq, self._unconfirmed_bytes = (
                (self._seq + 1) % 256,
                self._unconfirmed_bytes + size,
            )
        elif birth or len(samples) < 2:
            raise UplinkError(
                f"{topic} needs {size} bytes, and the broker takes {limit}; raise its limit"
            )
        else:
            for half in (samples[: len(samples) // 2], samples[len(samples) // 2 :]):
                self._publish(kind, device, half, historical)
