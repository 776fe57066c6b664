"""A log from whatever a program gives, and results as the same kind of frame."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers
from tools.api.calls import warn
from tools.api.keywords import ReadingKeywords, converted, reading_of
from tools.data.lab_file import SHARED_WITH_THE_LOG, LabFile
from tools.data.loading import as_wanted, read_log
from tools.imports.logs import LogOptions
from tools.imports.logs.merge import merged
from tools.imports.logs.reader import read_files
from tools.imports.sheets import open_parts
from tools.imports.sheets.frames import TIME, FrameSheet, library_of

Columns = Mapping[str, Floats | list[str]]

# The importer's notes that tell of lost values or of doubt. The others say what was understood.
_ALARMING = re.compile(r"dropped|are missing|passed over|give way|far from|--missing|are taken as")


@dataclass(frozen=True)
class GivenLog:
    log: Log
    frame: Any = None  # that it was read from, if any
    rows: Integers | None = None  # of the frame, that are rows of the log
    times: Floats | None = None  # of those
    time_name: str | None = None

    def result(self, part: Log, columns: Columns) -> Any:
        """`columns` have a cell for each row of `part`, which is the log or some of its rows."""
        if self.rows is None or self.times is None:
            return new_frame(library_of(self.frame), part, columns)
        kept = np.isin(self.times, part.time)
        own, theirs = np.searchsorted(part.time, self.times[kept]), self.rows[kept]
        cells = {name: _taken(column, own) for name, column in columns.items()}
        has_time = self.time_name in list(self.frame.columns)
        if library_of(self.frame) == "polars":
            if not has_time:
                return new_frame("polars", part, columns)
            time = self.frame[self.time_name].gather(theirs)
            return import_module("polars").DataFrame({TIME: time} | cells, nan_to_null=True)
        time = {TIME: self.frame[self.time_name].array[theirs]} if has_time else {}
        return import_module("pandas").DataFrame(time | cells, index=self.frame.index[theirs])


def _taken(column: Floats | list[str], rows: Integers) -> Floats | list[str]:
    return [column[row] for row in rows.tolist()] if isinstance(column, list) else column[rows]


def new_frame(library: str | None, log: Log, columns: Columns) -> Any:
    """On the log's own times. With no `library`, it is of pandas if that is installed."""
    if library is None:
        library = "pandas" if find_spec("pandas") else "polars"
    module = import_module(library)

    def moments(seconds: Any) -> Any:
        stamps = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64).astype("datetime64[us]")
        stamps[np.isnan(seconds)] = np.datetime64("NaT")
        if library == "polars":
            return module.Series(stamps).dt.replace_time_zone("UTC")
        return module.DatetimeIndex(stamps, tz="UTC")

    time = moments(log.time) if log.dated else log.time
    cells = {
        name: moments(column) if name in log.moments and log.dated else column
        for name, column in columns.items()
    }
    if library == "polars":
        return module.DataFrame({TIME: time} | cells, nan_to_null=True)
    return module.DataFrame(cells, index=module.Index(time, name=TIME))


def path_of(given: object, keyword: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{keyword}: needs a path, not {type(given).__name__}")
    return Path(given)


def given_log(given: Any, reading: LogOptions, wanted: Collection[str] = ()) -> GivenLog:
    if library_of(given):
        found, notes = _of_frame(given, reading, wanted)
    else:
        paths = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
            raise InputError(
                f"a log is a path, several paths, or a pandas or polars DataFrame, and not "
                f"{type(given).__name__}"
            )
        log, notes = read_log([Path(path) for path in paths], reading, wanted)
        found = GivenLog(log)
    warn_of_losses(notes)
    return found


def warn_of_losses(notes: Sequence[str]) -> None:
    warn(note.strip() for note in notes if _ALARMING.search(note))


def _of_frame(
    frame: Any, reading: LogOptions, wanted: Collection[str]
) -> tuple[GivenLog, list[str]]:
    if not all(frame.shape):
        raise InputError("the DataFrame is empty")
    sheet, notes = FrameSheet(frame, "the DataFrame"), list[str]()
    reading = replace(reading, time_column=reading.time_column or sheet.time_name)
    blocks = read_files([[sheet]], reading, notes)
    log = as_wanted(merged(blocks, "the DataFrame", reading, notes), wanted, notes)
    name, times = reading.time_column, blocks[0].time
    rows = np.arange(sheet.height)
    if len(times) < sheet.height and name and name in sheet.names:
        rows = sheet.filled(name)
    # A long table, or one that is resampled, has other rows than its log.
    if len(blocks) > 1 or len(rows) != len(times) or not np.isin(times, log.time).all():
        return GivenLog(log, frame), notes
    return GivenLog(log, frame, rows, times, name), notes


def given_lab(keywords: Mapping[str, Any], has_own_lab: bool = False) -> LabFile | None:
    """`has_own_lab` says that `reference`, `sampled_at` and `delay` may be of the log itself."""
    if (given := keywords.get("lab")) is None:
        of_the_file = ["reported_at", "lab_flags"]
        of_the_file += [] if has_own_lab else ["reference", "sampled_at", "delay"]
        if stray := [key for key in of_the_file if key in keywords]:
            raise InputError(f"{stray[0]} needs lab, the table of the lab's results")
        return None
    if not isinstance(own := keywords.get("lab_flags", {}), Mapping):
        raise InputError("lab_flags: needs a dict of keywords, such as {'sheet': 'Results'}")
    shared = {key: keywords[key] for key in SHARED_WITH_THE_LOG if key in keywords}
    reading = reading_of(shared | converted(own, ReadingKeywords.__annotations__))
    sampled_at, reported_at, delay = map(keywords.get, ("sampled_at", "reported_at", "delay"))
    if not library_of(given):
        path = path_of(given, "lab")
        return LabFile(
            str(path), open_parts(path, reading), reading, sampled_at, reported_at, delay
        )
    if not all(given.shape):
        raise InputError("the lab's DataFrame is empty")
    sheet = FrameSheet(given, source := "the lab's DataFrame")
    return LabFile(source, [[sheet]], reading, sampled_at or sheet.time_name, reported_at, delay)
