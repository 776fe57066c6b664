"""`plantwatch probe`: a range of registers in every type and byte order. It only ever reads."""

import argparse
import math
from contextlib import closing
from typing import get_args

from edge_agent.common.errors import InputError
from edge_agent.field.modbus.codec import Codec
from edge_agent.field.modbus.link import Link, LinkError, Refused
from edge_agent.site.devices import BIT_TABLES, Device, Order, Tag, TypeName, parse_endpoint
from tools.common import flags
from tools.common.terminal import print_table
from tools.common.toml_text import inline

_NEAR = 0.03


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="as in a site file, such as tcp://host:502")
    parser.add_argument("--address", type=flags.port, default=0, help="the first, zero-based (0)")
    parser.add_argument("--count", type=flags.number(int, 1, 125), default=8, help="(8)")
    parser.add_argument("--table", choices=flags.TABLES, default="holding")
    parser.add_argument("--unit-id", type=flags.number(int, 0, 255), default=1)
    parser.add_argument("--timeout", type=flags.number(float, 0.01, 60), default=1.0)
    parser.add_argument(
        "--near", type=flags.number(float, -1e30, 1e30), help="a value on the display"
    )


def main(arguments: argparse.Namespace) -> int:
    first, table = arguments.address, arguments.table
    count = min(arguments.count, 65536 - first)
    try:
        keys = {"unit_id": arguments.unit_id, "timeout": arguments.timeout}
        device = Device(url=arguments.url, tags={"probe": Tag(address=first)}, **keys)
    except ValueError as error:
        raise InputError(f"probe: {error}") from None
    try:
        with closing(Link(parse_endpoint(device.url))) as link:
            words = _read(link, device, arguments, first, count)
    except LinkError as error:
        print(f"{error}; check the url, --unit-id and --table")
        return 1
    if absent := [str(a) for a in range(first, first + count) if a not in words]:
        print(f"the device has no {table} address {', '.join(absent)}")
    if not words:
        return 1
    if table in BIT_TABLES:
        print_table(("address", "value"), words.items())
        return 0
    rows, likely = [], []
    for address, word in words.items():
        for kind in get_args(TypeName)[1:]:
            width = Tag(address=0, type=kind).width
            if all(address + i in words for i in range(width)):
                own = [words[address + i] for i in range(width)]
                cells, scales = _in_each_order(own, kind, arguments.near)
                start = kind == "int16"
                rows.append((address if start else "", f"{word:04X}" * start, kind, *cells))
                for order, (value, scale) in scales.items():
                    tag = {"table": table, "address": address, "type": kind, "order": order}
                    if arguments.near is not None or kind == "float32":
                        tag |= {"scale": scale} if scale != 1 else {}
                        likely.append(f"  {value * scale:<12.6g}{inline(tag)}")
    print_table(("address", "hex", "type", *get_args(Order)), rows)
    if arguments.near is None:
        print(
            "* marks a plausible reading; --near VALUE marks only those close to a value "
            "that you know"
        )
    print(*(["likely tags:", *likely] if likely else ["no reading stands out"]), sep="\n")
    return 0


def _read(
    link: Link, device: Device, arguments: argparse.Namespace, first: int, count: int
) -> dict[int, int]:
    """Halving the range around addresses that do not exist."""
    try:
        return dict(enumerate(link.read(device, arguments.table, first, count), first))
    except Refused as refusal:
        if refusal.code not in (2, 3):
            raise
    if count == 1:
        return {}
    half = count // 2
    return _read(link, device, arguments, first, half) | _read(
        link, device, arguments, first + half, count - half
    )


def _in_each_order(
    words: list[int], kind: TypeName, near: float | None
) -> tuple[list[str], dict[Order, tuple[float, float]]]:
    """A cell for each order, and the value and scale of those that are plausible."""
    cells, plausible = [], {}
    for order in get_args(Order):
        if len(words) == 1 and order in ("CDAB", "DCBA"):
            cells.append("")
            continue
        value = Codec(Tag(address=0, type=kind, order=order, missing=())).decode(words)
        if value is not None and (scale := _plausible_scale(value, kind, order, near)):
            plausible[order] = value, scale
        whole = value is not None and not kind.startswith("float") and abs(value) < 1e10
        cells.append(
            ("NaN" if value is None else f"{value:{'.0f' if whole else '.6g'}}")
            + "*" * (order in plausible)
        )
    return cells, plausible


def _plausible_scale(
    value: float, kind: TypeName, order: Order, near: float | None
) -> float | None:
    """Bytes in the wrong order make a float that is absurd, or an integer that is huge."""
    is_float = kind.startswith("float")
    if near is not None:
        scales = (1.0,) if is_float else (1.0, 0.1, 0.01, 0.001, 10.0)
        return next((s for s in scales if math.isclose(value * s, near, rel_tol=_NEAR)), None)
    if is_float:
        return 1.0 if 1e-3 <= abs(value) <= 1e7 else None
    if kind.endswith("16"):
        return 1.0 if order == "ABCD" and 0 < abs(value) <= 10_000 else None
    return 1.0 if 0 < abs(value) <= 1e7 and value % 65536 else None
