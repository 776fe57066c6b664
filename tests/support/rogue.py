"""A Modbus device written by hand, so that it can misbehave in ways that a library would not.

Like a serial converter, it sends a reply to whoever is connected when the reply is ready.
"""

import contextlib
import os
import queue
import select
import socket
import struct
import threading
import time

from tests.support.system import PtyPair


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = (value >> 1) ^ 0xA001 if value & 1 else value >> 1
    return struct.pack("<H", value)


def framed(scheme, transaction, unit, pdu):
    body = bytes([unit]) + pdu
    if scheme.startswith("ascii"):
        return b":" + (body + bytes([-sum(body) % 256])).hex().upper().encode() + b"\r\n"
    if scheme.startswith("rtu"):
        return body + crc(body)
    return transaction + struct.pack(">HH", 0, len(body)) + body


def unframed(scheme, frame):
    """The transaction id, unit and PDU of a request."""
    if scheme.startswith("ascii"):
        body = bytes.fromhex(frame[1:-4].decode())
    else:
        body = frame[:-2] if scheme.startswith("rtu") else frame[6:]
    return frame[:2], body[0], body[1:]


class Rogue:
    """Register n holds `words.get(n, n)`. `behave(request)` names what to do with each request.

    It takes reads only. `stamp` may change the transaction id of a reply.
    """

    def __init__(self, scheme, folder, late_s=0.0):
        self.behave, self.words, self.holes, self.dead_units = lambda _: "well", {}, set(), set()
        self.requests = []  # (unit, function, address, count, when it came)
        self.stamp, self.newest_transaction = lambda own: own, b""
        self.connected_at = []
        self._scheme, self._late_s = scheme, late_s
        self._work, self._done = queue.SimpleQueue(), False
        self._cable = self._listener = self._peer = self._sender = None
        if scheme in ("rtu", "ascii"):
            self._cable = PtyPair(folder)
            self._peer = os.open(self._cable.far, os.O_RDWR | os.O_NOCTTY)
            self.url = f"{scheme}://{self._cable.near}?baud=115200&parity=N&databits=8"
        elif scheme.endswith("udp"):
            self._listener = socket.socket(type=socket.SOCK_DGRAM)
            self._listener.bind(("127.0.0.1", 0))
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
        if self._listener:
            self.url = f"{scheme}://127.0.0.1:{self._listener.getsockname()[1]}"
        self._threads = [threading.Thread(target=t, daemon=True) for t in (self._hear, self._reply)]
        for thread in self._threads:
            thread.start()

    @property
    def connected(self):
        return self._peer is not None

    def hang_up(self):
        peer, self._peer = self._peer, None
        if peer is not None:
            os.close(peer)

    def say(self, data):
        with contextlib.suppress(OSError, TypeError):
            if self._sender:
                self._listener.sendto(data, self._sender)
            else:
                os.write(self._peer, data)

    def _hear(self):
        buffer, size = b"", len(framed(self._scheme, b"00", 1, bytes(5)))
        while not self._done:
            with contextlib.suppress(OSError, TypeError):
                watched = [each for each in (self._peer, self._listener) if each is not None]
                ready = select.select(watched, [], [], 0.02)[0]
                if ready and self._scheme.endswith("udp"):
                    buffer, self._sender = self._listener.recvfrom(256)
                elif ready and ready[0] is self._listener:
                    self.hang_up()
                    self._peer, buffer = self._listener.accept()[0].detach(), b""
                    self.connected_at.append(time.monotonic())
                elif ready:
                    data = b""
                    with contextlib.suppress(ConnectionError):
                        data = os.read(self._peer, 256)
                    if not data:
                        self.hang_up()
                    buffer += data
            while len(buffer) >= size:
                self.newest_transaction, unit, pdu = unframed(self._scheme, buffer[:size])
                buffer, request = buffer[size:], (unit, *struct.unpack(">BHH", pdu))
                self.requests.append((*request, time.monotonic()))
                if unit not in self.dead_units:
                    how = self.behave(request)
                    self._work.put((self.newest_transaction, request, how, dict(self.words)))

    def _reply(self):
        while item := self._work.get():
            transaction, (unit, function, address, count), how, words = item
            places = range(address, address + count)
            data = b"".join(struct.pack(">H", words.get(each, each)) for each in places)
            if function in (1, 2):
                bits = sum(bool(words.get(each, 0)) << i for i, each in enumerate(places))
                data = bits.to_bytes((count + 7) // 8, "little")
            if how == "short":
                data = data[2:]
            elif how == "long":
                data = b"\x77\x77" + data
            elif how == "wrong_function":
                function, data = 7 - function, b"\x55" * len(data)
            elif how == "wrong_unit":
                unit, data = unit + 1, b"\x55" * len(data)
            elif how.startswith("late"):
                time.sleep(self._late_s)
            pdu = bytes([function, len(data)]) + data
            if how in ("exception", "late_exception") or self.holes.intersection(places):
                pdu = bytes([function | 0x80, 4 if "exception" in how else 2])
            frame = framed(self._scheme, self.stamp(transaction), unit, pdu)
            if how == "garbled":  # a network's checksum guards all but a converter's header
                at = len(self.requests) % (9 if self._scheme in ("tcp", "udp") else len(frame))
                frame = frame[:at] + bytes([frame[at] ^ 0x10]) + frame[at + 1 :]
            elif how == "cut":
                frame = frame[:-3]
            if how != "silent":
                self.say(frame)

    def close(self):
        self._done = True
        self._work.put(None)
        for thread in self._threads:
            thread.join()
        self.hang_up()
        (self._cable or self._listener).close()
