"""What the broker will not take, kept out of the way of what it will. No I/O.

    too large                    the message is slimmed, or else passed by
    a topic is denied            the topic is barred
    one message is turned down   it is set aside; several in a row bar their topic

All of it stays in the outbox. In each later round the bars are lifted and one message of those set
aside is tried; if it passes, so may the rest. A hang-up costs a connection and a false will, so the
rounds grow longer while there are any.

A broker that hangs up does not say why. If the message is larger than any that it has taken, size
is presumed, and a limit halfway between is tried on that topic.
"""

import math
from collections import Counter
from typing import NamedTuple

from edge_agent.broker import LARGEST_PACKET, packet_size
from edge_agent.uplink.messages import STATUS
from edge_agent.uplink.slim import slimmed
from edge_agent.uplink.store import Stored

_OF_THE_TOPIC = {  # reasons that no other message on it would escape
    "not authorized": "; check its access list",
    "topic name invalid": "; check its rules for topics",
    "quota exceeded": "",
}
_REFUSALS_TO_BAR, _HANG_UPS_TO_BAR = 20, 2
_LONGEST_ROUND_S = 3600.0
_SLIMMING_SHOWN_S = 900.0

_Key = tuple[str, int]


class Sent(NamedTuple):
    topic: str  # after the prefix
    size: int = 0  # of the packet
    stored: Stored | None = None  # none for a status or a subscription

    @property
    def key(self) -> _Key | None:
        return (self.stored.stream, self.stored.seq) if self.stored else None


class Quarantine:
    """For the sender's thread, but for `problems`. Times are monotonic."""

    def __init__(self, prefix: str, round_s: float) -> None:
        self._prefix = prefix
        self._first_round_s = self._round_s = round_s
        self.round_at = math.inf
        self._stated_limit, self._largest_taken = LARGEST_PACKET, 0
        self._guessed_limits: dict[str, int] = {}
        self._barred: set[str] = set()
        self._aside: dict[str, dict[_Key, None]] = {}  # by topic, the longest untried first
        self._probes: dict[str, _Key] = {}
        self._strikes: Counter[str] = Counter()
        self._hung_up = False  # in this round
        self._refusals: dict[str, str] = {}
        self._too_large: dict[str, str] = {}
        self._slimming: dict[str, tuple[str, float]] = {}

    def problems(self, now: float) -> list[str]:
        slimming = [text for text, until in self._slimming.copy().values() if now < until]
        return [*self._refusals.copy().values(), *self._too_large.copy().values(), *slimming]

    def connected(self, largest_packet: int) -> None:
        if largest_packet != self._stated_limit:
            self._stated_limit, self._too_large, self._slimming = largest_packet, {}, {}

    def is_barred(self, topic: str) -> bool:
        return topic in self._barred

    def fit(self, topic: str, payload: bytes, key: _Key | None, now: float) -> bytes | None:
        """The payload to send, or None to pass this message by."""
        if topic in self._barred or key in self._aside.get(topic, ()):
            return None
        limit = min(self._stated_limit, self._guessed_limits.get(topic, LARGEST_PACKET))
        if (excess := packet_size(self._prefix + topic, payload) - limit) <= 0:
            return payload
        cause = f"the broker takes packets of at most {limit} bytes"
        if limit < self._stated_limit:
            cause = "the broker hangs up on large packets (raise its limit, or set max_packet_size)"
        if less := slimmed(topic, payload, len(payload) - excess):
            text = f"messages on {topic} go without their details, as {cause}"
            self._slimming[topic] = text, now + _SLIMMING_SHOWN_S
        else:
            self._too_large[topic] = f"messages on {topic} are held back, as {cause}"
        return less

    def accepted(self, sent: Sent, now: float) -> None:
        topic = sent.topic
        self._largest_taken, self._strikes[topic] = max(self._largest_taken, sent.size), 0
        if sent.key and self._probes.get(topic) == sent.key:
            del self._probes[topic]
            if self._aside.pop(topic, None):
                self.round_at = now
        if not self._aside.get(topic) and topic not in self._barred:
            self._refusals.pop(topic, None)
        if not sent.stored:
            self._too_large.pop(topic, None)

    def refused(self, sent: Sent, reason: str, now: float) -> None:
        where = self._prefix + sent.topic
        if reason in _OF_THE_TOPIC or not sent.stored:
            self._barred.add(sent.topic)
            problem = f"the broker denies {where} ({reason}){_OF_THE_TOPIC.get(reason, '')}"
        else:
            self._set_aside(sent, _REFUSALS_TO_BAR)
            problem = f"the broker turns down messages on {where} ({reason}), so they are held back"
        self._refusals[sent.topic] = problem
        self._plan_round(now)

    def cut_off(self, sent: Sent, now: float) -> None:
        """The connection ends each time that this message is sent."""
        self._hung_up = True
        self._plan_round(now)
        if 0 < self._largest_taken < sent.size:
            self._guessed_limits[sent.topic] = (sent.size + self._largest_taken) // 2
            return
        self._guessed_limits.pop(sent.topic, None)
        self._slimming.pop(sent.topic, None)
        self._set_aside(sent, _HANG_UPS_TO_BAR)
        self._refusals[sent.topic] = (
            f"the broker hangs up or falls silent at messages on {self._prefix}{sent.topic}, so "
            "they are held back; check its access list and its limit on size"
        )

    def new_round(self) -> None:
        """The caller goes through the outbox from its start again."""
        self._round_s = (
            min(2 * self._round_s, _LONGEST_ROUND_S) if self._hung_up else self._first_round_s
        )
        self.round_at, self._hung_up = math.inf, False
        if self._barred - {STATUS}:
            self._largest_taken = 0  # the broker's limit may have been lowered
        for topic in self._probes:  # never met, so the full outbox has dropped them
            self._aside.pop(topic, None)
            self._refusals.pop(topic, None)
        self._probes = {topic: next(iter(keys)) for topic, keys in self._aside.items() if keys}
        for topic, key in self._probes.items():
            del self._aside[topic][key]
        self._barred, self._guessed_limits, self._too_large = set(), {}, {}
        self._strikes.clear()

    def _set_aside(self, sent: Sent, strikes_to_bar: int) -> None:
        topic, key = sent.topic, sent.key
        if key:
            self._aside.setdefault(topic, {})[key] = None
        if key and self._probes.get(topic) == key:
            del self._probes[topic]
        else:
            self._strikes[topic] += 1
        if not key or self._strikes[topic] >= strikes_to_bar:
            self._barred.add(topic)

    def _plan_round(self, now: float) -> None:
        self.round_at = min(self.round_at, now + self._round_s)
