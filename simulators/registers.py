"""Where a signal lies in a simulated PLC, and as which bits.

Written apart from the agent's codec on purpose: a mistake in one is not mirrored in the other.
"""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass

_FLOATS = {"float32": ">f", "float64": ">d"}
_BYTES = ("int8", "uint8")
_LARGEST_FLOAT32 = 3.4028234663852886e38

CLOCK, CLOCK_ECHO = "clock", "clock_echo"  # the PLC's time, and a register for a gateway to echo it


@dataclass(frozen=True, slots=True)
class Register:
    signal: str
    address: int
    type: str = "float32"
    table: str = "holding"
    order: str = "ABCD"
    scale: float = 1.0
    offset: float = 0.0
    bit: int | None = None
    missing: float | None = None  # the raw value that says "none"; else the type's usual one
    writable: bool = False
    byte: str | None = None  # "high" for an 8-bit type in the upper half of its register
    register_bytes: int = 2  # that one address holds

    @property
    def width(self) -> int:
        """In 16-bit words."""
        return 1 if self.type in ("bool", *_BYTES) else int(self.type[-2:]) // 16

    def raw(self, values: Mapping[str, float]) -> float:
        """Its signal's value before scale and offset, for a server that has no registers."""
        return (values.get(self.signal, math.nan) - self.offset) / self.scale

    def encode(self, value: float) -> list[int]:
        """A value that the type cannot hold saturates, as in a PLC."""
        raw, size = (value - self.offset) / self.scale, 2 * self.width
        if math.isnan(raw) and self.missing is not None:
            raw = self.missing
        if self.type in _FLOATS:
            too_large = size == 4 and abs(raw) > _LARGEST_FLOAT32
            data = struct.pack(_FLOATS[self.type], raw * math.inf if too_large else raw)
        else:
            if self.type == "bool" or self.bit is not None:
                whole = int(not math.isnan(value) and abs(raw) >= 0.5) << (self.bit or 0)
            else:
                whole = self._whole(raw, saturate=not math.isnan(value))
            if self.type in _BYTES:
                whole = whole % 256 * (256 if self.byte == "high" else 1)
            data = (whole % 256**size).to_bytes(size, "big")
        return list(struct.unpack(f">{self.width}H", self._shuffled(data)))

    def decode(self, words: list[int]) -> float:
        data = self._shuffled(struct.pack(f">{len(words)}H", *words))
        if self.type in _BYTES:
            data = data[:1] if self.byte == "high" else data[1:]
        raw: float
        if self.type in _FLOATS:
            raw = struct.unpack(_FLOATS[self.type], data)[0]
        elif self.type.startswith("bcd"):
            raw = float(data.hex()) if data.hex().isdigit() else math.nan
        elif self.type.startswith("signmag"):
            raw = int.from_bytes(bytes([data[0] % 128]) + data[1:]) * (-1 if data[0] > 127 else 1)
        elif self.type.startswith("mod10k"):
            raw = 0
            for (group,) in struct.iter_unpack(">h", data):
                raw = raw * 10_000 + group
        else:
            raw = int.from_bytes(data, signed=self.type.startswith("int"))
        return float(raw) * self.scale + self.offset

    def _whole(self, raw: float, saturate: bool) -> int:
        """The bits of an integer type. A sentinel that it cannot hold is taken as bits already."""
        half = 128 if self.type in _BYTES else 65536**self.width // 2
        digits = 4 * self.width
        most_in_groups = 32768 * 10 ** (digits - 4) - 1
        low, high, none = {
            "int": (-half, half - 1, half),
            "uint": (0, 2 * half - 1, -1),
            "bcd": (0, 10**digits - 1, -1),
            "signmag": (1 - half, half - 1, -1),
            "mod10k": (-most_in_groups, most_in_groups, half),
        }[self.type.rstrip("123468")]
        if math.isnan(raw):
            return int(none)
        if not saturate and not low <= raw <= high:
            return int(raw)
        number: int = round(min(max(raw, low), high))
        if self.type.startswith("bcd"):
            return int.from_bytes(bytes.fromhex(f"{number:0{digits}}"))
        if self.type.startswith("signmag"):
            return int(half - number if number < 0 else number)
        if self.type.startswith("mod10k"):
            text = f"{abs(number):0{digits + 1}}"  # the first group may have five digits
            groups = [text[:5], *(text[i : i + 4] for i in range(5, len(text), 4))]
            signed = (-int(group) if number < 0 else int(group) for group in groups)
            return int.from_bytes(struct.pack(f">{self.width}h", *signed))
        return number

    def _shuffled(self, data: bytes) -> bytes:
        if self.order in ("CDAB", "DCBA"):
            data = data[::-1]
        if self.order in ("CDAB", "BADC"):
            data = bytes(data[i ^ 1] for i in range(len(data)))
        return data


CLOCK_REGISTERS = (
    Register(CLOCK, 1000, "float64"),
    Register(CLOCK_ECHO, 1004, "float64", writable=True),
)
