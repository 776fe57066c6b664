"""A table with a row for each day and a column for each time of day, as a row for each value."""

import itertools
import re
from collections.abc import Iterator

from tools.imports.logs import headings
from tools.imports.logs.header import DATE, EMPTY, MOMENT, NUMBER, kind_of
from tools.imports.logs.options import LogOptions
from tools.imports.sheets.base import Row, Sheet
from tools.imports.times import NEXT_DAY, parse_stamp

_DAY, _FEWEST_TIMES, _ROWS_SEARCHED = 86400, 3, 60
_NUMBERED = re.compile(
    r"(?i)(?:h|he|hr|hh|hour(?: ending)?|hora|ora|heure|stunde|uur|period|interval|sp|qh?)?"
    r"[ _]?(\d\d?)(?: ?h|(?:-|\u2013)\d\d?)?"
)
_PERIODS_IN_A_DAY = {24: 24, 25: 24, 48: 48, 50: 48, 96: 96}  # by the number of columns


def by_day(sheet: Sheet, options: LogOptions) -> Sheet:
    """The sheet unrolled if it is such a table, and else as it is. Raises ValueError."""
    if options.day_per_row is False or options.columns:
        return sheet
    top = list(itertools.islice(sheet.rows(), _ROWS_SEARCHED))
    for place, ((line, cells), (_, below)) in enumerate(itertools.pairwise(top), 1):
        if options.header_line in (None, line) and (times := _times_of_day(cells)):
            under = {kind_of(below[c]) for c in times if c < len(below)}
            if NUMBER in under and _are_days(cells[: min(times)], top[place:]):
                return _Unrolled(sheet, (line, cells), times)
            if under <= {NUMBER, EMPTY} and options.day_per_row:
                return _Unrolled(sheet, (line, cells), times)
    if options.day_per_row:
        raise ValueError("--day-per-row: no line has times of day, or hours, as its headings")
    return sheet


def _are_days(names: list[str], rows: list[Row]) -> bool:
    """Rows that have times of day of their own are not, though the first may be at midnight."""
    stamps = (parse_stamp(cell) for _, cells in rows for cell in cells[: len(names)])
    if any(stamp and stamp.seconds for stamp in stamps):
        return False
    return any(kind_of(cell) in (DATE, MOMENT) for cell in rows[0][1][: len(names)]) or any(
        headings.names_day(name) for name in names
    )


def _times_of_day(cells: list[str]) -> dict[int, float]:
    """By column, in seconds from the row's midnight; none unless they run on through one day."""
    clocks = {
        column: stamp.seconds
        for column, cell in enumerate(cells)
        if ":" in cell
        and (stamp := parse_stamp(cell))
        and not stamp.day
        and stamp.seconds is not None
    }
    if len(clocks) >= _FEWEST_TIMES:
        first = next(iter(clocks.values()))
        times = {c: clock + _DAY if clock < first else clock for c, clock in clocks.items()}
        if list(clocks.values())[-1] == first:  # midnight at both ends
            times[max(times)] += _DAY
        rising = all(a < b for a, b in itertools.pairwise(times.values()))
        return times if rising else {}
    if len(cells) <= min(_PERIODS_IN_A_DAY):
        return {}
    numbers = {c: int(found[1]) for c, x in enumerate(cells) if (found := _NUMBERED.fullmatch(x))}
    counted = list(numbers.values())
    periods = _PERIODS_IN_A_DAY.get(len(counted))
    if not periods or counted[0] > 1 or counted != list(range(counted[0], counted[-1] + 1)):
        return {}
    return {column: place * _DAY / periods for place, column in enumerate(numbers)}


class _Unrolled(Sheet):
    """The columns before the times stay, and are followed by the time of day and the value."""

    def __init__(self, sheet: Sheet, header: Row, times: dict[int, float]) -> None:
        super().__init__(sheet.source)
        self._sheet, self.notes, self.separator = sheet, sheet.notes, sheet.separator
        self.part, self.converts_dates = sheet.part, sheet.converts_dates
        self.header_line, self._headings = header
        self._clocks = {column: _spelled(seconds) for column, seconds in times.items()}
        self._kept = min(times)
        first, last = self._headings[min(times)], self._headings[max(times)]
        self.notes.append(
            f"each row is a day: '{first}' is taken as {self._clocks[min(times)]}, and '{last}' as "
            f"{self._clocks[max(times)]}; else give --no-day-per-row"
        )
        rest = [x for c, x in enumerate(self._headings) if x and c > self._kept and c not in times]
        if rest:
            self.notes.append(f"not read: {', '.join(map(repr, dict.fromkeys(rest)))}")

    def __str__(self) -> str:
        return str(self._sheet)

    def count_rows(self, most: int) -> int:
        return self._sheet.count_rows(most // len(self._clocks)) * len(self._clocks)

    def _raw_rows(self) -> Iterator[Row]:
        for line, cells in self._sheet.rows():
            self.progress = self._sheet.progress
            if cells == self._headings:
                yield line, [*cells[: self._kept], "time of day", "value"]
            elif line < (self.header_line or 0):
                yield line, cells
            elif any(cells[len(self._headings) :]):
                raise ValueError(
                    f"line {line} has more cells than there are headings; check --separator and "
                    "--decimal"
                )
            elif any(map(_has_digit, cells[: self._kept])):  # and is no row of totals
                for column, clock in self._clocks.items():
                    if column < len(cells) and cells[column]:
                        yield line, [*cells[: self._kept], clock, cells[column]]


def _has_digit(cell: str) -> bool:
    return bool(re.search(r"\d", cell))


def _spelled(seconds: float) -> str:
    minutes = round(seconds % _DAY) // 60
    clock = f"{minutes // 60:02}:{minutes % 60:02}"
    clock += f":{round(seconds % 60):02}" if seconds % 60 else ""
    return clock + NEXT_DAY if seconds >= _DAY else clock
