"""A pandas or polars DataFrame as a table, so that it is read by the same rules as a file.

Neither library is imported here. Columns of numbers stay arrays, and never pass through text.
"""

from collections.abc import Collection, Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.common.tidy_log import format_number
from firmware_py.core.arrays import Floats, Integers
from tools.imports.sheets.base import Chunk, Row, RowChunk, Sheet, rows_at_once
from tools.imports.sheets.source import Source

TIME = "time"
Column = Floats | list[str]


def library_of(frame: object) -> str | None:
    """'pandas' or 'polars'; None for anything but a DataFrame."""
    for kind in type(frame).__mro__:
        library = kind.__module__.partition(".")[0]
        if kind.__name__ == "DataFrame" and library in ("pandas", "polars"):
            return library
    return None


class FrameSheet(Sheet):
    """Line 1 is the names of the columns. An index that holds times is the first of them."""

    header_line = 1

    def __init__(self, frame: Any, name: str) -> None:
        super().__init__(Source(Path(name), 0))
        self.height = len(frame)
        if library_of(frame) == "polars":
            self.names = list(frame.columns)
            self._columns = [_of_polars(series) for series in frame.get_columns()]
        else:
            frame = frame.reset_index(allow_duplicates=True) if frame.index.nlevels > 1 else frame
            self.names = [_heading(heading) for heading in frame.columns]
            self._columns = [_of_pandas(frame.iloc[:, i]) for i in range(len(self.names))]
            if _index_is_time(frame.index, self.names):
                own = frame.index.name
                self.names.insert(0, TIME if TIME not in self.names and not own else _heading(own))
                self._columns.insert(0, _of_pandas(frame.index.to_series()))
                self.time_name: str | None = self.names[0]
                return
        self.time_name = TIME if TIME in self.names else None

    def __str__(self) -> str:
        return "a DataFrame"

    def count_rows(self, most: int) -> int:
        return self.height + 1

    def filled(self, name: str) -> Integers:
        """The rows that have something in this column."""
        column = self._columns[self.names.index(name)]
        return np.flatnonzero(
            list(map(bool, column)) if isinstance(column, list) else column == column
        )

    def pieces(self, first: int, width: int, marks: Collection[str]) -> Iterator[Chunk | list[Row]]:
        step = 4 * rows_at_once(width)
        for start in range(first - 2, self.height, step):
            yield _FrameChunk([column[start : start + step] for column in self._columns], start + 2)

    def _raw_rows(self) -> Iterator[Row]:
        yield 1, self.names
        whole = _FrameChunk(self._columns, 2)
        yield from ((row + 2, whole.row(row)) for row in range(self.height))


class _FrameChunk:
    def __init__(self, columns: list[Column], first_line: int) -> None:
        self._columns, self.lines = columns, first_line + np.arange(len(columns[0]))

    def text(self, column: int, rows: Integers | None = None) -> list[str]:
        cells = self._columns[column]
        if isinstance(cells, list):
            return cells if rows is None else [cells[row] for row in rows.tolist()]
        return list(map(format_number, (cells if rows is None else cells[rows]).tolist()))

    def numbers(self, column: int, decimal: str) -> tuple[Floats, Integers]:
        cells = self._columns[column]
        if isinstance(cells, list):
            return RowChunk([(0, [cell]) for cell in cells]).numbers(0, decimal)
        return cells.copy(), np.zeros(0, dtype=int)

    def marked(self, columns: list[int]) -> list[str]:
        return []

    def row(self, index: int) -> list[str]:
        cells = (column[index] for column in self._columns)
        return [cell if isinstance(cell, str) else format_number(cell) for cell in cells]


def _index_is_time(index: Any, names: list[str]) -> bool:
    """An index of whole numbers without a name only counts the rows."""
    if TIME in names:
        return False
    if index.dtype.kind in "iu":
        return str(index.name).casefold() == TIME
    return index.dtype.kind in "Mmf" or index.name is not None or _is_moment(index[:1].tolist())


def _is_moment(cells: list[Any]) -> bool:
    return any(isinstance(cell, date) or str(cell)[:1].isdigit() for cell in cells)


def _heading(heading: object) -> str:
    parts = heading if isinstance(heading, tuple) else (heading,)
    return ".".join(filter(None, map(str, parts))).strip()


def _of_pandas(series: Any) -> Column:
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    kind = series.dtype.kind
    if kind in "biuf":
        numbers: Floats = series.to_numpy(dtype=float, na_value=np.nan)
        return numbers
    if kind == "M" and str(series.dtype).startswith("datetime64"):
        zoned = series.dt.tz is not None
        return _stamps((series.dt.tz_convert(None) if zoned else series).to_numpy(), zoned)
    return [_cell(None if absent else c) for c, absent in zip(series, series.isna(), strict=True)]


def _of_polars(series: Any) -> Column:
    kind = str(series.dtype.base_type())
    if series.dtype.is_numeric() or kind == "Boolean":
        numbers: Floats = series.cast(float).to_numpy()
        return numbers
    if kind == "Datetime":
        return _stamps(series.to_numpy(), series.dtype.time_zone is not None)
    return [_cell(cell) for cell in series.to_list()]


def _stamps(moments: Any, utc: bool) -> list[str]:
    moments = moments.astype("datetime64[us]")
    known = ~np.isnat(moments)
    whole = not (moments[known].astype(np.int64) % 10**6).any()
    texts = np.datetime_as_string(moments, "s" if whole else "us", "UTC" if utc else "naive")
    cells: list[str] = np.where(known, texts, "").tolist()
    return cells


def _cell(cell: object) -> str:
    if isinstance(cell, timedelta):
        return format_number(cell.total_seconds())
    return "" if cell is None else str(cell).strip()
