"""Tags from the messages on a broker. A poll gives the latest that came since the poll before.

A message is new once. A retained one is the broker's memory, of unknown age, and is never new; nor
is one whose own time is old, or no later than that of the last.
"""

import threading
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace

from edge_agent.broker import Received
from edge_agent.field.mqtt import payload
from edge_agent.field.mqtt.fields import Message
from edge_agent.field.mqtt.latest import Latest
from edge_agent.field.mqtt.subscription import Subscription
from edge_agent.field.novelty import Novelty
from edge_agent.field.source import Health, Reading, Readings
from edge_agent.site.sources import MqttDevice, MqttTag


def _numeric(tag: MqttTag) -> MqttTag:
    """A quality tag reads 1 for a word that means good."""
    codes = tuple(1.0 if isinstance(code, str) else code for code in tag.quality_good)
    return replace(tag, quality_good=codes)


class MqttSource:
    def __init__(self, config: MqttDevice, folder: Path, resumed: bool = False) -> None:
        self.health = Health()
        self._config, self._folder = config, folder
        self._novelty = Novelty(
            {name: _numeric(tag) for name, tag in config.tags.items()}, config.period, resumed
        )
        self._names: dict[str, list[str]] = {}  # by topic
        for name, tag in config.tags.items():
            self._names.setdefault(tag.topic, []).append(name)
        self._subscription: Subscription | None = None
        self._lock = threading.Lock()
        self._latest: dict[str, Latest] = {}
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
                    found[name], trouble = self._latest[name].take(time)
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
            self._latest = self._latest or self._nothing_yet()
            self._subscription = Subscription(self._config, self._folder, self._names, self._hear)
        return self._subscription

    def _nothing_yet(self) -> dict[str, Latest]:
        config = self._config
        good_words: dict[str, set[str]] = {}  # by quality tag
        for tag in config.tags.values():
            if tag.quality:
                words = (code.lower() for code in tag.quality_good if isinstance(code, str))
                good_words.setdefault(tag.quality, set()).update(words)
        return {
            name: Latest(tag, config.period, config.max_age(name), good_words.get(name))
            for name, tag in config.tags.items()
        }

    def _hear(self, received: Received) -> None:
        message: Message | ValueError
        try:
            message = Message(payload.parse(received.payload))
        except ValueError as error:
            message = error
        with self._lock:
            for name in self._names.get(received.topic, []):
                self._latest[name].hear(message, received.retained)
