"""Where a signal lies in a simulated PLC, and as which bits.

Written apart from the agent's codec on purpose: a mistake in one is not mirrored in the other.
"""

import math
import struct
from dataclasses import dataclass

_CODES = {
    "int16": ">h", "int32": ">i", "int64": ">q", "float32": ">f", "float64": ">d",
    "uint16": ">H", "uint32": ">I", "uint64": ">Q", "bool": ">H",
}  # fmt: skip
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

    @property
    def width(self) -> int:
        return struct.calcsize(_CODES[self.type]) // 2

    def encode(self, value: float) -> list[int]:
        """A value that the type cannot hold saturates, as in a PLC."""
        raw, size = (value - self.offset) / self.scale, 2 * self.width
        if self.type == "bool" or self.bit is not None:
            data = (int(abs(raw) >= 0.5) << (self.bit or 0)).to_bytes(size, "big")
        elif self.type.startswith("float"):
            raw = self.missing if math.isnan(raw) and self.missing is not None else raw
            too_large = size == 4 and abs(raw) > _LARGEST_FLOAT32
            data = struct.pack(_CODES[self.type], raw * math.inf if too_large else raw)
        else:
            low = 0 if self.type.startswith("u") else -(256**size) // 2
            high = low + 256**size - 1
            if math.isnan(raw):
                whole = (low or high) if self.missing is None else int(self.missing)
            else:
                whole = round(min(max(raw, low), high))
            data = (whole % 256**size).to_bytes(size, "big")
        return list(struct.unpack(f">{size // 2}H", self._shuffled(data)))

    def decode(self, words: list[int]) -> float:
        data = self._shuffled(struct.pack(f">{len(words)}H", *words))
        return float(struct.unpack(_CODES[self.type], data)[0]) * self.scale + self.offset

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
