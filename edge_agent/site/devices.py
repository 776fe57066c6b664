"""Modbus devices and their tags, as the site file describes them."""

import sys
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal, get_args
from urllib.parse import parse_qsl, unquote, urlsplit

from msgspec import Meta

from edge_agent.common.errors import nearest
from edge_agent.site.tags import SourceTag, check_tags
from edge_agent.site.toml_file import DURATION, Seconds, Table

TableName = Literal["holding", "input", "coil", "discrete"]
TypeName = Literal[
    "bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64",
    "int8", "uint8", "int48", "uint48", "bcd16", "bcd32", "bcd64",
    "signmag16", "signmag32", "signmag64", "mod10k32", "mod10k48", "mod10k64",
]  # fmt: skip
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
Timeout = Annotated[float, Meta(ge=0.01, le=60)]

BIT_TABLES = ("coil", "discrete")
_FAMILIES: dict[str, str] = {kind: kind.rstrip("0123456789") for kind in get_args(TypeName)}
_BITS = {kind: int(kind.removeprefix(family) or 16) for kind, family in _FAMILIES.items()}
WIDTHS = {kind: max(1, bits // 16) for kind, bits in _BITS.items()}  # in 16-bit words
LARGEST_FLOAT32 = 3.4028234663852886e38
MOST_REGISTERS, MOST_BITS = 125, 2000  # in one read, by the protocol

_SCHEMES = {  # how a request is framed, and what carries it
    "tcp": ("mbap", "tcp"), "udp": ("mbap", "udp"),
    "rtu": ("rtu", "serial"), "rtu+tcp": ("rtu", "tcp"), "rtu+udp": ("rtu", "udp"),
    "ascii": ("ascii", "serial"), "ascii+tcp": ("ascii", "tcp"), "ascii+udp": ("ascii", "udp"),
}  # fmt: skip
_URL_FORMS = (
    "tcp://host:502, udp://host:502, rtu+tcp://host:port, ascii+tcp://host:port, "
    "rtu:///dev/ttyUSB0?baud=19200&parity=E, ascii:///dev/ttyUSB0, or for other sources "
    "opc.tcp://host:4840 or mqtt://host:1883"
)
_SERIAL_CHOICES = {
    "parity": ("N", "E", "O"), "stopbits": ("1", "2"), "databits": ("7", "8"), "echo": ("0", "1"),
}  # fmt: skip


@dataclass(frozen=True, slots=True)
class Endpoint:
    """Devices with equal endpoints share a line."""

    scheme: str
    address: str  # a host, or the path of a serial port
    port: int = 0
    baud: int = 19200
    parity: str = "E"
    stopbits: int = 1
    echo: bool = False  # the RS-485 adapter hears its own requests
    databits: int = 8

    @property
    def framing(self) -> str:
        return _SCHEMES[self.scheme][0]

    @property
    def carrier(self) -> str:
        return _SCHEMES[self.scheme][1]

    def __str__(self) -> str:
        return self.address if self.carrier == "serial" else f"{self.address}:{self.port}"


def parse_endpoint(url: str) -> Endpoint:
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ValueError(f"the url '{url}' has a bad host or port; write {_URL_FORMS}") from None
    framing, carrier = _SCHEMES.get(parts.scheme, ("", ""))
    plain = not parts.path.strip("/") and not parts.query and not parts.username
    if carrier in ("tcp", "udp") and parts.hostname and plain:
        return Endpoint(parts.scheme, parts.hostname, 502 if port is None else port)
    if carrier != "serial" or parts.netloc or not parts.path:
        raise ValueError(f"the url '{url}' is not understood; write {_URL_FORMS}")
    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    for key, value in options.items():
        if key == "baud":
            if not value.isdecimal() or not 50 <= int(value) <= 4_000_000:
                raise ValueError(f"the url has baud={value}, which is not a baud rate")
        elif key not in _SERIAL_CHOICES:
            raise ValueError(f"the url has '{key}'; {nearest(key, ['baud', *_SERIAL_CHOICES])}")
        elif value.upper() not in _SERIAL_CHOICES[key]:
            raise ValueError(f"the url's {key} must be {' or '.join(_SERIAL_CHOICES[key])}")
    if framing == "rtu" and options.get("databits") == "7":
        raise ValueError("RTU needs 8 data bits; for Modbus ASCII start the url with ascii://")
    return Endpoint(
        parts.scheme,
        unquote(parts.path),
        baud=int(options.get("baud", 19200)),
        parity=options.get("parity", "E").upper(),
        stopbits=int(options.get("stopbits", 1)),
        echo=options.get("echo") == "1",
        databits=int(options.get("databits", 7 if framing == "ascii" else 8)),
    )


class Tag(SourceTag, frozen=True, kw_only=True):
    address: Annotated[int, Meta(ge=0, le=65535)]
    table: TableName = "holding"
    type: TypeName | None = None
    order: Order = "ABCD"
    bit: Annotated[int, Meta(ge=0, le=63)] | None = None
    byte: Literal["low", "high"] | None = None
    scale_factor: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.table in BIT_TABLES and (self.kind != "bool" or self.bit is not None):
            raise ValueError(f"a tag in the {self.table} table is one bit: leave out type and bit")
        has_bits = self.family in ("bool", "int", "uint")
        if self.bit is not None and (not has_bits or self.bit >= self.bits):
            raise ValueError(f"a {self.kind} has no bit {self.bit}; bits count from 0")
        if self.byte and self.bits != 8:
            raise ValueError("byte goes with the types int8 and uint8")
        if self.address + self.width > 65536:
            raise ValueError(f"a {self.kind} at {self.address} runs past the last address, 65535")
        shared = self.partial or self.scale_factor
        if self.writable and (self.table in ("input", "discrete") or shared):
            raise ValueError("only a coil, or whole holding registers of fixed scale, is writable")
        for sentinel in self.missing or () if self.family != "float" else ():
            if sentinel != int(sentinel) or not -(2 ** (self.bits - 1)) <= sentinel < 2**self.bits:
                raise ValueError(
                    f"missing holds {sentinel}, which a {self.kind} never reads; "
                    "give the raw value, before scale and offset"
                )

    @property
    def kind(self) -> TypeName:
        return self.type or ("bool" if self.table in BIT_TABLES else "uint16")

    @property
    def family(self) -> str:
        """The type without its size."""
        return _FAMILIES[self.kind]

    @property
    def bits(self) -> int:
        return _BITS[self.kind]

    @property
    def width(self) -> int:
        """In 16-bit words."""
        return WIDTHS[self.kind]

    @property
    def partial(self) -> bool:
        """Whether it shares its register with other tags."""
        return self.bit is not None or self.bits == 8

    @property
    def raw_limits(self) -> tuple[float, float]:
        """The least and the most that its type holds."""
        half, largest = 2 ** (self.bits - 1), 32768 * 10_000 ** (self.width - 1) - 1
        match self.family:
            case "float":
                most = LARGEST_FLOAT32 if self.bits == 32 else sys.float_info.max
                return -most, most
            case "int":
                return -half, half - 1
            case "signmag":
                return 1 - half, half - 1
            case "bcd":
                return 0, 10_000**self.width - 1
            case "mod10k":
                return -largest, largest
        return 0, 2 * half - 1

    @property
    def limits(self) -> tuple[float, float]:
        """The same, after scale and offset."""
        low, high = sorted(raw * self.scale + self.offset for raw in self.raw_limits)
        return low, high


class Device(Table, frozen=True, kw_only=True):
    url: str
    tags: dict[str, Tag]
    unit_id: Annotated[int, Meta(ge=0, le=255)] = 1
    period: Seconds = 1.0
    timeout: Timeout = 1.0
    pause: Annotated[float, Meta(ge=0, le=10), DURATION] = 0.0
    max_registers: Annotated[int, Meta(ge=1, le=MOST_REGISTERS)] = MOST_REGISTERS
    max_bits: Annotated[int, Meta(ge=1, le=MOST_BITS)] = MOST_BITS
    max_gap: Annotated[int, Meta(ge=0, le=MOST_BITS)] = 0
    max_backoff: Seconds = 60.0
    connect_delay: Annotated[float, Meta(ge=0, le=60), DURATION] = 0.0
    keep_open: bool = True
    transaction_ids: bool = True
    write_function: Literal[6, 16] = 6  # for one register; more always take 16
    register_bytes: Literal[2, 4] = 2
    zero_hold: Annotated[float, Meta(ge=0, le=86400), DURATION] | None = None

    def __post_init__(self) -> None:
        if parse_endpoint(self.url).framing != "mbap" and not self.unit_id:
            raise ValueError("unit_id must be 1 to 255 on a serial line; no unit answers to 0")
        check_tags(self.tags)
        for name, tag in self.tags.items():
            if tag.width % self.words_at(tag.table):
                raise ValueError(
                    f"tags.{name}: with register_bytes = 4 its type must have 32 or 64 bits; put "
                    "16-bit registers in a second device with the same url"
                )
            factor = self.tags[tag.scale_factor] if tag.scale_factor else tag
            if factor is not tag and (factor.table != tag.table or factor.scale_factor):
                raise ValueError(f"tags.{name}.scale_factor must be a plain tag of the same table")
            start, end = self.span(name)
            if end - start > (most := self.most_in_a_read(tag.table)):
                raise ValueError(
                    f"tags.{name} needs {end - start} registers in one request, and "
                    f"max_registers is {most}"
                )

    def words_at(self, table: TableName) -> int:
        """How many 16-bit words (or bits) one address holds."""
        return 1 if table in BIT_TABLES else self.register_bytes // 2

    def most_in_a_read(self, table: TableName) -> int:
        if table in BIT_TABLES:
            return self.max_bits
        return min(self.max_registers, MOST_REGISTERS // self.words_at(table))

    def span(self, name: str) -> tuple[int, int]:
        """The addresses that must be read together for this tag: start, and one past the end."""
        tag = self.tags[name]
        together = (tag, self.tags[tag.scale_factor]) if tag.scale_factor else (tag,)
        return min(t.address for t in together), max(self._end(t) for t in together)

    def tag_period(self, name: str) -> float:
        """How often the tag can be expected to have a new value."""
        return max(self.period, self.tags[name].new_period or 0.0)

    def warnings(self) -> list[str]:
        spans = sorted(
            (tag.table, tag.address, self._end(tag), name)
            for name, tag in self.tags.items()
            if not tag.partial
        )
        return _as_in_a_manual(self.tags) + [
            f"{one} and {other} overlap at address {begin}"
            for (table, start, end, one), (next_table, begin, finish, other) in pairwise(spans)
            if table == next_table and begin < end and (start, end) != (begin, finish)
        ]

    def _end(self, tag: Tag) -> int:
        return tag.address + tag.width // self.words_at(tag.table)


def _as_in_a_manual(tags: dict[str, Tag]) -> list[str]:
    """Only warnings, since some devices do want 40001 on the wire."""
    found = []
    for name, tag in tags.items():
        prefix, number = divmod(tag.address, 10_000)
        table = {3: "input", 4: "holding", 1: "discrete"}.get(prefix)
        if table and number and (prefix != 1 or tag.table == table):
            found.append(
                f"{name}: {tag.address} is sent as it stands; in a manual it probably means "
                f'{table} {number - 1}, which is table = "{table}", address = {number - 1}'
            )
    return found[:3] + [f"{len(found) - 3} more addresses are alike"] * (len(found) > 3)
