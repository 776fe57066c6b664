"""A log from files, with its columns under the names that the caller wants."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from edge_agent.common.tidy_log import Log
from tools.imports.logs import LogOptions, read_logs


def read_log(
    paths: Sequence[Path], options: LogOptions, wanted: Collection[str] = ()
) -> tuple[Log, list[str]]:
    """The log, and notes on all that was understood, assumed or dropped."""
    log, notes = read_logs(paths, options, wanted)
    return as_wanted(log, wanted, notes), notes


def as_wanted(log: Log, wanted: Collection[str], notes: list[str]) -> Log:
    """A column that differs from a wanted tag only in case or spacing takes its name."""
    plain = [folded(tag) for tag in log.tags]
    names = {
        log.tags[plain.index(folded(tag))]: tag
        for tag in wanted
        if tag not in log.tags
        and plain.count(folded(tag)) == 1
        and log.tags[plain.index(folded(tag))] not in wanted
    }
    notes += [f"the column '{found}' is taken as '{tag}'" for found, tag in names.items()]
    return dataclasses.replace(
        log,
        tags=tuple(names.get(tag, tag) for tag in log.tags),
        moments=frozenset(names.get(tag, tag) for tag in log.moments),
    )


def folded(tag: str) -> str:
    return re.sub(r"[\s_]+", "_", tag.casefold())
