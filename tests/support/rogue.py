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


class Rogue:
    """Register n holds `words.get(n, n)`. `behave(request)` names what to do with each request."""

    def __init__(self, scheme, folder, late_s=0.0):
        self.behave, self.words, self.holes, self.dead_units = lambda _: "well", {}, set(), set()
        self.requests = []  # (unit, function, address, count, when it came)
        self._tcp, self._late_s = scheme == "tcp", late_s
        self._work, self._done = queue.SimpleQueue(), False
        self._cable = self._listener = self._peer = None
        if scheme == "rtu":
            self._cable = PtyPair(folder)
            self._peer = os.open(self._cable.far, os.O_RDWR | os.O_NOCTTY)
            self.url = f"rtu://{self._cable.near}?baud=115200&parity=N"
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
            self.url = f"{scheme}://127.0.0.1:{self._listener.getsockname()[1]}"
        self._threads = [threading.Thread(target=t, daemon=True) for t in (self._hear, self._reply)]
        for thread in self._threads:
            thread.start()

    def hang_up(self):
        peer, self._peer = self._peer, None
        if peer is not None:
            os.close(peer)

    def _hear(self):
        buffer, size = b"", 12 if self._tcp else 8
        while not self._done:
            with contextlib.suppress(OSError, TypeError):
                watched = [each for each in (self._peer, self._listener) if each is not None]
                ready = select.select(watched, [], [], 0.02)[0]
                if ready and ready[0] is self._listener:
                    self.hang_up()
                    self._peer, buffer = self._listener.accept()[0].detach(), b""
                elif ready:
                    data = b""
                    with contextlib.suppress(ConnectionError):
                        data = os.read(self._peer, 256)
                    if not data:
                        self.hang_up()
                    buffer += data
            while len(buffer) >= size:
                frame, buffer = buffer[:size], buffer[size:]
                request = struct.unpack(">BBHH", frame[6:] if self._tcp else frame[:6])
                self.requests.append((*request, time.monotonic()))
                if request[0] not in self.dead_units:
                    self._work.put((frame[:2], request, self.behave(request), dict(self.words)))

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
            pdu = bytes([function, len(data)]) + data
            if how in ("exception", "late_exception") or self.holes.intersection(places):
                pdu = bytes([function | 0x80, 4 if "exception" in how else 2])
            body = bytes([unit]) + pdu
            frame = transaction + struct.pack(">HH", 0, len(body)) + body
            frame = frame if self._tcp else body + crc(body)
            if how == "garbled":
                at = len(self.requests) % (9 if self._tcp else len(frame))
                frame = frame[:at] + bytes([frame[at] ^ 0x10]) + frame[at + 1 :]
            elif how == "cut":
                frame = frame[:-3]
            elif how.startswith("late"):
                time.sleep(self._late_s)
            with contextlib.suppress(OSError, TypeError):
                if how != "silent":
                    os.write(self._peer, frame)

    def close(self):
        self._done = True
        self._work.put(None)
        for thread in self._threads:
            thread.join()
        self.hang_up()
        (self._cable or self._listener).close()
