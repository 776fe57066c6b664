"""Requests into frames, and replies out of a stream of bytes, in each of the three framings.

A serial line makes noise as a driver turns round, so a reply is looked for at every byte. That,
and the 3 MiB that it would add to the agent, is why pymodbus is not used here; the simulator's
server is built on it, and checks these frames. Its clients also time out on the wall clock, and
accept short and late replies.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

_LONGEST = 520  # bytes of any frame, in ASCII
_MBAP = struct.Struct(">HHHB")  # transaction, protocol, the length of what follows, unit
_ASCII = re.compile(rb":((?:[0-9A-Fa-f]{2})+)\r\n")


class Frame(NamedTuple):
    unit: int
    transaction: int  # 0 where the framing has none
    pdu: bytes


_Found = tuple[int, Frame | None]  # how many bytes are used up, and the frame if they made one


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 * (value & 1)
    return value


_CRC_TABLE = tuple(map(_crc_of_byte, range(256)))


def _crc(data: bytes) -> bytes:
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _CRC_TABLE[(value ^ byte) & 0xFF]
    return value.to_bytes(2, "little")


def _rtu_size(head: bytes) -> int:
    """Of a reply that starts with these three bytes; 0 if none does."""
    function = head[1]
    if function & 0x80:
        return 5
    return 5 + head[2] if 1 <= function <= 4 else 8 if function in (5, 6, 15, 16) else 0


def _find_rtu(buffer: bytes, awaited: bytes) -> _Found:
    for start in range(len(buffer) - 4):
        end = start + _rtu_size(buffer[start : start + 3])
        if end > len(buffer):
            if awaited and buffer.startswith(awaited, start):
                break  # it is still coming, and its data must not be searched for frames
        elif end > start and _crc(body := buffer[start : end - 2]) == buffer[end - 2 : end]:
            return end, Frame(body[0], 0, body[1:])
    return 0, None


def _find_ascii(buffer: bytes, _: bytes) -> _Found:
    if not (found := _ASCII.search(buffer)):
        return 0, None
    body = bytes.fromhex(found[1].decode())
    return found.end(), None if sum(body) % 256 else Frame(body[0], 0, body[1:-1])


def _find_mbap(buffer: bytes, _: bytes) -> _Found:
    if len(buffer) < _MBAP.size:
        return 0, None
    transaction, protocol, length, unit = _MBAP.unpack_from(buffer)
    if protocol:  # nothing marks the start of the next frame
        return len(buffer), None
    if length == 2 and len(buffer) == 9:  # some devices do not count an exception's code
        length = 3
    if (end := _MBAP.size - 1 + length) > len(buffer):
        return 0, None
    return end, Frame(unit, transaction, buffer[_MBAP.size : end])


class Frames:
    def __init__(self, framing: str) -> None:
        self._framing = framing
        self._find = {"mbap": _find_mbap, "rtu": _find_rtu, "ascii": _find_ascii}[framing]
        self._buffer = b""

    def encode(self, frame: Frame) -> bytes:
        if self._framing == "mbap":
            return _MBAP.pack(frame.transaction, 0, len(frame.pdu) + 1, frame.unit) + frame.pdu
        body = bytes([frame.unit]) + frame.pdu
        if self._framing == "rtu":
            return body + _crc(body)
        return f":{body.hex().upper()}{-sum(body) % 256:02X}\r\n".encode()

    def clear(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes, awaited: bytes = b"") -> Iterator[Frame]:
        """The frames that these bytes complete. `awaited` is how the reply that is due begins."""
        self._buffer = self._buffer[-_LONGEST:] + data
        while True:
            used, frame = self._find(self._buffer, awaited)
            if not used:
                return
            self._buffer = self._buffer[used:]
            if frame and len(frame.pdu) >= 2:
                yield frame
