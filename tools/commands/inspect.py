"""`plantwatch inspect`: what a log holds, and the fits that would suit it."""

import argparse
import json
import sys
from pathlib import Path

from edge_agent.common.files import replacing
from tools.common.terminal import print_table, printable, refuse_to_overwrite
from tools.flags.files import options_from
from tools.flags.fits import add_lab_flags
from tools.flags.lab import add_lab_file_flags, lab_file_from
from tools.flags.logs import add_log_flags, add_selection_flags, load_log
from tools.imports.logs.options import LogOptions
from tools.inspection import InspectOptions, inspect_log
from tools.inspection.findings import TAG_HEADER
from tools.inspection.words import log_words

_MOST_TAGS_SHOWN = 60


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", type=Path, metavar="PAGE.html", help="with trends that zoom")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write what was found")
    add_lab_flags(parser, "lab results, to find the tags that relate to them")
    add_lab_file_flags(parser, with_times=False)
    add_selection_flags(parser)
    add_log_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    for out in (arguments.json, arguments.report):
        refuse_to_overwrite(out, *arguments.logs, *filter(None, [arguments.lab]))
    options = options_from(arguments, InspectOptions)
    lab = lab_file_from(arguments)
    log = load_log(arguments.logs, arguments, [] if lab else options.tags())
    found = inspect_log(
        log, options, log_words(arguments.logs, options_from(arguments, LogOptions)), lab
    )
    for note in found.notes:
        print(printable(note), file=sys.stderr)
    for warning in found.warnings:
        print(printable(f"warning: {warning}"), file=sys.stderr)
    print_table(TAG_HEADER, found.tag_rows()[:_MOST_TAGS_SHOWN])
    if len(found.tags) > _MOST_TAGS_SHOWN:
        print(f"and {len(found.tags) - _MOST_TAGS_SHOWN:,} more, which --json lists")
    print("", *map(printable, str(found).split("\n")), sep="\n")
    if arguments.json:
        _write(arguments.json, json.dumps(found.findings, indent=2).encode() + b"\n")
    if arguments.report:
        from tools.reports.inspect_page import inspect_page

        _write(arguments.report, inspect_page(found))
    return 0


def _write(path: Path, data: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(data)
    print(printable(f"wrote {path}"))
