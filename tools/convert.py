"""`plantwatch convert`, and the way every other command gets its log."""

import argparse
import dataclasses
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from edge_agent.files import replacing
from edge_agent.tidy_log import Log, LogWriter, format_number, format_time
from tools.imports import LogOptions, read_logs
from tools.terminal import print_table, printable, refuse_to_overwrite, with_progress

_MOST_TAGS_SHOWN = 60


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


def main(arguments: argparse.Namespace) -> int:
    refuse_to_overwrite(arguments.out, *arguments.logs)
    log = load_log(arguments.logs, arguments)
    moments = [i for i, tag in enumerate(log.tags) if tag in log.moments]
    with (
        replacing(arguments.out) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = LogWriter(file, log.tags, dated=log.dated)
        for row in with_progress(range(len(log.time)), len(log.time), "writing"):
            cells = log.values[row].tolist()
            for i in moments:
                cells[i] = format_time(cells[i]) if cells[i] == cells[i] else ""
            writer.write(float(log.time[row]), cells)
    print_table(
        ("tag", "values", "least", "greatest"),
        [_describe(log, tag) for tag in log.tags[:_MOST_TAGS_SHOWN]],
    )
    stamp = format_time if log.dated else format_number
    spacing = f", mostly {log.period:g} s apart" if len(log.time) > 1 else ""
    print(
        f"wrote {len(log.time)} rows of {len(log.tags)} tags to {arguments.out}: "
        f"{stamp(log.time[0])} to {stamp(log.time[-1])}{spacing}"
    )
    return 0


def _describe(log: Log, tag: str) -> tuple[object, ...]:
    known = (column := log.column(tag))[~np.isnan(column)]
    spell = format_time if tag in log.moments else "{:.6g}".format
    return tag, len(known), *((spell(known.min()), spell(known.max())) if len(known) else ("", ""))
