"""The tidy log: a CSV with a `time` column and one column a tag. An empty cell is no new value."""

import csv
import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import compress, islice, repeat
from pathlib import Path
from typing import Any, TextIO

import msgspec
import numpy as np

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.text import as_cell, from_cell, marked_encoding
from firmware_py.core.arrays import Floats, Mask

MOST_BYTES = 2 * 2**30
_BLOCK_ROWS = 256  # that are converted at a time
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_time(text: str) -> float:
    """ISO 8601, taken as UTC if it has no zone."""
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


@dataclass(frozen=True)
class Log:
    source: str  # for messages
    time: Floats  # (rows,) seconds, rising
    tags: tuple[str, ...]
    values: Floats  # (rows, tags); NaN is no new value, and a moment is in seconds like `time`
    dated: bool  # whether times were dates, and so are Unix seconds
    moments: frozenset[str] = frozenset()  # the tags that held dates
    # Reads one more time that is written as the file's were. Raises ValueError.
    read_time: Callable[[str], float] = field(default=parse_time, compare=False)

    def column(self, tag: str) -> Floats:
        if tag not in self.tags:
            raise InputError(f"{self.source}: has no column '{tag}'; {nearest(tag, self.tags)}")
        return self.values[:, self.tags.index(tag)]

    def part(self, rows: slice | Mask) -> "Log":
        return replace(self, time=self.time[rows], values=self.values[rows])

    def stamp(self, time: float) -> str:
        """A time of this log as text."""
        return format_time(time) if self.dated else format_number(time)

    @property
    def period(self) -> float:
        if len(self.time) < 2:
            raise InputError(f"{self.source}: needs at least two rows")
        step = float(np.median(np.diff(self.time)))
        return float(f"{round(step, 6) or step:.6g}")  # Unix seconds are exact only to 0.2 µs

    def rows(self, tags: Sequence[str]) -> Iterator[tuple[float, dict[str, float]]]:
        """Each row's time and new values."""
        table = np.column_stack([self.time, *(self.column(tag) for tag in tags)])
        for start in range(0, len(table), _BLOCK_ROWS):
            block = table[start : start + _BLOCK_ROWS]
            times, values = block[:, 0].tolist(), block[:, 1:]
            pairs: Iterable[Iterable[tuple[str, float]]] = map(zip, repeat(tags), values.tolist())
            if not (known := values == values).all():
                pairs = map(compress, pairs, known.tolist())
            yield from zip(times, map(dict, pairs), strict=True)


def format_time(seconds: float) -> str:
    moment = _EPOCH + timedelta(seconds=seconds)
    text = moment.replace(tzinfo=None).isoformat()
    return f"{text.rstrip('0') if moment.microsecond else text}Z"


def format_number(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0") if math.isfinite(value) else ""


@lru_cache(maxsize=1024)
def _quoted(text: str) -> str:
    """A log's texts are a few words over and over, which `csv.writer` would scan every time."""
    cell = as_cell(text)
    return '"{}"'.format(cell.replace('"', '""')) if re.search('[,"\r\n]', cell) else cell


class LogWriter:
    """Writes rows of numbers, and of text that stays text in a spreadsheet."""

    def __init__(self, file: TextIO, columns: Iterable[str], *, dated: bool) -> None:
        self._file = file
        self._format_time = format_time if dated else format_number
        file.write(",".join(["time", *map(_quoted, columns)]) + "\n")

    def write(self, time: float, cells: Iterable[float | str]) -> None:
        texts = [_quoted(cell) if isinstance(cell, str) else format_number(cell) for cell in cells]
        self._file.write(",".join([self._format_time(time), *texts]) + "\n")

    def write_all(self, rows: Iterable[Sequence[float | str]]) -> None:
        """Rows that begin with their time. Quicker, if each column is all numbers or all text."""
        rows = iter(rows)
        while block := list(islice(rows, _BLOCK_ROWS)):
            times, *columns = zip(*block, strict=True)
            texts = zip(self._stamps(times), *map(_formatted, columns), strict=True)
            self._file.write("\n".join(map(",".join, texts)) + "\n")

    def _stamps(self, times: Sequence[Any]) -> Iterable[str]:
        seconds = np.array(times, dtype=float)
        if self._format_time is format_time and not (seconds % 1).any():
            moments = seconds.astype(np.int64).astype("datetime64[s]")
            return list(np.datetime_as_string(moments, timezone="UTC").tolist())
        return map(self._format_time, times)


def _formatted(column: Sequence[Any]) -> Iterable[str]:
    if isinstance(column[0], str):
        return map(_quoted, column)
    # JSON's numbers are as short as `repr`'s, and msgspec writes them ten times as fast.
    listed = msgspec.json.encode(list(map(float, column))).decode()
    return f"{listed[1:-1]},".replace(".0,", ",").replace("null", "").split(",")[:-1]


def read_tidy_log(path: Path) -> Log:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path}: is over the limit of {MOST_BYTES >> 30} GiB; split it")
        with path.open("rb") as raw:
            encoding = marked_encoding(raw.read(200)) or "utf-8"
        with path.open(encoding=encoding, newline="") as file:
            return _read(file, str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8; save it as UTF-8") from None
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV file: {error}") from None


def _read(file: TextIO, source: str) -> Log:
    reader = csv.reader(file)
    rows = (row for row in reader if any(cell.strip() for cell in row))
    names = [from_cell(cell.strip()) for cell in next(rows, [])]
    if "time" not in names:
        raise InputError(f"{source}: line 1 must name the columns, with commas, and one as 'time'")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{source}: line 1 has the column '{twice[0]}' twice")
    cells, dated, clock, last = array("d"), set(), names.index("time"), -math.inf
    for row in rows:
        place = f"{source}: line {reader.line_num}"
        if len(row) != len(names):
            raise InputError(f"{place} has {len(row)} cells, and the header has {len(names)}")
        for name, cell in zip(names, row, strict=True):
            try:
                cells.append(float(cell) if cell.strip() else math.nan)
            except ValueError:
                try:
                    cells.append(parse_time(cell.strip()))
                except ValueError:
                    raise InputError(
                        f"{place}, column '{name}': {cell!r:.40} is not a number or an ISO time"
                    ) from None
                dated.add(name)
        if not last < (last := cells[clock - len(names)]) < math.inf:
            raise InputError(f"{place}: its time is missing, or not after that of the line before")
    if not cells:
        raise InputError(f"{source}: has no rows")
    table = np.frombuffer(cells).reshape(-1, len(names))
    values = np.delete(table, clock, axis=1)
    values[np.isinf(values)] = np.nan
    tags = tuple(name for name in names if name != "time")
    return Log(
        source, table[:, clock].copy(), tags, values, "time" in dated, frozenset(dated - {"time"})
    )
