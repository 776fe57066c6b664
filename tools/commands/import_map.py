"""`plantwatch import-map`: a vendor's register list as the `[devices]` of a site file."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.files import replacing
from edge_agent.site.devices import Device
from edge_agent.site.file import check_name
from tools.common import flags
from tools.common.terminal import printable
from tools.common.toml_text import keys_of, toml_table
from tools.flags.files import add_file_flags, options_from
from tools.imports.registers.columns import ROLES
from tools.imports.registers.options import SENSES, MapOptions
from tools.imports.registers.tags import import_map
from tools.imports.sheets import open_sheets
from tools.imports.sheets.base import FileOptions
from tools.reports.site_file import SiteFile

_DEVICE: dict[str, Any] = {"url": "tcp://127.0.0.1:502", "unit_id": 1, "period": 1.0}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="CSV, xlsx or JSON")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--out", type=Path, metavar="TAGS.toml", help="else standard output")
    where("--into", type=Path, metavar="SITE.toml", help="add or replace the device in this file")
    parser.add_argument("--url", help=f"of the device; else {_DEVICE['url']}")
    parser.add_argument("--unit-id", type=flags.number(int, 0, 255), help="else 1")
    parser.add_argument("--period", type=flags.duration(0.001, 1e9), help="of its polls; else 1s")
    parser.add_argument("--device", default="plc", help="its name in the site file")
    parser.add_argument("--match", metavar="TEXT", help="only the rows that hold this text")
    add = add_file_flags(parser, "reading the list")
    add("--base", choices=("0", "1", "modicon"), help="what the first register is called")
    add("--radix", choices=("hex", "decimal"), help="of addresses that do not say")
    add(
        "--start-address",
        "--start",
        type=flags.number(int, 0, 465_536),
        metavar="N",
        help="of offset 0, in a list of offsets",
    )
    add("--scale", choices=SENSES, help="what the list's factor does; a power is one of ten")
    add("--unit-scale", choices=SENSES[:2], help="what the 10 does in a unit such as 'V x10'")
    add("--table", choices=flags.TABLES, help="for rows that give none")
    add(
        "--type",
        action="append",
        metavar="[WORD=]TYPE[*SCALE]",
        help="for rows that give none; or what a word of the list's stands for, as '2=int16*0.1'",
    )
    add("--keep-overlaps", action="store_true", help="however many tags share registers")
    add("--order", choices=("ABCD", "CDAB", "BADC", "DCBA"), help="of 32 and 64-bit values")
    add("--column", action="append", default=[], metavar="ROLE=COLUMN", help="as address=Reg")
    add("--ignore-column", action="append", default=[], metavar="COLUMN")


def main(arguments: argparse.Namespace) -> int:
    path, out = arguments.file, arguments.out
    if out and out.is_file() and out.stat().st_size:
        raise InputError(f"{out}: exists; name a new file")
    site, place = (
        SiteFile(arguments.into) if arguments.into else None,
        ("devices", arguments.device),
    )
    old = site.table(place) if site else {}
    told = {key: getattr(arguments, key) for key in _DEVICE if getattr(arguments, key) is not None}
    device = ({key: own for key, own in old.items() if key != "tags"} or _DEVICE) | told
    columns: dict[str, list[str]] = {}
    for role, _, column in (given.partition("=") for given in arguments.column):
        columns.setdefault(role, []).append(column)
        if role not in ROLES:
            raise InputError(f"--column: unknown role '{role}'; {nearest(role, ROLES)}")

    def ask(flag: str, question: str, choices: tuple[str, ...]) -> str:
        while sys.stdin.isatty():
            print(
                f"{question} [{'/'.join(choices) or 'a number'}] ",
                end="",
                file=sys.stderr,
                flush=True,
            )
            if not (answer := sys.stdin.readline()):
                break
            if answer.strip() in choices or (not choices and answer.strip().isdecimal()):
                return answer.strip()
        ways = " or ".join(f"{flag} {choice}" for choice in choices or "N")
        raise InputError(f"{path}: {printable(question)} Give {ways}")

    sheet, *others = open_sheets(path, options_from(arguments, FileOptions))
    if others and others[0].source == sheet.source:
        parts = ", ".join(f"'{listed.part}'" for listed in (sheet, *others[:11]))
        raise InputError(f"{path}: holds {printable(parts)}; choose one with --sheet")
    if others:
        members = ", ".join(f"'{listed.source.member}'" for listed in (sheet, *others[:11]))
        raise InputError(f"{path}: holds {printable(members)}; choose one with --member")
    found = import_map(
        sheet, dataclasses.replace(options_from(arguments, MapOptions), column=columns), ask
    )
    unused = [
        f"line {line} ({name:.40}) is not used: {why}" for line, name, why in sorted(found.unused)
    ]
    for note in (f"{path.name}: {sheet}", *sheet.notes, *found.notes, *unused):
        print(printable(note), file=sys.stderr)
    if not found.tags:
        raise InputError(f"{path}: no row gives a tag")
    try:
        check_name(arguments.device, in_topic=False)
        Device(url=device["url"], unit_id=device.get("unit_id", 1), tags=found.tags)
    except ValueError as error:
        raise InputError(f"import-map: {error}") from None
    tags = {
        name: {"table": tag.table, "address": tag.address} | keys_of(tag)
        for name, tag in found.tags.items()
    }
    text = toml_table(place, device) + toml_table((*place, "tags"), tags)
    if site:
        site.put_device(arguments.device, device | {"tags": tags})
        for line in (*(f"warning: {text}" for text in site.warnings), f"wrote {site.save()[0]}"):
            print(printable(line), file=sys.stderr)
    elif out:
        with replacing(out) as scratch:
            scratch.write_text(text, encoding="utf-8")
    else:
        sys.stdout.buffer.write(text.encode())
    said = f"{len(found.tags)} tags, none writable; {len(unused)} rows not used"
    print(f"{said}. Try them with `plantwatch check --live`.", file=sys.stderr)
    return 0
