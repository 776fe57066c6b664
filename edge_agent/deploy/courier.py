"""The office's side of `plantwatch deploy`: finds the gateways, sends, and collects the answers."""

import os
import queue
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from edge_agent.broker import (
    Acknowledged,
    Closed,
    Connected,
    Connection,
    Happening,
    Received,
    UplinkError,
    packet_size,
)
from edge_agent.common.errors import InputError
from edge_agent.deploy.package import (
    APPLIED,
    CONFIRMED,
    DROPPED,
    REFUSED,
    SHADOW_DROPPED,
    SHADOW_PROMOTED,
    SHADOW_STARTED,
    UNDONE,
)
from edge_agent.site.mqtt import Broker
from edge_agent.uplink.messages import DEPLOY, EVENT, STATUS, Event, Status, decode, topic_prefix

ANY = "*"
_BROKER_S = 20.0
_QUIET_S = 1.5  # with no new gateway, after which the retained statuses have all come
_WINDOW = 10
ON_TRIAL = (APPLIED, SHADOW_STARTED, SHADOW_PROMOTED)  # answers after which another is to come
TAKEN_BACK = (UNDONE, DROPPED, SHADOW_DROPPED)


class Address(NamedTuple):
    site: str
    gateway: str

    def __str__(self) -> str:
        return f"{self.site}/{self.gateway}"

    def covers(self, other: "Address") -> bool:
        return all(own in (ANY, theirs) for own, theirs in zip(self, other, strict=True))

    def topic(self, last: str) -> str:
        return topic_prefix(*("+" if level == ANY else level for level in self)) + last


@dataclass
class Delivery:
    package_id: str
    answer: str = ""  # the kind of the latest event about it
    heard: set[tuple[str, str | None]] = field(default_factory=set)  # each kind and asset

    @property
    def settled(self) -> bool:
        return self.answer in (CONFIRMED, REFUSED, *TAKEN_BACK)


class Courier:
    """Raises InputError when the broker cannot be used."""

    def __init__(self, broker: Broker, on_answer: Callable[[Address, str], None]) -> None:
        self.statuses: dict[Address, Status] = {}
        self.deliveries: dict[Address, Delivery] = {}
        self._url, self._on_answer = broker.url, on_answer
        self._inbox: queue.SimpleQueue[Happening] = queue.SimpleQueue()
        self._offer: Connected | None = None
        self._awaited: dict[int, Address | str] = {}  # a package's gateway, or a subscription
        self._found_at = time.monotonic()
        name = broker.client_id or f"plantwatch-{os.urandom(6).hex()}"
        try:
            self._connection = Connection(broker, Path(), name, self._inbox.put)
        except UplinkError as error:
            raise InputError(str(error)) from None

    def find(self, wanted: Sequence[Address], wait_s: float) -> None:
        """Fill `statuses`. A broker that retains none has to be listened to for all of `wait_s`."""
        self._need(lambda: self._offer is not None)
        for topic in (address.topic(last) for address in wanted for last in (EVENT, STATUS)):
            self._awaited[self._connection.subscribe(topic)] = topic
        self._need(lambda: not self._awaited)
        self._found_at, open_ended = time.monotonic(), any(ANY in address for address in wanted)

        def all_in() -> bool:
            if not open_ended and all(address in self.statuses for address in wanted):
                return True
            retains = self._offer and self._offer.retain
            return bool(retains and time.monotonic() - self._found_at > _QUIET_S)

        self._wait_until(all_in, max(wait_s, _BROKER_S))

    def send(self, to: Address, package_id: str, payload: bytes) -> None:
        assert self._offer
        self.deliveries[to] = Delivery(package_id)
        size, most = packet_size(to.topic(DEPLOY), payload), self._offer.largest_packet
        if size > most:
            self._answer(to, REFUSED, f"it has {size} bytes, and the broker takes at most {most}")
            return
        window = min(_WINDOW, self._offer.receive_maximum)
        self._need(lambda: len(self._awaited) < window)
        self._awaited[self._connection.publish(to.topic(DEPLOY), payload, qos=self._offer.qos)] = to

    def wait_for_answers(self, wait_s: float) -> None:
        self._need(lambda: not self._awaited)
        self._wait_until(
            lambda: all(delivery.settled for delivery in self.deliveries.values()), wait_s
        )

    def _wait_until(self, condition: Callable[[], bool], wait_s: float) -> bool:
        deadline = time.monotonic() + wait_s
        while not condition():
            if time.monotonic() >= deadline:
                return False
            with suppress(queue.Empty):
                self._take(self._inbox.get(timeout=0.1))
        return True

    def close(self) -> None:
        self._connection.close(politely=not self._awaited)

    def _need(self, condition: Callable[[], bool]) -> None:
        """Long enough for packages of the largest size on a slow line."""
        if not self._wait_until(condition, _BROKER_S * (1 + 5 * bool(self.deliveries))):
            raise InputError(f"{self._url} does not answer")

    def _take(self, happening: Happening) -> None:
        match happening:
            case Connected():
                self._offer = happening
            case Closed(reason):
                hint = "; is a package over its size limit, or denied?" if self.deliveries else ""
                raise InputError(f"{reason}{hint if self._awaited else ''}")
            case Acknowledged(number, refusal):
                self._acknowledged(self._awaited.pop(number), refusal)
            case Received(topic, payload):
                with suppress(ValueError):  # an odd gateway must not stop the others' deployment
                    _, _, site, gateway, last = topic.split("/")
                    self._heard(Address(site, gateway), last, payload)

    def _acknowledged(self, what: Address | str, refusal: str | None) -> None:
        if isinstance(what, str):
            if refusal:
                raise InputError(f"the broker denies {what} ({refusal}); check its access list")
        elif refusal:
            self._answer(what, REFUSED, f"the broker denies {what.topic(DEPLOY)} ({refusal})")

    def _heard(self, sender: Address, last: str, payload: bytes) -> None:
        if last == STATUS:
            if sender not in self.statuses:
                self._found_at = time.monotonic()
            self.statuses[sender] = decode(payload, Status)
            return
        event, delivery = decode(payload, Event), self.deliveries.get(sender)
        if not delivery or event.command_id != delivery.package_id:
            return
        # The broker may deliver an event twice, or a package, whose second copy is refused.
        if (event.kind, event.asset) in delivery.heard or (
            event.kind == REFUSED and delivery.answer
        ):
            return
        delivery.heard.add((event.kind, event.asset))
        failed = delivery.answer in TAKEN_BACK  # that stands, however its other assets fare
        self._answer(sender, delivery.answer if failed else event.kind, event.detail)

    def _answer(self, gateway: Address, kind: str, detail: str) -> None:
        self.deliveries[gateway].answer = kind
        self._on_answer(gateway, detail)
