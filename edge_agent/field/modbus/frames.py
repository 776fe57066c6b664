"""Requests into frames, and replies out of a stream. The agent's only module that knows pymodbus.

Its RTU decoder gives up on all that has come when the first byte is noise, which a line makes as
a driver turns round. So we look for a reply at every byte ourselves, and use only its CRC.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it logs each bad frame; we count them

_FRAMERS = {"mbap": FramerSocket, "rtu": FramerRTU, "ascii": FramerAscii}
_LONGEST = 520  # bytes of any frame, in ASCII


class Frame(NamedTuple):
    unit: int
    transaction: int  # 0 where the framing has none
    pdu: bytes


def _rtu_size(head: bytes) -> int:
    """Of a reply that starts with these three bytes; 0 if none does."""
    function = head[1]
    if function & 0x80:
        return 5
    return 5 + head[2] if 1 <= function <= 4 else 8 if function in (5, 6, 15, 16) else 0


class Frames:
    def __init__(self, framing: str) -> None:
        self._framer = _FRAMERS[framing](DecodePDU(is_server=False))
        self._rtu = framing == "rtu"
        self._buffer = b""

    def encode(self, frame: Frame) -> bytes:
        return self._framer.encode(frame.pdu, frame.unit, frame.transaction)

    def clear(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes, awaited: bytes = b"") -> Iterator[Frame]:
        """The frames that these bytes complete. `awaited` is how the reply that is due begins."""
        self._buffer = self._buffer[-_LONGEST:] + data
        while True:
            used, unit, transaction, pdu = (
                self._find_rtu(awaited) if self._rtu else self._framer.decode(self._buffer)
            )
            if not used:
                return
            self._buffer = self._buffer[used:]
            if len(pdu) >= 2:
                yield Frame(unit, transaction, pdu)

    def _find_rtu(self, awaited: bytes) -> tuple[int, int, int, bytes]:
        buffer = self._buffer
        for start in range(len(buffer) - 4):
            end = start + _rtu_size(buffer[start : start + 3])
            if end > len(buffer):
                if awaited and buffer.startswith(awaited, start):
                    break  # it is still coming, and its data must not be searched for frames
            elif end > start:
                body, crc = buffer[start : end - 2], int.from_bytes(buffer[end - 2 : end])
                if FramerRTU.check_CRC(body, crc):
                    return end, body[0], 0, body[1:]
        return 0, 0, 0, b""
