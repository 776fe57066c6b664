"""Devices and tags as the site file describes them."""

import struct
from dataclasses import dataclass
from typing import Annotated, Literal
from urllib.parse import parse_qsl, unquote, urlsplit

from msgspec import Meta

from edge_agent.common.errors import nearest
from edge_agent.site.toml_file import Seconds, Table

TableName = Literal["holding", "input", "coil", "discrete"]
TypeName = Literal[
    "bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]

BIT_TABLES = ("coil", "discrete")
FORMATS = {
    "bool": ">H", "int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I",
    "int64": ">q", "uint64": ">Q", "float32": ">f", "float64": ">d",
}  # fmt: skip
MOST_REGISTERS, MOST_BITS = 125, 2000  # in one read, by the protocol
_URL_FORMS = "tcp://host:502, rtu+tcp://host:port or rtu:///dev/ttyUSB0?baud=19200&parity=E"
_SERIAL_CHOICES = {"parity": ("N", "E", "O"), "stopbits": ("1", "2"), "echo": ("0", "1")}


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

    def __str__(self) -> str:
        return self.address if self.scheme == "rtu" else f"{self.address}:{self.port}"


def parse_endpoint(url: str) -> Endpoint:
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ValueError(f"the url '{url}' has a bad host or port; write {_URL_FORMS}") from None
    plain = not parts.path.strip("/") and not parts.query and not parts.username
    if parts.scheme in ("tcp", "rtu+tcp") and parts.hostname and plain:
        return Endpoint(parts.scheme, parts.hostname, 502 if port is None else port)
    if parts.scheme != "rtu" or parts.netloc or not parts.path:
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
    return Endpoint(
        "rtu",
        unquote(parts.path),
        baud=int(options.get("baud", 19200)),
        parity=options.get("parity", "E").upper(),
        stopbits=int(options.get("stopbits", 1)),
        echo=options.get("echo") == "1",
    )


class Tag(Table, frozen=True, kw_only=True):
    address: Annotated[int, Meta(ge=0, le=65535)]
    table: TableName = "holding"
    type: TypeName | None = None
    order: Order = "ABCD"
    bit: Annotated[int, Meta(ge=0, le=63)] | None = None
    scale: float = 1.0
    offset: float = 0.0
    scale_factor: str | None = None
    missing: tuple[int | float, ...] | None = None
    valid: tuple[float, float] | None = None
    quality: str | None = None
    quality_good: tuple[float, ...] = (1.0,)
    new: Literal["poll", "change"] = "poll"
    new_counter: str | None = None
    new_period: Seconds | None = None
    unit: str = ""
    description: str = ""
    writable: bool = False

    def __post_init__(self) -> None:
        if self.table in BIT_TABLES and (self.kind != "bool" or self.bit is not None):
            raise ValueError(f"a tag in the {self.table} table is one bit: leave out type and bit")
        if self.bit is not None and (self.kind.startswith("float") or self.bit >= 16 * self.width):
            raise ValueError(f"a {self.kind} has no bit {self.bit}; bits count from 0")
        if self.address + self.width > 65536:
            raise ValueError(f"a {self.kind} at {self.address} runs past the last address, 65535")
        if not self.scale:
            raise ValueError("scale cannot be 0")
        if self.valid and self.valid[0] > self.valid[1]:
            raise ValueError("valid must be [low, high]")
        if (self.new == "change") + bool(self.new_counter) + bool(self.new_period) > 1:
            raise ValueError("give only one of new, new_counter and new_period")
        shared = self.bit is not None or self.scale_factor
        if self.writable and (self.table in ("input", "discrete") or shared):
            raise ValueError("only a coil, or whole holding registers of fixed scale, is writable")
        if not self.kind.startswith("float"):
            bits = 16 * self.width
            for sentinel in self.missing or ():
                if sentinel != int(sentinel) or not -(2 ** (bits - 1)) <= sentinel < 2**bits:
                    raise ValueError(
                        f"missing holds {sentinel}, which a {self.kind} never reads; "
                        "give the raw value, before scale and offset"
                    )

    @property
    def kind(self) -> TypeName:
        return self.type or ("bool" if self.table in BIT_TABLES else "uint16")

    @property
    def width(self) -> int:
        """In addresses."""
        return struct.calcsize(FORMATS[self.kind]) // 2


class Device(Table, frozen=True, kw_only=True):
    url: str
    tags: dict[str, Tag]
    unit_id: Annotated[int, Meta(ge=0, le=255)] = 1
    period: Seconds = 1.0
    timeout: Annotated[float, Meta(ge=0.01, le=60)] = 1.0
    pause: Annotated[float, Meta(ge=0, le=10)] = 0.0
    max_registers: Annotated[int, Meta(ge=1, le=MOST_REGISTERS)] = MOST_REGISTERS
    max_bits: Annotated[int, Meta(ge=1, le=MOST_BITS)] = MOST_BITS
    max_gap: Annotated[int, Meta(ge=0, le=MOST_BITS)] = 0
    max_backoff: Seconds = 60.0

    def __post_init__(self) -> None:
        if parse_endpoint(self.url).scheme != "tcp" and not 1 <= self.unit_id <= 247:
            raise ValueError("unit_id must be 1 to 247 on an RTU line")
        if not self.tags:
            raise ValueError("tags is empty")
        for name, tag in self.tags.items():
            for key in ("scale_factor", "quality", "new_counter"):
                other = getattr(tag, key)
                if other is not None and (other not in self.tags or other == name):
                    others = (each for each in self.tags if each != name)
                    raise ValueError(
                        f"tags.{name}.{key}: this device has no other tag '{other}'; "
                        f"{nearest(other, others)}"
                    )
            factor = self.tags[tag.scale_factor] if tag.scale_factor else tag
            if factor is not tag and (factor.table != tag.table or factor.scale_factor):
                raise ValueError(f"tags.{name}.scale_factor must be a plain tag of the same table")
            start, end = self.span(name)
            if end - start > self.max_registers:
                raise ValueError(
                    f"tags.{name} needs {end - start} registers in one request, and "
                    f"max_registers is {self.max_registers}"
                )

    def span(self, name: str) -> tuple[int, int]:
        """The addresses that must be read together for this tag: start, and one past the end."""
        tag = self.tags[name]
        together = (tag, self.tags[tag.scale_factor]) if tag.scale_factor else (tag,)
        return min(t.address for t in together), max(t.address + t.width for t in together)
