"""Tags from the messages on a broker. A poll gives the latest that came since the poll before.

A message is new once. A retained one is the broker's memory, of unknown age, and is never new; nor
is one whose own time is old, or no later than that of the last.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from edge_agent.broker import Received
from edge_agent.field.mqtt import payload
from edge_agent.field.mqtt.subscription import Subscription
from edge_agent.field.novelty import Novelty
from edge_agent.field.source import GOOD, Health, Reading, Readings, scaled
from edge_agent.site.sources import MqttDevice, MqttTag

_HICCUP_S = 1.0


@dataclass(slots=True)
class _Heard:
    reading: Reading
    at: float  # on the monotonic clock
    trouble: str = ""  # with the message, in words
    stamp: float | None = None  # its own time, until a poll has judged it


class MqttSource:
    def __init__(self, config: MqttDevice, folder: Path, resumed: bool = False) -> None:
        self.health = Health()
        self._config, self._folder = config, folder
        self._novelty = Novelty(config.tags, config.period, resumed)
        self._names: dict[str, list[str]] = {}  # by topic
        for name, tag in config.tags.items():
            self._names.setdefault(tag.topic, []).append(name)
        self._subscription: Subscription | None = None
        self._lock = threading.Lock()
        self._heard: dict[str, _Heard] = {}
        self._stamps = dict.fromkeys(config.tags, -math.inf)  # of the last message believed
        self._told: dict[str, str] = {}

    def expects_silence(self) -> bool:
        return False  # it has a line to itself

    def close(self) -> None:
        subscription, self._subscription = self._subscription, None
        if subscription:
            subscription.close()

    def poll(self, time: float) -> Iterator[Readings]:
        tags = self._config.tags
        try:
            refused = self._subscribed().refused
        except ConnectionError as error:
            self.health.note(str(error))
            self.health.polled(answered=False, succeeded=False)
            found = dict.fromkeys(tags, Reading("no_reply"))
        else:
            found, troubles = {}, {}
            with self._lock:
                for name, tag in tags.items():
                    found[name], trouble = self._take(name, time)
                    if why := refused.get(tag.topic):
                        found[name], trouble = Reading("refused"), f"is refused to us ({why})"
                    if trouble:
                        troubles[name] = f"the topic {tag.topic} {trouble}"
            for _, trouble in troubles.items() - self._told.items():
                self.health.note(trouble)
            self._told = troubles
            self.health.polled(answered=True, succeeded=True, lost=troubles)
        yield {name: self._novelty.qualify(name, found, time) for name in tags}

    def _subscribed(self) -> Subscription:
        if self._subscription and self._subscription.ended:
            self.health.note(self._subscription.ended)
            self.close()
        if self._subscription is None:
            nothing = Reading("no_message")
            self._heard = {n: _Heard(nothing, monotonic()) for n in self._config.tags} | self._heard
            self._subscription = Subscription(self._config, self._folder, self._names, self._hear)
        return self._subscription

    def _take(self, name: str, time: float) -> tuple[Reading, str]:
        heard, max_age = self._heard[name], self._config.max_age(name)
        stamp, heard.stamp = heard.stamp, None
        if stamp is not None and abs(time - stamp) > max_age:
            side = "old" if stamp < time else "ahead of our clock"
            heard.reading = Reading("stale", heard.reading.value)
            heard.trouble = f"has messages over {max_age:g} s {side}"
        elif stamp is not None:
            self._stamps[name] = stamp
        reading, age = heard.reading, monotonic() - heard.at
        heard.reading = reading._replace(new=False)
        if age > max_age:
            quality = "stale" if reading.quality == GOOD else reading.quality
            silence = f"has had no new message for {max_age:g} s"
            return Reading(quality, reading.value), heard.trouble or silence
        # One that has lain through a stall is not of the present, but a held result never was.
        lain = age > 2 * self._config.period + _HICCUP_S and not self._config.tags[name].held
        return heard.reading if lain else reading, heard.trouble

    def _hear(self, message: Received) -> None:
        names, document, trouble = self._names.get(message.topic, []), None, ""
        try:
            document = payload.parse(message.payload)
        except ValueError as error:
            trouble = f"has a message that {error}"
        with self._lock:
            for name in names:
                before = self._heard[name]
                heard = _Heard(Reading("bad_reply"), monotonic(), trouble)
                try:
                    heard = heard if trouble else _read(self._config.tags[name], document)
                except ValueError as error:
                    heard.trouble = f"has a message that {error}"
                except LookupError as error:
                    if before.reading.quality == GOOD:
                        continue  # some gateways send only the fields that have changed
                    heard.trouble = f"has a message with no field {error.args[0]}"
                if message.retained:
                    if before.reading.quality != "no_message":
                        continue
                    if heard.reading.quality == GOOD:
                        heard = _Heard(Reading("retained", heard.reading.value), before.at)
                if heard.stamp is None or heard.stamp > self._stamps[name]:
                    self._heard[name] = heard


def _read(tag: MqttTag, document: object) -> _Heard:
    reading = scaled(tag, payload.number(payload.find(document, tag.field)))
    if not tag.time_field:
        return _Heard(reading, monotonic())
    stamp = payload.unix_seconds(payload.find(document, tag.time_field))
    return _Heard(reading, monotonic(), stamp=stamp)
