"""Registers to numbers and back.

The order names where the bytes of a big-endian value ABCD lie on the wire. For 48 and 64 bits, CDAB
means all the words reversed; for 16, only whether the bytes are swapped matters. Between the
registers and the number stands the pattern: the tag's bits as one unsigned integer.
"""

import math
import struct
from collections.abc import Sequence
from contextlib import suppress

from edge_agent.site.devices import LARGEST_FLOAT32, Tag

_GROUP = 10_000  # what one register counts to in a mod10k


def _reorder(words: Sequence[int], order: str) -> list[int]:
    """Between wire order and big-endian; it is its own inverse."""
    words = words[::-1] if order in ("CDAB", "DCBA") else words
    return [(w >> 8 | w << 8) & 0xFFFF for w in words] if order in ("BADC", "DCBA") else [*words]


class Codec:
    def __init__(self, tag: Tag) -> None:
        self._tag, self._family = tag, tag.family
        self._words = struct.Struct(f">{tag.width}H")
        self._float = struct.Struct(">f" if tag.bits == 32 else ">d")
        self._sign = 1 << (tag.bits - 1)
        self._all = 2 * self._sign - 1
        self._shift = 8 if tag.byte == "high" else 0
        self._sentinels = frozenset(self._sentinel_patterns())

    def decode(self, words: Sequence[int], exponent: float = 0.0) -> float | None:
        """The value in engineering units, or None if the device says that it has none."""
        tag = self._tag
        data = self._words.pack(*_reorder(words, tag.order))
        pattern = int.from_bytes(data) >> self._shift & self._all
        if pattern in self._sentinels:
            return None
        raw = self._number(pattern) if tag.bit is None else pattern >> tag.bit & 1
        value: float = raw * tag.scale * 10.0**exponent + tag.offset
        return value if math.isfinite(value) else None

    def encode(self, value: float) -> list[int]:
        """Raises ValueError if the type cannot hold the value."""
        tag = self._tag
        raw, (low, high) = (value - tag.offset) / tag.scale, tag.raw_limits
        if math.isfinite(raw) and self._family != "float":
            raw = round(raw)
        if not low <= raw <= high:
            raise ValueError(f"{value} does not fit in a {tag.kind}")
        data = (self._pattern(raw) << self._shift).to_bytes(self._words.size)
        return _reorder(self._words.unpack(data), tag.order)

    def _number(self, pattern: int) -> float:
        """NaN for a pattern that is no number of this type."""
        match self._family:
            case "float":
                number: float = self._float.unpack(pattern.to_bytes(self._float.size))[0]
                return number
            case "int":
                return pattern - 2 * (pattern & self._sign)
            case "signmag":
                return self._sign - pattern if pattern & self._sign else pattern
            case "bcd":
                return int(digits) if (digits := f"{pattern:x}").isdecimal() else math.nan
            case "mod10k":
                groups = struct.unpack(f">{self._tag.width}h", pattern.to_bytes(self._words.size))
                if min(groups) < 0 < max(groups) or max(map(abs, groups[1:])) >= _GROUP:
                    return math.nan
                return int(sum(digits * _GROUP**i for i, digits in enumerate(reversed(groups))))
        return bool(pattern) if self._family == "bool" else pattern

    def _pattern(self, raw: float) -> int:
        if self._family == "float":
            return int.from_bytes(self._float.pack(raw))
        size, sign = abs(int(raw)), -1 if raw < 0 else 1
        match self._family:
            case "signmag":
                return size | self._sign * (raw < 0)
            case "bcd":
                return int(str(size), 16)
            case "mod10k":
                lower = []
                for _ in range(self._tag.width - 1):
                    size, group = divmod(size, _GROUP)
                    lower.append(group)
                return sum((sign * g & 0xFFFF) << 16 * i for i, g in enumerate([*lower, size]))
        return int(raw) & self._all

    def _sentinel_patterns(self) -> list[int]:
        """As patterns, so that 0x8000 matches -32768 and -9999.9 matches its nearest float32."""
        tag, found = self._tag, []
        low, high = tag.raw_limits
        if self._family == "float":
            limits = () if tag.missing == () else (low, high, -LARGEST_FLOAT32, LARGEST_FLOAT32)
            given = tag.missing or ()
            for limit in (*limits, *given, *([-0.0] if 0 in given else [])):
                with suppress(OverflowError):
                    found.append(self._pattern(limit))
            return found
        if tag.missing is not None:  # each is a number of the type, or else can only be a pattern
            return [
                self._pattern(code) if low <= code <= high else int(code) & self._all
                for code in tag.missing
            ]
        if self._family == "bool" or tag.partial:
            return []
        return [self._sign if self._family in ("int", "mod10k") else self._all]
