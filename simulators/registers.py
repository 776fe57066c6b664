"""Where a signal lies in a simulated PLC, and as which bits.

Written apart from the agent's codec on purpose: a mistake in one is not mirrored in the other.
"""

import math
from dataclasses import dataclass

import numpy as np

CLOCK, CLOCK_ECHO = "clock", "clock_echo"  # the PLC's time, and a register for a gateway to echo it


@dataclass(frozen=True, slots=True)
class Register:
    signal: str
    address: int
    type: str = "float32"  # a numpy type's name, or "bool"
    table: str = "holding"
    order: str = "ABCD"
    scale: float = 1.0
    offset: float = 0.0
    bit: int | None = None
    missing: float | None = None  # the raw value that says "none"; else the type's usual one
    writable: bool = False

    @property
    def _dtype(self) -> np.dtype[np.generic]:
        return np.dtype("uint16" if self.type == "bool" else self.type).newbyteorder(">")

    @property
    def width(self) -> int:
        return self._dtype.itemsize // 2

    def encode(self, value: float) -> list[int]:
        """A value that the type cannot hold saturates, as in a PLC."""
        raw, dtype = (value - self.offset) / self.scale, self._dtype
        if self.type == "bool" or self.bit is not None:
            data = (int(abs(raw) >= 0.5) << (self.bit or 0)).to_bytes(dtype.itemsize, "big")
        elif dtype.kind == "f":
            raw = self.missing if math.isnan(raw) and self.missing is not None else raw
            with np.errstate(over="ignore"):
                data = np.array(raw).astype(dtype).tobytes()
        else:
            limits = np.iinfo(self.type)
            if math.isnan(raw):
                whole = (limits.min or limits.max) if self.missing is None else int(self.missing)
            else:
                whole = round(min(max(raw, limits.min), limits.max))
            data = (whole % 256**dtype.itemsize).to_bytes(dtype.itemsize, "big")
        words: list[int] = np.frombuffer(self._shuffled(data), ">u2").tolist()
        return words

    def decode(self, words: list[int]) -> float:
        data = self._shuffled(np.array(words, ">u2").tobytes())
        return float(np.frombuffer(data, self._dtype)[0]) * self.scale + self.offset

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
