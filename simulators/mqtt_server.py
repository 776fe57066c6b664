"""Simulated signals as MQTT messages, to whoever connects and subscribes.

It is a publisher and its broker in one, with only as much of the protocol as a subscriber needs.
Through a real broker we could not know when a scan has arrived, and lock-step must: `publish`
returns once every subscriber has acknowledged it.
"""

import asyncio
import json
import math
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from simulators.link_faults import LinkFault
from simulators.loop import LoopThread
from simulators.registers import CLOCK, Register

_CONNECT, _PUBACK, _SUBSCRIBE, _PING, _DISCONNECT = 1, 4, 8, 12, 14
_PATIENCE_S = 20.0


@dataclass(frozen=True, slots=True)
class Field:
    topic: str
    path: str | None  # in a JSON message; None for a plain number
    time_path: str | None
    register: Register  # for its signal and scale
    count: str  # the value, if there is one, that moves on with each new result of the signal
    where: Mapping[str, Any] = field(default_factory=dict)  # what other paths hold beside it


@dataclass(eq=False)
class _Client:
    writer: asyncio.StreamWriter
    five: bool = False
    topics: set[str] = field(default_factory=set)
    unacknowledged: int = 0
    number: int = 0

    def send(self, first: int, body: bytes) -> None:
        size, head = len(body), bytes([first])
        while size > 127:
            size, head = size >> 7, head + bytes([size & 127 | 128])
        self.writer.write(head + bytes([size]) + body)

    def deliver(self, topic: str, payload: bytes) -> None:
        self.number, self.unacknowledged = self.number % 65535 + 1, self.unacknowledged + 1
        name = topic.encode()
        head = struct.pack(f">H{len(name)}sH", len(name), name, self.number)
        self.send(0x32, head + b"\0" * self.five + payload)


class MqttServer:
    has_clock = False

    def __init__(self, host: str, port: int, fields: Sequence[Field]) -> None:
        """Raises OSError if the address cannot be had."""
        self.faults: dict[int, LinkFault] = {}
        self.requests = 0
        self._fields: dict[str, list[Field]] = {}
        for published in fields:
            self._fields.setdefault(published.topic, []).append(published)
        self._values: Mapping[str, float] = {}
        self._due: set[str] = set()  # the topics that have a message in this scan
        self._clients: set[_Client] = set()
        self._acknowledged = asyncio.Event()
        self._loop = LoopThread()
        try:
            self._server = self._loop.call(asyncio.start_server(self._serve, host, port))
        except BaseException:
            self._loop.stop()
            raise
        self.port = int(self._server.sockets[0].getsockname()[1])

    def publish(self, values: Mapping[str, float]) -> None:
        self._loop.call(self._publish(values), 2 * _PATIENCE_S)

    def close(self) -> None:
        self._loop.call(self._shut_down())
        self._loop.stop()

    async def _shut_down(self) -> None:
        self._server.close()
        for client in self._clients:
            client.writer.close()

    async def _publish(self, values: Mapping[str, float]) -> None:
        before, self._values = self._values, values
        if values.get(CLOCK, math.nan) != before.get(CLOCK):
            self._due = set()
        for topic, fields in self._fields.items():
            counts = [own.count for own in fields if own.count in values]
            moved = not counts or any(values[counter] != before.get(counter) for counter in counts)
            self._due |= {topic} if moved else set()
        for fault in self.faults.values():
            fault.applied += 1
            self._due = set()
            for client in self._clients if fault.kind == "dropped" else ():
                client.writer.close()
        for client in self._clients:
            for topic in client.topics & self._due:
                for message in self._messages(topic):
                    client.deliver(topic, message)
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                while any(client.unacknowledged for client in self._clients):
                    self._acknowledged.clear()
                    await self._acknowledged.wait()

    def _messages(self, topic: str) -> list[bytes]:
        """One for each device that shares the topic. A `*` in a path is an element of a list."""
        documents: dict[str, Any] = {}
        elements: dict[str, dict[str, int]] = {}
        for served in self._fields[topic]:
            raw = served.register.raw(self._values)
            value = None if math.isnan(raw) else raw
            if served.path is None:
                return [json.dumps(value).encode()]
            where = sorted(served.where.items())
            sender = repr([pair for pair in where if "*" not in pair[0].split(".")])
            places = elements.setdefault(f"{sender} {served.path.partition('*')[0]}", {})
            place = places.setdefault(repr(where), len(places))
            keys = {**served.where, served.path: value}
            if served.time_path:
                keys[served.time_path] = self._values.get(CLOCK)
            for path, held in keys.items():
                documents[sender] = _put(documents.get(sender), path.split("."), held, place)
        return [json.dumps(document).encode() for document in documents.values()]

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients.add(client := _Client(writer))
        with suppress(OSError, EOFError, IndexError, ValueError, asyncio.CancelledError):
            while (kind := (await reader.readexactly(1))[0] >> 4) != _DISCONNECT:
                size, shift = 0, 0
                while (byte := (await reader.readexactly(1))[0]) & 128:
                    size, shift = size | (byte & 127) << shift, shift + 7
                self._answer(client, kind, await reader.readexactly(size | byte << shift))
        self._clients.discard(client)
        self._acknowledged.set()
        writer.close()

    def _answer(self, client: _Client, kind: int, body: bytes) -> None:
        if kind == _CONNECT:
            client.five = body[6] == 5
            client.send(0x20, bytes(2 + client.five))
        elif kind == _PING:
            client.send(0xD0, b"")
        elif kind == _PUBACK:
            client.unacknowledged -= 1
            self._acknowledged.set()
        elif kind == _SUBSCRIBE:
            self.requests += 1
            rest, granted = body[3 + body[2] :] if client.five else body[2:], b""
            while rest:
                end = 2 + int.from_bytes(rest[:2])
                wanted, rest, granted = rest[2:end].decode(), rest[end + 1 :], granted + b"\1"
                topics = self._fields.keys() if wanted == "#" else {wanted}
                client.topics |= topics
                for topic in topics & self._due:  # before the answer, so as to be in this scan
                    for message in self._messages(topic):
                        client.deliver(topic, message)
            client.send(0x90, body[:2] + b"\0" * client.five + granted)


def _put(document: Any, levels: Sequence[str], value: object, place: int) -> Any:
    """`place` is that of the first `*`. Any later one has a list to itself."""
    if not levels:
        return value
    if levels[0] == "*":
        document = document if isinstance(document, list) else []
        document += [None] * (place + 1 - len(document))
        document[place] = _put(document[place], levels[1:], value, 0)
    else:
        document = document if isinstance(document, dict) else {}
        document[levels[0]] = _put(document.get(levels[0]), levels[1:], value, place)
    return document
