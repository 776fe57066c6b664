"""A range of Modbus registers in every type and byte order."""

import argparse
import math
from collections.abc import Iterator
from contextlib import closing
from typing import get_args

import msgspec

from edge_agent.common.errors import InputError
from edge_agent.field.modbus.codec import Codec
from edge_agent.field.modbus.link import Link, LinkError, Refused
from edge_agent.site.devices import BIT_TABLES, Device, Order, Tag, TypeName, parse_endpoint
from tools.common.terminal import print_table
from tools.common.toml_text import inline
from tools.live.common import NEAR

_Words = dict[int, list[int]]  # by address


def probe_registers(arguments: argparse.Namespace) -> int:
    try:
        device = Device(
            url=arguments.url,
            tags={"probe": Tag(address=0, type="uint32")},
            unit_id=arguments.unit_id,
            timeout=arguments.timeout or 1.0,
            register_bytes=arguments.register_bytes,
            transaction_ids=not arguments.no_transaction_ids,
        )
    except ValueError as error:
        raise InputError(f"probe: {error}") from None
    first, table = arguments.address, arguments.table
    count = min(arguments.count, 65536 - first, device.most_in_a_read(table))
    try:
        with closing(Link(parse_endpoint(device.url), arguments.connect_delay)) as link:
            words = _read(link, device, arguments, first, count)
    except LinkError as error:
        print(f"{error}; check the url, --unit-id and --table")
        return 1
    if absent := [str(a) for a in range(first, first + count) if a not in words]:
        print(f"the device has no {table} address {', '.join(absent)}")
    if not words:
        return 1
    if table in BIT_TABLES:
        print_table(("address", "value"), ((address, bit) for address, (bit,) in words.items()))
    else:
        _print_readings(words, arguments)
    return 0


def _read(
    link: Link, device: Device, arguments: argparse.Namespace, first: int, count: int
) -> _Words:
    """Halving the range around addresses that do not exist."""
    try:
        words, each = (
            link.read(device, arguments.table, first, count),
            device.words_at(arguments.table),
        )
        return {first + i: [*words[i * each : (i + 1) * each]] for i in range(count)}
    except Refused as refusal:
        if refusal.code not in (2, 3):
            raise
    if count == 1:
        return {}
    half = count // 2
    return _read(link, device, arguments, first, half) | _read(
        link, device, arguments, first + half, count - half
    )


def _print_readings(words: _Words, arguments: argparse.Namespace) -> None:
    """A rare type is shown unasked only where it alone gives the value that is looked for."""
    rows, likely, near = [], [], arguments.near
    for address, held in words.items():
        label, found = (str(address), "".join(f"{word:04X}" for word in held)), set()
        for tag, own in _layouts(words, address):
            cells, plausible = _in_each_order(own, tag, near)
            if _is_rare(tag):
                plausible = {o: values for o, values in plausible.items() if values[0] not in found}
                if not arguments.all_types and (near is None or not plausible):
                    continue
            found |= {value for value, _ in plausible.values()}
            rows.append((*label, f"{tag.kind} {tag.byte or ''}".strip(), *cells))
            label = "", ""
            for order, (value, scale) in plausible.items():
                keys = {"table": arguments.table, "address": address, "type": tag.kind}
                keys |= {"byte": tag.byte} if tag.byte else {"order": order}
                if near is not None or tag.kind == "float32":
                    keys |= {"scale": scale} if scale != 1 else {}
                    likely.append(f"  {value * scale:<12.6g}{inline(keys)}")
    print_table(("address", "hex", "type", *get_args(Order)), rows)
    if near is None:
        print(
            "* marks a plausible reading; --near VALUE marks only those close to a value that you "
            "know, and tries bytes, BCD and the other rare types too"
        )
    print(*(["likely tags:", *likely] if likely else ["no reading stands out"]), sep="\n")


def _is_rare(tag: Tag) -> bool:
    return tag.family not in ("int", "uint", "float") or tag.bits in (8, 48)


def _layouts(words: _Words, address: int) -> Iterator[tuple[Tag, list[int]]]:
    """Each type that can start at this address, with its words."""
    for kind in get_args(TypeName)[1:]:
        tag = Tag(address=0, type=kind, missing=())
        count, odd = divmod(tag.width, len(words[address]))
        if not odd and all(address + i in words for i in range(count)):
            own = [word for i in range(count) for word in words[address + i]]
            for byte in ("low", "high") if tag.bits == 8 else (None,):
                yield msgspec.structs.replace(tag, byte=byte), own


def _in_each_order(
    words: list[int], tag: Tag, near: float | None
) -> tuple[list[str], dict[Order, tuple[float, float]]]:
    """A cell for each order, and the value and scale of those that are plausible."""
    cells, plausible = [], {}
    for order in get_args(Order):
        if (len(words) == 1 and order in ("CDAB", "DCBA")) or (tag.byte and order != "ABCD"):
            cells.append("")
            continue
        value = Codec(msgspec.structs.replace(tag, order=order)).decode(words)
        if value is not None and (scale := _plausible_scale(value, tag, order, near)):
            plausible[order] = value, scale
        whole = value is not None and tag.family != "float" and abs(value) < 1e10
        cells.append(
            ("NaN" if value is None else f"{value:{'.0f' if whole else '.6g'}}")
            + ("*" if order in plausible else "")
        )
    return cells, plausible


def _plausible_scale(value: float, tag: Tag, order: Order, near: float | None) -> float | None:
    """Bytes in the wrong order make a float that is absurd, or an integer that is huge."""
    is_float = tag.family == "float"
    if near is not None:
        scales = (1.0,) if is_float else (1.0, 0.1, 0.01, 0.001, 10.0)
        return next((s for s in scales if math.isclose(value * s, near, rel_tol=NEAR)), None)
    if is_float:
        return 1.0 if 1e-3 <= abs(value) <= 1e7 else None
    if tag.width == 1:
        return 1.0 if order == "ABCD" and 0 < abs(value) <= 10_000 else None
    return 1.0 if 0 < abs(value) <= 1e7 and value % 65536 else None
