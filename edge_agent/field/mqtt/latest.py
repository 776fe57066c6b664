"""What the messages have said of one tag, and which of them a poll is to believe."""

import math
from bisect import insort
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from time import monotonic

from edge_agent.field.mqtt import payload
from edge_agent.field.mqtt.fields import ABSENT, Found, Message
from edge_agent.field.source import GOOD, Reading, scaled
from edge_agent.site.sources import MqttTag

_HICCUP_S = 1.0
_MOST_WAITING = 16  # the newest that have come since the last poll
_MOST_OWNERS = 256
_GOOD_WORDS = ("good", "ok")  # a quality's word may go on, as in GoodLocalOverride


@dataclass(slots=True)
class _Heard:
    reading: Reading
    at: float  # on the monotonic clock
    trouble: str = ""  # with the message, in words
    stamp: float = math.nan  # its own time


class Latest:
    """`good_words` is None unless the tag is another's quality, and empty for the usual words."""

    def __init__(
        self, tag: MqttTag, period: float, max_age: float, good_words: Collection[str] | None
    ) -> None:
        self._tag, self._period, self._max_age, self._good_words = tag, period, max_age, good_words
        self._heard = _Heard(Reading("no_message"), monotonic())
        self._waiting: list[_Heard] = []  # by their own times, which only a poll can judge
        self._believed = self._polled = -math.inf  # the times of the last message and poll
        self._owners: deque[tuple[tuple[str, str], ...]] = deque(maxlen=_MOST_OWNERS)
        self._mixed = ""  # why the tag is not of one value

    def hear(self, message: Message | ValueError, retained: bool) -> None:
        """An error stands for a message that cannot be parsed."""
        if isinstance(message, ValueError):
            heard = [_refusal(f"has a message that {message}")]
        elif found := message.find(self._tag):
            heard = self._read_all(found, message.owner(self._tag))
        else:
            return
        for one in heard:
            if not retained and one.stamp == one.stamp:
                insort(self._waiting, one, key=lambda waiting: waiting.stamp)
            elif not retained:
                self._heard = one
            elif self._heard.reading.quality == "no_message" and one is heard[-1]:
                kept = _Heard(Reading("retained", one.reading.value), self._heard.at)
                self._heard = kept if one.reading.quality == GOOD else one
        del self._waiting[:-_MOST_WAITING]

    def _read_all(self, found: list[Found], owner: tuple[tuple[str, str], ...]) -> list[_Heard]:
        tag = self._tag
        self._watch_owner(owner)
        if self._mixed:
            self._waiting.clear()
            return [_refusal(self._mixed)]
        whole = [
            f for f in found if f.value is not ABSENT and not (tag.time_field and f.time is ABSENT)
        ]
        if not whole:
            if self._waiting or self._heard.reading.quality == GOOD:
                return []  # some gateways send only the fields that have changed
            lacking = tag.field if found[0].value is ABSENT else tag.time_field
            return [_refusal(f"has a message with no field {lacking}")]
        if len({repr(one.time) for one in whole}) < len({repr(one) for one in whole}):
            mend = "narrow it with where" if tag.time_field else "give time_field, or more in where"
            return [_refusal(f"has a message with {len(whole)} values for {tag.field}; {mend}")]
        heard = [self._read(one) for one in whole]
        return sorted(heard, key=lambda one: one.stamp if one.stamp == one.stamp else -math.inf)

    def _watch_owner(self, owner: tuple[tuple[str, str], ...]) -> None:
        """A message's own number never comes back, and a name that does is of another value."""
        if self._owners and owner == self._owners[-1]:
            return
        if owner and owner in self._owners:
            key, text = next((pair for pair in owner if pair not in self._owners[-1]), owner[0])
            self._mixed = self._mixed or (
                f"has values of more than one {key:.40} at {self._tag.field}, such as "
                f"{text!r:.60}; say which with where, as `plantwatch probe` shows, "
                'or give "*" there if any will do'
            )
        if owner:
            self._owners.append(owner)

    def _read(self, found: Found) -> _Heard:
        stamp = math.nan
        try:
            if self._tag.time_field:
                stamp = payload.unix_seconds(found.time)
            return _Heard(scaled(self._tag, self._number(found.value)), monotonic(), "", stamp)
        except ValueError as error:
            return _Heard(Reading("bad_reply"), monotonic(), f"has a message that {error}", stamp)

    def _number(self, value: object) -> float | None:
        word = value.strip().lower() if isinstance(value, str) else None
        if word is None or self._good_words is None:
            return payload.number(value)
        if word in self._good_words:
            return 1.0
        try:
            return payload.number(value)
        except ValueError:
            return float(not self._good_words and word.startswith(_GOOD_WORDS))

    def take(self, time: float) -> tuple[Reading, str]:
        """The reading for a poll at this time, and what is wrong, in words."""
        self._judge(time)
        heard = self._heard
        reading, age = heard.reading, monotonic() - heard.at
        heard.reading = reading._replace(new=False)
        if age > self._max_age:
            quality = "stale" if reading.quality == GOOD else reading.quality
            silence = f"has had no new message for {self._max_age:g} s"
            return Reading(quality, reading.value), heard.trouble or silence
        # One that has lain through a stall is not of the present, but a held result never was.
        lain = age > 2 * self._period + _HICCUP_S and not self._tag.held
        return heard.reading if lain else reading, heard.trouble

    def _judge(self, time: float) -> None:
        """Believe the newest of the waiting messages whose time is near our own."""
        if time < self._polled - _HICCUP_S and self._believed > time:  # our clock was set back
            self._believed = -math.inf
        self._polled = time
        newer = [heard for heard in self._waiting if heard.stamp > self._believed]
        self._waiting = []
        if timely := [heard for heard in newer if abs(time - heard.stamp) <= self._max_age]:
            self._heard, self._believed = timely[-1], timely[-1].stamp
        elif newer:
            self._heard = heard = newer[-1]
            side = "old" if heard.stamp < time else "ahead of our clock"
            heard.reading = Reading("stale", heard.reading.value)
            heard.trouble = f"has messages over {self._max_age:g} s {side}"


def _refusal(trouble: str) -> _Heard:
    return _Heard(Reading("bad_reply"), monotonic(), trouble)
