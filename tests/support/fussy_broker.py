"""A broker for one client, with rules that mosquitto cannot be given. It uses no MQTT library."""

import json
import socket
import struct
import threading
from contextlib import suppress

TAKE, HANG_UP, IGNORE = 0, "hang up", "ignore"
NOT_AUTHORIZED, BAD_PAYLOAD = 0x87, 0x99


def _length(size):
    return bytes([size & 127 | 128]) + _length(size >> 7) if size > 127 else bytes([size])


def _packet(kind, body):
    return bytes([kind]) + _length(len(body)) + body


def _read_packet(stream):
    head, size, shift = stream.read(1), 0, 0
    while head and (byte := stream.read(1)):
        size, shift = size | (byte[0] & 127) << shift, shift + 7
        if byte[0] < 128:
            if len(body := stream.read(size)) == size:
                return head[0], body, 1 + shift // 7 + size
            break
    raise OSError("closed")


class FussyBroker:
    """`rule(topic, message, packet size)` gives TAKE, a reason code, HANG_UP or IGNORE.

    Payloads are JSON. A command is sent at each connection until it is acknowledged.
    """

    def __init__(self, rule=lambda topic, message, size: TAKE, stated_limit=None):
        self.rule, self.stated_limit, self.refusal = rule, stated_limit, 0
        self.taken, self.sizes, self.connections = [], [], 0
        self.unacknowledged, self._commands = {}, 0
        self._client, self._five, self._lock = None, True, threading.RLock()
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def of(self, kind):
        return [message for topic, message in list(self.taken) if topic.split("/")[0] == kind]

    def command(self, topic, message):
        with self._lock:
            self._commands += 1
            self.unacknowledged[self._commands] = topic, json.dumps(message).encode()
            self._offer(self._commands)

    def cut(self):
        with self._lock, suppress(OSError):
            if self._client:
                self._client.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.cut()

    def _offer(self, number):
        topic, payload = self.unacknowledged[number]
        head = struct.pack(f">H{len(topic)}sH", len(topic), topic.encode(), number)
        with suppress(OSError):
            if self._client:
                self._client.sendall(_packet(0x32, head + b"\0" * self._five + payload))

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._server.accept()[0]
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with client, client.makefile("rb") as stream, suppress(OSError):
            while True:
                kind, body, size = _read_packet(stream)
                with self._lock:
                    if not self._answer(client, kind >> 4, body, size):
                        return

    def _answer(self, client, kind, body, size):
        if kind == 1:
            return self._connect(client, five=body[6] == 5)
        if kind == 3:
            return self._publish(client, body, size)
        if kind == 4:
            self.unacknowledged.pop(int.from_bytes(body[:2]), None)
        elif kind == 8:
            client.sendall(_packet(0x90, body[:2] + b"\0" * self._five + b"\1"))
        elif kind == 12:
            client.sendall(_packet(0xD0, b""))
        return kind != 14

    def _connect(self, client, five):
        limit = struct.pack(">BI", 0x27, self.stated_limit) if self.stated_limit else b""
        client.sendall(
            _packet(0x20, bytes([0, self.refusal]) + (_length(len(limit)) + limit) * five)
        )
        if self.refusal:
            return False
        self.cut()
        self._client, self._five, self.connections = client, five, self.connections + 1
        for number in list(self.unacknowledged):
            self._offer(number)
        return True

    def _publish(self, client, body, size):
        end = 2 + int.from_bytes(body[:2])
        topic, number = body[2:end].decode().split("/", 4)[4], body[end : end + 2]
        message = json.loads(body[end + 2 + self._five :])
        self.sizes.append(size)
        verdict = HANG_UP if size > (self.stated_limit or size) else self.rule(topic, message, size)
        if verdict == TAKE:
            self.taken.append((topic, message))
        if verdict == HANG_UP or (verdict not in (TAKE, IGNORE) and not self._five):
            return False
        if verdict != IGNORE:
            client.sendall(_packet(0x40, number + bytes([verdict]) * self._five))
        return True
