"""Hears what a gateway publishes, as any subscriber would."""

import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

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
from edge_agent.uplink.messages import EVENT, STATUS, SUMMARY, Event, Status, Summary, decode
from hil.errors import RigError

_CONNECT_S = 10.0


class Listener:
    """The lists grow on the network thread. Duplicates are dropped, as the format intends."""

    def __init__(self, broker: Broker, folder: Path, prefix: str) -> None:
        self.summaries: list[Summary] = []
        self.events: list[Event] = []
        self.statuses: list[Status] = []  # none that was retained from before
        self.numbers: dict[str, set[int]] = {}  # by stream
        self.malformed: list[str] = []
        self.least_age = float("inf")  # of a summary when it came, by our clock against theirs
        self.prefix = prefix
        self._changed = threading.Condition()
        self._stage, self._failure = 0, ""
        try:
            self._connection = Connection(broker, folder, f"hil-{os.urandom(6).hex()}", self._take)
        except UplinkError as error:
            raise RigError(f"the rig cannot listen: {error}") from None
        try:
            if self.wait_for(lambda: self._stage >= 1, _CONNECT_S):
                self._connection.subscribe(f"{prefix}#")
            if not self.wait_for(lambda: self._stage >= 2, _CONNECT_S):
                raise RigError(f"the rig cannot listen: {broker.url} does not answer")
        except BaseException:
            self.close()
            raise

    def wait_for(self, condition: Callable[[], bool], timeout: float) -> bool:
        with self._changed:
            met = self._changed.wait_for(lambda: bool(self._failure) or condition(), timeout)
        self.check()
        return met

    def check(self) -> None:
        if self._failure:
            raise RigError(f"the rig cannot listen: {self._failure}")

    def close(self) -> None:
        self._connection.close(politely=True)

    def _take(self, happening: Happening) -> None:
        with self._changed:
            match happening:
                case Closed(reason):
                    self._failure = self._failure or reason
                case Acknowledged(_, str(refusal)):
                    self._failure = f"the broker denies {self.prefix}# ({refusal})"
                case Connected() | Acknowledged():
                    self._stage += 1
                case Received(topic, payload, retained=False):
                    try:
                        self._file(topic.removeprefix(self.prefix), payload)
                    except ValueError as error:
                        self.malformed.append(f"{topic}: {error}")
            self._changed.notify_all()

    def _file(self, topic: str, payload: bytes) -> None:
        if topic == STATUS:
            self.statuses.append(decode(payload, Status))
        elif topic == EVENT:
            if self._is_new(event := decode(payload, Event)):
                self.events.append(event)
        elif topic.startswith(f"{SUMMARY}/") and self._is_new(summary := decode(payload, Summary)):
            self.summaries.append(summary)
            self.least_age = min(self.least_age, time.time() - summary.time)

    def _is_new(self, message: Summary | Event) -> bool:
        numbers = self.numbers.setdefault(message.stream, set())
        new = message.seq not in numbers
        numbers.add(message.seq)
        return new
