"""`--lab`: the flags that say how to read a lab's own table of results."""

import argparse
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import Site
from tools.common import flags
from tools.common.terminal import printable
from tools.data.lab_file import SHARED_WITH_THE_LOG, LabFile
from tools.data.lab_sites import with_lab_file
from tools.flags.files import options_from
from tools.flags.logs import add_log_flags
from tools.imports.logs import LogOptions
from tools.imports.sheets import open_parts


def add_sampling_flags(add: Callable[..., object]) -> None:
    add("--sampled-at", metavar="COLUMN", help="when each lab sample was drawn")
    add(
        "--delay",
        type=flags.duration(0, 1e8),
        metavar="DURATION",
        help="how long after its sample a result comes, such as 2h",
    )


def add_lab_file_flags(parser: argparse.ArgumentParser, with_times: bool = True) -> None:
    """Without `with_times`, the parser has `--reference`, `--sampled-at` and `--delay` already."""
    add = parser.add_argument_group("lab results in a file of their own").add_argument
    add("--lab", type=Path, metavar="FILE", help="a table of results, by their time of sampling")
    if with_times:
        add("--reference", metavar="NAME", help="of the quantity there; else the asset's own tag")
        add_sampling_flags(add)
    add("--reported-at", metavar="COLUMN", help="when each result came; else give --delay")
    add_reading_flag(add)


def add_reading_flag(add: Callable[..., object]) -> None:
    add(
        "--lab-flags",
        default="",
        metavar="'FLAGS'",
        help="any of a log's flags, for reading that file: --lab-flags='--sheet Results'",
    )


class _InnerParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"--lab-flags: {message}")


def lab_file_from(arguments: argparse.Namespace) -> LabFile | None:
    if not hasattr(arguments, "lab"):
        return None
    if not arguments.lab:
        of_the_file = ["reported_at", "lab_flags"]
        if not hasattr(arguments, "has_own_lab"):
            of_the_file += ["reference", "sampled_at", "delay"]
        for name in of_the_file:
            if getattr(arguments, name, None):
                raise InputError(f"--{name.replace('_', '-')} needs --lab")
        return None
    parser = _InnerParser(add_help=False)
    add_log_flags(parser, positional=False)
    parser.set_defaults(**{name: getattr(arguments, name, None) for name in SHARED_WITH_THE_LOG})
    try:
        reading = options_from(parser.parse_args(shlex.split(arguments.lab_flags)), LogOptions)
    except ValueError as error:
        raise InputError(f"--lab-flags: {error}") from None
    times = (getattr(arguments, name, None) for name in ("sampled_at", "reported_at", "delay"))
    return LabFile(str(arguments.lab), open_parts(arguments.lab, reading), reading, *times)


def with_lab_flags(
    arguments: argparse.Namespace, log: Log, sites: Sequence[Site], warnings: list[str]
) -> tuple[Log, Sequence[Site]]:
    """Says on standard error what it understood."""
    if not (lab := lab_file_from(arguments)):
        return log, sites
    notes: list[str] = []
    log, sites = with_lab_file(log, sites, lab, arguments.reference, notes, warnings)
    for note in dict.fromkeys(notes):
        print(printable(note), file=sys.stderr)
    return log, sites
