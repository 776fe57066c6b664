"""The assets' columns as a block of registers, for the Modbus server."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from edge_agent.assets.asset import Outcome
from edge_agent.assets.columns import BETWEEN_STEPS, Cell, Columns
from edge_agent.assets.engine import Engine
from edge_agent.common.errors import nearest
from edge_agent.field.modbus.codec import Codec
from edge_agent.site.devices import Tag
from edge_agent.site.serve import HEARTBEAT, Serve, ServedRegister

_HEARTBEAT_WRAP = 30_000  # fits any register
_NAN_BITS = {"float32": 0x7FC0 << 16, "float64": 0x7FF8 << 48}


@dataclass(frozen=True)
class Slot:
    """One served value. A text is served as its place among `words`."""

    name: str
    register: ServedRegister
    words: tuple[str, ...]
    sentinel: bytes
    codec: Codec

    @property
    def unknown(self) -> str:
        """The sentinel, for people."""
        kind, raw = self.register.type, self.register.sentinel
        if raw is not None:
            return f"{raw:.12g}"
        if kind.startswith("float"):
            return "NaN"
        bits = 8 * len(self.sentinel)
        return str(2**bits - 1 if kind.startswith("u") else -(2 ** (bits - 1)))

    def packed(self, cell: Cell) -> bytes:
        """A value that the type cannot hold is as unknown as none."""
        try:
            number = self.words.index(cell) if isinstance(cell, str) else cell
            return _packed(self.codec.encode(number))
        except ValueError:
            return self.sentinel


def _packed(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)


def _sentinel(register: ServedRegister) -> bytes:
    """Unless told: NaN, the lowest signed or the highest unsigned number. Raises ValueError."""
    kind, raw = register.type, register.sentinel
    if raw is None:
        bits = 16 * register.as_tag().width
        raw = _NAN_BITS.get(kind, -1 if kind.startswith("u") else -(2 ** (bits - 1)))
        kind = "int16" if bits == 16 else "int32" if bits == 32 else "int64"
    return _packed(Codec(Tag(address=0, type=kind, order=register.order)).encode(raw))


class RegisterMap:
    """Raises ValueError for a register that names nothing, or cannot hold its sentinel."""

    def __init__(self, serve: Serve, engine: Engine) -> None:
        self._engine = engine
        columns = {name: Columns(asset) for name, asset in engine.assets.items()}
        words = {
            name: column.words
            for own in columns.values()
            for name, column in zip(own.names, own.columns, strict=True)
        } | dict.fromkeys([*engine.computed_names, HEARTBEAT], ())
        self.slots = [_slot(name, register, words) for name, register in serve.registers.items()]
        self.slots.sort(key=lambda slot: slot.register.address)
        self.first = self.slots[0].register.address
        self._columns = {
            name: own for name, own in columns.items() if serve.registers.keys() & own.names
        }
        self._cells: dict[str, Cell] = {}
        self._beat = 0
        self.unknown = self._block()

    @property
    def codes(self) -> dict[str, tuple[str, ...]]:
        """For each register that serves a text, the texts in the order of their numbers."""
        return {slot.name: slot.words for slot in self.slots if slot.words}

    def keep_codes(self, codes: Mapping[str, tuple[str, ...]]) -> None:
        """Serve each text under its number in `codes`. Raises ValueError for one with none."""
        self.slots = [_coded(slot, codes.get(slot.name)) for slot in self.slots]

    def continue_from(self, old: "RegisterMap") -> None:
        """The heartbeat counts on."""
        self._beat = old._beat

    def after(self, outcomes: Sequence[Outcome]) -> bytes:
        """The block at the end of a cycle. An asset's cells stand until its next step."""
        # A map that takes over from another begins with the estimates that stand.
        for outcome in outcomes if self._cells else self._engine.latest.values():
            if columns := self._columns.get(outcome.asset.name):
                self._cells.update(zip(columns.names, columns.trusted(outcome), strict=True))
                self._cells[f"{outcome.asset.name}.alarms"] = len(outcome.asset.alarms)
        self._beat = self._beat % _HEARTBEAT_WRAP + 1
        self._cells |= {**self._engine.computed(), HEARTBEAT: self._beat}
        return self._block()

    def _block(self) -> bytes:
        block = bytearray()
        for slot in self.slots:
            block += bytes(2 * (slot.register.address - self.first) - len(block))
            block += slot.packed(self._cells.get(slot.name, math.nan))
        return bytes(block)


def _slot(name: str, register: ServedRegister, words: Mapping[str, tuple[str, ...]]) -> Slot:
    if name not in words:
        raise ValueError(f"serve.registers: no column is named '{name}'; {nearest(name, words)}")
    try:
        sentinel = _sentinel(register)
    except ValueError as error:
        raise ValueError(f"serve.registers.{name}.sentinel: {error}") from None
    served = tuple(word for word in words[name] if word != BETWEEN_STEPS)
    slot = Slot(name, register, served, sentinel, Codec(register.as_tag()))
    if register.codes and not served:
        raise ValueError(f"serve.registers.{name}.codes: it serves a number, and not a text")
    return _coded(slot, register.codes)


def _coded(slot: Slot, codes: tuple[str, ...] | None) -> Slot:
    if codes and (new := [word for word in slot.words if word not in codes]):
        raise ValueError(
            f"serve.registers.{slot.name}: '{new[0]}' has no code, so those who read the register "
            f"could not know it; list it in the site file, as codes = {[*codes, *new]}"
        )
    return replace(slot, words=codes) if codes else slot
