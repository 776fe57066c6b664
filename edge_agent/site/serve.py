"""The `[serve]` table of a site file: the registers at which other systems read our estimates."""

from itertools import pairwise
from typing import Annotated, Literal

from msgspec import Meta

from edge_agent.site.devices import Order, Tag, parse_endpoint
from edge_agent.site.toml_file import Table

HEARTBEAT = "heartbeat"
_ServedType = Literal[
    "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]  # fmt: skip


class ServedRegister(Table, frozen=True, kw_only=True):
    """The register holds (value - offset) / scale, so that a tag with the same keys reads it."""

    address: Annotated[int, Meta(ge=0, le=65535)]
    type: _ServedType = "uint16"
    order: Order = "ABCD"
    scale: float = 1.0
    offset: float = 0.0
    sentinel: float | None = None  # raw
    codes: tuple[str, ...] | None = None  # the texts that it serves as 0, 1, 2...

    def __post_init__(self) -> None:
        self.as_tag()
        if self.codes and len(set(self.codes)) < len(self.codes):
            raise ValueError("codes lists a text twice")

    def as_tag(self) -> Tag:
        return Tag(
            address=self.address,
            type=self.type,
            order=self.order,
            scale=self.scale,
            offset=self.offset,
        )


class Serve(Table, frozen=True, kw_only=True):
    registers: dict[str, ServedRegister]
    url: str = "tcp://127.0.0.1:5502"
    max_clients: Annotated[int, Meta(ge=1, le=100)] = 8

    def __post_init__(self) -> None:
        if not self.url.startswith("tcp://") or not parse_endpoint(self.url).port:
            raise ValueError("url must be tcp://ADDRESS:PORT, with an address of this machine")
        if not self.registers:
            raise ValueError("registers is empty")
        by_address = sorted(self.registers.items(), key=lambda pair: pair[1].address)
        for (name, register), (other, following) in pairwise(by_address):
            if register.address + register.as_tag().width > following.address:
                raise ValueError(
                    f"registers: '{name}', a {register.type} at {register.address}, "
                    f"overlaps '{other}' at {following.address}"
                )
