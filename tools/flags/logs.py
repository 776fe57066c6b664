"""How every command gets its log: the flags that say how to read it and which rows to take."""

import argparse
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

from edge_agent.common.tidy_log import Log
from tools.common import flags
from tools.common.terminal import printable
from tools.data.loading import read_log
from tools.data.selection import Selection
from tools.flags.files import add_file_flags, options_from
from tools.imports.logs.options import LogOptions


def add_log_flags(parser: argparse.ArgumentParser, positional: bool = True) -> None:
    if positional:
        parser.add_argument("logs", type=Path, nargs="+", metavar="LOG", help="several are merged")
    add = add_file_flags(parser, "reading the log")
    yes_or_no = argparse.BooleanOptionalAction
    add("--transpose", action=yes_or_no, help="each row is a signal")
    add("--day-per-row", action=yes_or_no, help="each row is a day, and each column a time of day")
    add("--columns", type=flags.names, metavar="A,B,C", help="names for all the file's columns")
    add("--time-column", metavar="COLUMN", help="or several, as DATE+TIME; or none")
    add("--time-format", metavar="FORMAT", help="as for strptime, such as '%%d.%%m.%%Y %%H:%%M'")
    add("--time-unit", choices=("s", "ms", "us", "ns", "min", "h", "days", "serial"))
    add("--months", type=flags.names, metavar="JAN,FEB,...", help="as the file spells them")
    add("--date-order", choices=("dmy", "mdy", "ymd"))
    add("--swap-dates", action=yes_or_no, help="a spreadsheet has swapped some days and months")
    add("--twelve-hour", action=yes_or_no, help="the times have lost their AM and PM")
    add("--zone", help="of times that have none, such as Europe/Berlin or +01:00")
    add("--tag-column", metavar="COLUMN", help="says what a row is of; or several, as A+B; or none")
    add("--value-column", metavar="COLUMN", help="of a long table")
    add("--quality-column", metavar="COLUMN", help="or several, as A+B; or none")
    add("--name-by-file", action="store_true", help="start each tag with the name of its file")
    add("--repeats", choices=("spread", "last"), help="what becomes of rows that share a time")
    add("--drop-bad-rows", action="store_true", help="however many have no time or do not fit")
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
        type=flags.duration(),
        help="seconds between rows: resample, or stand in for a time",
    )
    add(
        "--hold",
        type=flags.duration(),
        help="seconds for which a value stands, if only changes are logged",
    )


def load_log(
    paths: Sequence[Path], arguments: argparse.Namespace, wanted: Collection[str] = ()
) -> Log:
    """Says on standard error what it understood. `wanted` tags match in any case or spacing."""
    log, notes = read_log(paths, options_from(arguments, LogOptions), wanted)
    for note in notes:
        print(printable(note), file=sys.stderr)
    return log


def add_selection_flags(parser: argparse.ArgumentParser) -> None:
    about = "Times are written as the log's are, or like 2026-03-02T08:15."
    add = parser.add_argument_group("choosing the rows", about).add_argument
    add("--from", dest="from_", metavar="TIME", help="of the first row to take")
    add("--to", metavar="TIME", help="of the last")
    add(
        "--leave-out",
        action="append",
        default=[],
        metavar="FROM..TO",
        help="such as a time when the plant was not healthy; either end may be empty",
    )


def selection_from(arguments: argparse.Namespace) -> Selection:
    return Selection(arguments.from_, arguments.to, arguments.leave_out)
