"""How every command gets its log: the flags that say how to read it, and the reading."""

import argparse
import dataclasses
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

from edge_agent.common.tidy_log import Log
from tools.common import flags
from tools.common.terminal import printable
from tools.imports.flags import add_file_flags
from tools.imports.logs.merge import read_logs
from tools.imports.logs.options import LogOptions


def add_log_flags(parser: argparse.ArgumentParser, positional: bool = True) -> None:
    if positional:
        parser.add_argument("logs", type=Path, nargs="+", metavar="LOG", help="several are merged")
    add = add_file_flags(parser, "reading the log")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--transpose", action=argparse.BooleanOptionalAction, help="each row is a signal")
    add("--columns", type=flags.names, metavar="A,B,C", help="names for all the file's columns")
    add("--time-column", metavar="NAME", help="a name or a number from 1; DATE+TIME; or none")
    add("--time-unit", choices=("s", "ms", "us", "ns", "min", "h", "days", "serial"))
    add("--date-order", choices=("dmy", "mdy", "ymd"))
    add("--zone", help="of times that have none, such as Europe/Berlin or +01:00")
    add("--tag-column", metavar="NAME", help="of a long table")
    add("--value-column", metavar="NAME", help="of a long table")
    add(
        "--good",
        type=flags.names,
        metavar="A,B",
        help="the values of a quality column that mean good",
    )
    add(
        "--missing",
        type=flags.names,
        metavar="A,B",
        help="numbers that mean none, as --missing=-1,0",
    )
    add("--keep-sentinels", action="store_true", help="take -9999 and its like as numbers")
    add(
        "--period",
        type=flags.positive,
        help="seconds between rows: resample, or stand in for a time",
    )
    add(
        "--hold",
        type=flags.positive,
        help="seconds for which a value stands, if only changes are logged",
    )


def load_log(
    paths: Sequence[Path], arguments: argparse.Namespace, wanted: Collection[str] = ()
) -> Log:
    """Says on standard error what it understood. `wanted` tags match in any case or spacing."""
    keys = {each.name: getattr(arguments, each.name) for each in dataclasses.fields(LogOptions)}
    log, notes = read_logs(paths, LogOptions(**keys))
    folded = [_folded(tag) for tag in log.tags]
    names = {
        log.tags[folded.index(_folded(tag))]: tag
        for tag in wanted
        if tag not in log.tags
        and folded.count(_folded(tag)) == 1
        and log.tags[folded.index(_folded(tag))] not in wanted
    }
    notes += [f"the column '{found}' is taken as '{tag}'" for found, tag in names.items()]
    for note in notes:
        print(printable(note), file=sys.stderr)
    return dataclasses.replace(
        log,
        tags=tuple(names.get(tag, tag) for tag in log.tags),
        moments=frozenset(names.get(tag, tag) for tag in log.moments),
    )


def _folded(tag: str) -> str:
    return re.sub(r"[\s_]+", "_", tag.casefold())
