"""Options as the words of a command line, so that a fit reads the files as `inspect` did."""

import csv
import dataclasses
import io
import os
import shlex
from collections.abc import Iterator, Sequence

from edge_agent.common.durations import exact_duration
from edge_agent.common.tidy_log import format_number
from tools.data.lab_file import LabFile
from tools.data.selection import Selection
from tools.imports.logs.options import LogOptions


def flag(name: str, value: str | float | None) -> list[str]:
    if value is None:
        return []
    text = value if isinstance(value, str) else format_number(value)
    return [f"{name}={text}"] if text.startswith("-") else [name, text]


def list_flag(name: str, values: Sequence[str]) -> list[str]:
    csv.writer(line := io.StringIO(), lineterminator="").writerow(values)
    return flag(name, line.getvalue()) if values else []


def duration_flag(name: str, seconds: float | None) -> list[str]:
    """Nothing for no time."""
    if not seconds:
        return []
    written = exact_duration(seconds)
    return [name, written if isinstance(written, str) else f"{format_number(written)}s"]


def log_words(paths: Sequence[str | os.PathLike[str]], reading: LogOptions) -> list[str]:
    names = (f"./{name}" if name.startswith("-") else name for name in map(str, paths))
    return [*names, *_reading_flags(reading)]


def lab_file_words(lab: LabFile) -> list[str]:
    words = [*flag("--lab", lab.source), *flag("--sampled-at", lab.sampled_at)]
    words += [*flag("--reported-at", lab.reported_at), *duration_flag("--delay", lab.delay)]
    return words + flag("--lab-flags", shlex.join(_reading_flags(lab.reading)) or None)


def selection_flags(rows: Selection) -> Iterator[str]:
    for name, moment in (("--from", rows.start), ("--to", rows.end)):
        yield from flag(name, None if moment is None else str(moment))
    for span in rows.leave_out:
        ends = [span] if isinstance(span, str) else ["" if end is None else end for end in span]
        yield from flag("--leave-out", "..".join(map(str, ends)))


def _reading_flags(reading: LogOptions) -> Iterator[str]:
    for field in dataclasses.fields(reading):
        value, name = getattr(reading, field.name), field.name.replace("_", "-")
        if value is field.default:
            continue
        if isinstance(value, bool):
            yield f"--{name}" if value else f"--no-{name}"
        elif isinstance(value, str | int | float):
            yield from flag(f"--{name}", value)
        elif name == "sheet":
            yield from (word for sheet in value for word in flag("--sheet", sheet))
        else:
            yield from list_flag(f"--{name}", value)
