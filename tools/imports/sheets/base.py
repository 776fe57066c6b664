"""What every kind of table offers: its rows one by one, and its bulk a column at a time."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from edge_agent.common.errors import InputError, nearest
from firmware_py.core.arrays import Floats, Integers
from tools.imports.sheets.source import Source

MOST_COLUMNS = 20_000
WHITESPACE, ALL = "space", "all"  # as --separator and --sheet spell them
_CELLS_AT_ONCE, _MOST_TRANSPOSED = 400_000, 5_000_000

Row = tuple[int, list[str]]  # the line's number, and its cells, stripped


@dataclass(frozen=True)
class FileOptions:
    """What a user may say about any table, each as a flag of the same name."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | Sequence[str] | None = None
    member: str | None = None
    header_line: int | None = None  # 0 for none


class Chunk(Protocol):
    """Rows of one width."""

    lines: Integers

    def text(self, column: int, rows: Integers | None = None) -> list[str]: ...

    def numbers(self, column: int, decimal: str) -> tuple[Floats, Integers]:
        """The cells that are plain numbers, with NaN for the rest; and which of those hold text."""

    def marked(self, columns: list[int]) -> list[str]:
        """The cells of these columns that hold a point or a comma, or one of each pattern."""

    def row(self, index: int) -> list[str]: ...


class RowChunk:
    def __init__(self, rows: list[Row]) -> None:
        self.lines = np.array([line for line, _ in rows])
        self._columns = list(zip(*(cells for _, cells in rows), strict=True))

    def text(self, column: int, rows: Integers | None = None) -> list[str]:
        cells = self._columns[column]
        return list(cells) if rows is None else [cells[row] for row in rows.tolist()]

    def numbers(self, column: int, decimal: str) -> tuple[Floats, Integers]:
        values, others = [], []
        for row, cell in enumerate(self._columns[column]):
            try:
                if "_" in cell or (decimal == "," and "." in cell):
                    raise ValueError
                values.append(float(cell.replace(decimal, ".")) if cell else math.nan)
            except ValueError:
                values.append(math.nan)
                others.append(row)
        return np.array(values), np.array(others, dtype=int)

    def marked(self, columns: list[int]) -> list[str]:
        return [cell for c in columns for cell in self._columns[c] if "." in cell or "," in cell]

    def row(self, index: int) -> list[str]:
        return [cells[index] for cells in self._columns]


class Sheet(ABC):
    """Can be read many times. Its `str` says what kind of table it is."""

    separator = ""  # none where cells are kept apart by the format, and so can be trusted
    header_line: int | None = None  # if the format says
    part = ""  # its name, in a file that may hold several tables
    spare = False  # whether it is a later worksheet that nobody has asked for
    converts_dates = False  # whether it comes from a spreadsheet

    def __init__(self, source: Source) -> None:
        self.source, self.progress = source, 0.0
        self.notes: list[str] = []

    @abstractmethod
    def _raw_rows(self) -> Iterator[Row]: ...

    def rows(self) -> Iterator[Row]:
        """Empty rows are left out."""
        return self._tidied(self._raw_rows())

    def count_rows(self, most: int) -> int:
        """Quickly, stopping once past `most`; 0 where the limit on bytes comes first anyway."""
        return 0

    def pieces(self, first: int, width: int, marks: Collection[str]) -> Iterator[Chunk | list[Row]]:
        """All from line `first`. Rows of another `width`, or with any of `marks`, come as rows."""
        rows = (row for row in self.rows() if row[0] >= first)
        while piece := list(itertools.islice(rows, rows_at_once(width))):
            yield piece

    def _tidied(self, rows: Iterable[Row]) -> Iterator[Row]:
        for number, cells in rows:
            if len(cells) > MOST_COLUMNS:
                raise InputError(
                    f"{self.source}: line {number} is over the limit of {MOST_COLUMNS:,} columns"
                )
            if any(cells := list(map(str.strip, cells))):
                yield number, cells


class Transposed(Sheet):
    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet.source)
        self._sheet, self.notes, self.separator = sheet, sheet.notes, sheet.separator
        self.part, self.converts_dates = sheet.part, sheet.converts_dates
        self._columns: list[list[str]] = []
        longest = 0
        for _, cells in sheet.rows():
            self._columns.append(cells)
            longest, count = max(longest, len(cells)), len(self._columns)
            if count > MOST_COLUMNS or count * longest > _MOST_TRANSPOSED:
                raise InputError(
                    f"{self.source}: is over the limit of {_MOST_TRANSPOSED:,} cells or "
                    f"{MOST_COLUMNS:,} rows for --transpose"
                )

    def __str__(self) -> str:
        return f"{self._sheet}, transposed"

    def _raw_rows(self) -> Iterator[Row]:
        return enumerate(map(list, itertools.zip_longest(*self._columns, fillvalue="")), 1)


def sheets_told(options: FileOptions, names: Collection[str], source: Source) -> list[str]:
    """The tables that `--sheet` names; none if it is not given, or asks for all."""
    told = [options.sheet] if isinstance(options.sheet, str) else list(options.sheet or ())
    if told == [ALL] and ALL not in names:
        return []
    for name in told:
        if name not in names:
            raise InputError(f"{source}: has no worksheet or list '{name}'; {nearest(name, names)}")
    return list(dict.fromkeys(told))


def not_read(sheets: Sequence[Sheet]) -> str:
    names = [f"'{sheet.part}'" for sheet in sheets[:12]] + (["..."] if len(sheets) > 12 else [])
    return f"not read: {', '.join(names)}"


def rows_at_once(width: int) -> int:
    return _CELLS_AT_ONCE // max(width, 8)
