"""Registers to numbers and back.

The order names where the bytes of a big-endian value ABCD lie on the wire. For 64 bits, CDAB means
all four words reversed; for 16, only whether the bytes are swapped matters.
"""

import math
import struct
from collections.abc import Sequence
from contextlib import suppress

from edge_agent.site.devices import FORMATS, Tag


def _reorder(words: Sequence[int], order: str) -> list[int]:
    """Between wire order and big-endian; it is its own inverse."""
    words = words[::-1] if order in ("CDAB", "DCBA") else words
    return [(w >> 8 | w << 8) & 0xFFFF for w in words] if order in ("BADC", "DCBA") else [*words]


class Codec:
    def __init__(self, tag: Tag) -> None:
        self._tag = tag
        self._value = struct.Struct(FORMATS[tag.kind])
        self._words = struct.Struct(f">{tag.width}H")
        self._is_float = tag.kind.startswith("float")
        self._sentinels = frozenset(self._sentinel_bytes())

    def _sentinel_bytes(self) -> list[bytes]:
        """As bytes, so that 0x8000 matches -32768 and -9999.9 matches its nearest float32."""
        tag, size = self._tag, self._value.size
        if tag.missing is None:
            if self._is_float or tag.kind == "bool" or tag.bit is not None:
                return []
            return [b"\xff" * size if tag.kind.startswith("u") else b"\x80".ljust(size, b"\0")]
        if not self._is_float:
            return [(int(each) % 256**size).to_bytes(size, "big") for each in tag.missing]
        found = []
        for each in (*tag.missing, *([-0.0] if 0 in tag.missing else [])):
            with suppress(OverflowError):
                found.append(self._value.pack(each))
        return found

    def decode(self, words: Sequence[int], exponent: float = 0.0) -> float | None:
        """The value in engineering units, or None if the device says that it has none."""
        tag = self._tag
        data = self._words.pack(*_reorder(words, tag.order))
        if data in self._sentinels:
            return None
        raw = self._value.unpack(data)[0]
        if tag.bit is not None:
            raw = raw >> tag.bit & 1
        elif tag.kind == "bool":
            raw = bool(raw)
        value: float = raw * tag.scale * 10.0**exponent + tag.offset
        return value if math.isfinite(value) else None

    def encode(self, value: float) -> list[int]:
        """Raises ValueError if the type cannot hold the value."""
        raw = (value - self._tag.offset) / self._tag.scale
        try:
            if not math.isfinite(raw):
                raise OverflowError
            data = self._value.pack(raw if self._is_float else round(raw))
        except (struct.error, OverflowError):
            raise ValueError(f"{value} does not fit in a {self._tag.kind}") from None
        return _reorder(self._words.unpack(data), self._tag.order)
