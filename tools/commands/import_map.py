"""`plantwatch import-map`: a vendor's register list as the `[devices]` of a site file."""

import argparse
import sys
from pathlib import Path

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.files import replacing
from edge_agent.site.devices import Device
from edge_agent.site.file import check_name
from tools.common import flags
from tools.common.terminal import printable
from tools.common.toml_text import keys_of, toml_table
from tools.imports.flags import add_file_flags
from tools.imports.registers.tags import ROLES, MapOptions, import_map
from tools.imports.sheet import Sheet


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="CSV or xlsx")
    parser.add_argument("--out", type=Path, metavar="TAGS.toml", help="else standard output")
    parser.add_argument("--url", default="tcp://127.0.0.1:502", help="of the device")
    parser.add_argument("--unit-id", type=flags.number(int, 0, 255), default=1)
    parser.add_argument(
        "--period", type=flags.number(float, 0.001, 1e9), default=1.0, help="of its polls"
    )
    parser.add_argument("--device", default="plc", help="its name in the site file")
    parser.add_argument("--match", metavar="TEXT", help="only the rows that hold this text")
    add = add_file_flags(parser, "reading the list")
    add("--base", choices=("0", "1", "modicon"), help="what the first register is called")
    add("--scale", choices=("multiply", "divide"), help="what the list's factor does")
    add("--table", choices=flags.TABLES, help="for rows that give none")
    add("--type", help="for rows that give none")
    add("--order", choices=("ABCD", "CDAB", "BADC", "DCBA"), help="of 32 and 64-bit values")
    add("--column", action="append", default=[], metavar="ROLE=HEADING", help="as address=Reg")


def main(arguments: argparse.Namespace) -> int:
    path, out = arguments.file, arguments.out
    if out and out.is_file() and out.stat().st_size:
        raise InputError(f"{out}: exists; name a new file")
    columns = dict(each.partition("=")[::2] for each in arguments.column)
    for role in columns:
        if role not in ROLES:
            raise InputError(f"--column: unknown role '{role}'; {nearest(role, ROLES)}")

    def ask(flag: str, question: str, choices: tuple[str, ...]) -> str:
        while sys.stdin.isatty():
            print(f"{question} [{'/'.join(choices)}] ", end="", file=sys.stderr, flush=True)
            if not (answer := sys.stdin.readline()):
                break
            if answer.strip() in choices:
                return answer.strip()
        raise InputError(f"{path}: {question} Give {' or '.join(f'{flag} {c}' for c in choices)}")

    sheet = Sheet(path, arguments.encoding, arguments.separator, arguments.sheet)
    keys = {
        key: getattr(arguments, key) for key in ("base", "scale", "table", "type", "order", "match")
    }
    found = import_map(sheet, MapOptions(**keys, columns=columns), ask)
    unused = [
        f"line {line} ({name:.40}) is not used: {why}" for line, name, why in sorted(found.unused)
    ]
    for note in (f"{path.name}: {sheet}", *sheet.notes, *found.notes, *unused):
        print(printable(note), file=sys.stderr)
    if not found.tags:
        raise InputError(f"{path}: no row gives a tag")
    try:
        check_name(arguments.device, in_topic=False)
        Device(url=arguments.url, unit_id=arguments.unit_id, tags=found.tags)
    except ValueError as error:
        raise InputError(f"import-map: {error}") from None
    place = ("devices", arguments.device)
    text = toml_table(
        place, {"url": arguments.url, "unit_id": arguments.unit_id, "period": arguments.period}
    )
    tags = {name: {"table": tag.table} | keys_of(tag) for name, tag in found.tags.items()}
    text += toml_table((*place, "tags"), tags)
    if out:
        with replacing(out) as scratch:
            scratch.write_text(text, encoding="utf-8")
    else:
        sys.stdout.buffer.write(text.encode())
    said = f"{len(found.tags)} tags, none writable; {len(unused)} rows not used"
    print(f"{said}. Try them with `plantwatch check --live`.", file=sys.stderr)
    return 0
