"""`plantwatch import-map`: a vendor's register list as the `[devices]` of a site file."""

import argparse
import sys

from edge_agent.errors import InputError, nearest
from edge_agent.field.config import Device
from edge_agent.files import replacing
from edge_agent.site import check_name
from tools.imports.register_map import ROLES, MapOptions, import_map
from tools.imports.sheet import Sheet
from tools.terminal import printable
from tools.toml_text import keys_of, toml_table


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
