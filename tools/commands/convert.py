"""`plantwatch convert`: historian exports as one tidy log."""

import argparse
from pathlib import Path
from typing import TextIO

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.common.files import replacing
from edge_agent.common.tidy_log import Log, LogWriter, format_number, format_time
from tools.common.terminal import print_table, refuse_to_overwrite, with_progress
from tools.flags.logs import add_log_flags, load_log
from tools.imports.sheets.base import rows_at_once
from tools.imports.sheets.text import is_bulk

_MOST_TAGS_SHOWN = 60


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_log_flags(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="TIDY.csv")


def main(arguments: argparse.Namespace) -> int:
    refuse_to_overwrite(arguments.out, *arguments.logs)
    log = load_log(arguments.logs, arguments)
    with (
        replacing(arguments.out) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        _write(log, file)
    print_table(
        ("tag", "values", "least", "greatest"),
        [_describe(log, tag) for tag in log.tags[:_MOST_TAGS_SHOWN]],
    )
    stamp = format_time if log.dated else format_number
    spacing = f", mostly {format_duration(log.period)} apart" if len(log.time) > 1 else ""
    print(
        f"wrote {len(log.time)} rows of {len(log.tags)} tags to {arguments.out}: "
        f"{stamp(log.time[0])} to {stamp(log.time[-1])}{spacing}"
    )
    return 0


def _write(log: Log, file: TextIO) -> None:
    writer, step = LogWriter(file, log.tags, dated=log.dated), rows_at_once(len(log.tags))
    if is_bulk(log.values.size):
        from tools.imports.sheets.columnar import tidy_lines

        starts = range(0, len(log.time), step)
        for start in with_progress(starts, len(starts), "writing"):
            file.write(tidy_lines(log.part(slice(start, start + step))))
        return
    moments = [i for i, tag in enumerate(log.tags) if tag in log.moments]
    for row in with_progress(range(len(log.time)), len(log.time), "writing"):
        cells = log.values[row].tolist()
        for i in moments:
            cells[i] = format_time(cells[i]) if cells[i] == cells[i] else ""
        writer.write(float(log.time[row]), cells)


def _describe(log: Log, tag: str) -> tuple[object, ...]:
    known = (column := log.column(tag))[~np.isnan(column)]
    spell = format_time if tag in log.moments else "{:.6g}".format
    return tag, len(known), *((spell(known.min()), spell(known.max())) if len(known) else ("", ""))
