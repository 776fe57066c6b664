"""One export, read once from top to bottom, into blocks of times and values."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.text import from_cell
from firmware_py.core.arrays import Floats
from tools.common.terminal import with_progress
from tools.imports.logs import clock
from tools.imports.logs.cells import Cells
from tools.imports.logs.header import DATE, MOMENT, NUMBER, Head, find_head, names_time
from tools.imports.logs.layout import Group, find_groups
from tools.imports.logs.options import LogOptions
from tools.imports.logs.quality import BAD, good_codes
from tools.imports.numbers import NumberParser, decimal_mark
from tools.imports.sheet import MOST_COLUMNS, WHITESPACE, Row, Sheet
from tools.imports.times import Stamp, parse_stamp

MOST_VALUES = 100_000_000
_SAMPLE_ROWS, _SAMPLE_CELLS = 300, 30_000
_MOST_DROPPED = 0.1  # of the rows; past that we have misunderstood the file
_TOTALS = re.compile(r"(sub)?total|sum|gesamt|average|avg|mean|mittel|min|max|count", re.IGNORECASE)


@dataclass(frozen=True)
class Block:
    """In the file's order. NaN is no sample, and `BAD` is a sample that was no good."""

    source: str
    time: Floats
    tags: list[str]
    values: Floats
    dated: bool
    moments: set[str]


def read_file(path: Path, options: LogOptions, notes: list[str]) -> list[Block]:
    sheet = Sheet(path, options.encoding, options.separator, options.sheet, options.decimal)
    own: list[str] = []
    try:
        blocks = _Reader(sheet, options, own).read()
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    notes += [f"{path.name}: {sheet}", *(f"  {note}" for note in dict.fromkeys(sheet.notes + own))]
    return blocks


class _Reader:
    def __init__(self, sheet: Sheet, options: LogOptions, notes: list[str]) -> None:
        self._sheet, self._options, self._notes = sheet, options, notes
        self._all_rows: Callable[[], Iterator[Row]] = sheet.rows
        if options.transpose:
            self._all_rows = self._transposed().__iter__
        self._head = head = self._find_head()
        self._groups = find_groups(head, sheet.path.stem, options, notes)
        self._numeric_time = [head.kinds[c] for c in self._groups[0].time] == [NUMBER]
        self._numbers = self._number_parser()
        self._stamps = clock.Stamps()
        # Other columns of dates help to settle the order of day and month, if the time has one.
        dates = {head.kinds[c] for c in self._groups[0].time} & {DATE, MOMENT}
        self._moments = self._stamps if dates else clock.Stamps()
        self._cells: dict[tuple[int, str], Cells] = {}
        self._codes: dict[str, int] = {}
        self._oddities: Counter[str] = Counter()
        self._first_odd: dict[str, str] = {}
        self._last_time, self._last_index = "", -1

    def _transposed(self) -> list[Row]:
        rows = [cells for _, cells in itertools.islice(self._sheet.rows(), MOST_COLUMNS + 1)]
        if len(rows) > MOST_COLUMNS or len(rows) * max(map(len, rows), default=0) > 5_000_000:
            raise ValueError("is over the limit of 5,000,000 cells for --transpose")
        return list(enumerate(map(list, itertools.zip_longest(*rows, fillvalue="")), 1))

    def _find_head(self) -> Head:
        sample: list[Row] = []
        for row in itertools.islice(self._all_rows(), _SAMPLE_ROWS):
            sample.append(row)
            if len(sample) > 60 and len(sample) * len(row[1]) > _SAMPLE_CELLS:
                break
        told = self._options.columns
        head = find_head(self._sheet, sample, named=bool(told))
        lying = head.header_line is None and len(head.kinds) > max(2 * len(sample), 100)
        if lying and self._options.transpose is None and not told:
            raise ValueError(
                f"has {len(head.kinds)} unnamed columns and far fewer rows; if each row is a "
                "signal give --transpose, and if not, --no-transpose"
            )
        if skipped := [line for line, _ in head.above if line != head.header_line]:
            self._notes.append(
                f"lines above the data that are not read: {', '.join(map(str, skipped[:12]))}"
            )
        self._notes.append(
            f"the names are in line {head.header_line}" if head.header_line else "it has no header"
        )
        return head

    def _data_rows(self) -> Iterator[Row]:
        first = self._head.data[0][0]
        return (row for row in self._all_rows() if row[0] >= first)

    def _number_parser(self) -> NumberParser:
        if self._options.decimal or self._sheet.is_workbook:
            return NumberParser(self._options.decimal or ".", bool(self._options.decimal))
        columns = {c for group in self._groups for c in group.values}
        columns |= set(self._groups[0].time) if self._numeric_time else set()
        mark, doubtful = decimal_mark(
            (line, cells[c]) for line, cells in self._data_rows() for c in columns if c < len(cells)
        )
        if doubtful and ("," in doubtful[1] or self._sheet.separator == ";"):
            raise ValueError(
                f"line {doubtful[0]}: '{doubtful[1]}' could have a decimal mark or a mark for "
                "thousands; give --decimal . or --decimal ,"
            )
        if mark == ",":
            self._notes.append("the decimal mark is a comma")
        return NumberParser(mark or ".", False)

    def read(self) -> list[Block]:
        width, count, sheet = len(self._head.kinds), 0, self._sheet
        headings = [cells for _, cells in self._head.above]
        per_row = sum(len(group.values) for group in self._groups)
        for line, cells in with_progress(self._data_rows(), lambda _: sheet.progress, "reading"):
            count += 1
            if count * per_row > MOST_VALUES:
                raise ValueError(f"is over the limit of {MOST_VALUES:,} values; split it")
            if cells in headings:
                continue
            if any(cells[width:]):
                self._odd("dropped, as they have more cells than there are columns", line, cells)
            elif len(cells) < width and sheet.separator == WHITESPACE:
                self._odd("dropped, as they lack a cell and there is no telling which", line, cells)
            else:
                if len(cells) < width and not sheet.is_workbook:
                    self._odd("short, and taken as empty to the end", line, cells)
                cells += [""] * (width - len(cells))
                for number, group in enumerate(self._groups):
                    self._take(number, group, line, cells, count - 1)
        for what, times in self._oddities.items():
            said = f"{times} of {count} rows are {what}; the first is {self._first_odd[what]}"
            if what.startswith("dropped") and times > max(3, _MOST_DROPPED * count):
                raise ValueError(f"{said}; check --separator, --decimal and --time-column")
            self._notes.append(said)
        if not self._cells:
            raise ValueError("has no rows of data")
        return self._blocks()

    def _odd(self, what: str, line: int, cells: list[str]) -> None:
        self._oddities[what] += 1
        if what not in self._first_odd:
            self._first_odd[what] = f"line {line}: {' | '.join(cells)!r:.70}"

    def _take(self, number: int, group: Group, line: int, cells: list[str], count: int) -> None:
        values = [cells[c] for c in group.values]
        if (time := self._time_index(group, line, cells, count)) is None:
            if any(values) or len(self._groups) == 1:
                self._odd("dropped, as they have no time", line, cells)
            return
        tag = "" if group.tag is None else from_cell(" ".join(cells[group.tag].split()))
        if group.tag is not None and (not tag or (tag[0] == tag[-1] == "$")):
            self._odd("left out, as they are of no tag, or of the logger itself", line, cells)
            return
        if (store := self._cells.get((number, tag))) is None:
            if len(self._cells) >= MOST_COLUMNS:
                raise ValueError(f"is over the limit of {MOST_COLUMNS:,} tags; check --tag-column")
            tags = [tag if tag != "time" else "time_"] if tag else list(group.values.values())
            store = self._cells[number, tag] = Cells(tags, self._numbers, self._moments)
        store.times.append(time)
        store.add(line, values)
        for column in group.quality.values():
            if len(self._codes) > 60_000:
                raise ValueError(f"column {column + 1} has too many values to be a quality")
            store.codes.append(self._codes.setdefault(cells[column], len(self._codes)))

    def _time_index(self, group: Group, line: int, cells: list[str], count: int) -> int | None:
        stamp: Stamp | None
        if not group.time:
            if _TOTALS.match(cells[0]) or (
                not any(re.search(r"\d", cell) for cell in cells[:200]) and len(set(cells)) > 2
            ):
                return None
            return self._stamps.add(
                Stamp(None, count * (self._options.period or 0), None), line, ""
            )
        text = cells[group.time[0]]
        if len(group.time) > 1:
            parts = [text.removesuffix(" 00:00:00.000"), *(cells[c] for c in group.time[1:])]
            text = " ".join(parts) if all(parts) else ""
        if text != self._last_time or not text:
            if self._numeric_time:
                stamp = None if (n := self._numbers(text)) is None else Stamp(None, n, None)
            else:
                stamp = parse_stamp(text)
            if stamp is None:
                return None
            self._last_time, self._last_index = text, self._stamps.add(stamp, line, text)
        return self._last_index

    def _blocks(self) -> list[Block]:
        options, notes, columns = self._options, self._notes, self._groups[0].time
        name = self._head.names[columns[0]] if self._numeric_time else None
        times = clock.Timeline(self._stamps, options, notes, name, of_day=bool(columns))
        others = times
        if self._moments is not self._stamps:
            others = clock.Timeline(self._moments, options, notes)
        blocks = []
        for (number, _), cells in self._cells.items():
            table, moments = cells.table(), set()
            for column, tag in enumerate(cells.tags):
                cells.clean(column, options, notes)
                values, known = table[:, column], np.isfinite(table[:, column])
                if cells.moments[column]:
                    values[known] = others.utc(values[known].astype(int))
                    moments.add(tag)
                elif names_time(tag) and (seconds := times.likewise(values[known])) is not None:
                    values[known] = seconds
                    moments.add(tag)
            self._apply_quality(self._groups[number], cells)
            time = times.utc(np.array(cells.times, dtype=int), of_rows=True)
            blocks.append(
                Block(self._sheet.path.name, time, cells.tags, table, times.dated, moments)
            )
        return blocks

    def _apply_quality(self, group: Group, cells: Cells) -> None:
        if not group.quality:
            return
        codes = np.array(cells.codes).reshape(-1, len(group.quality))
        name = self._head.names[next(iter(group.quality.values()))]
        good = good_codes(name, self._codes, self._options.good)
        self._notes.append(
            f"a value is good if its quality is {' or '.join(map(repr, sorted(good)))}; "
            "else give --good"
        )
        for place, column in enumerate(group.quality):
            index = list(group.values).index(column)
            values = cells.table()[:, index]
            bad = ~np.isin(codes[:, place], [self._codes[each] for each in good]) & np.isfinite(
                values
            )
            values[bad] = BAD
            if bad.any():
                self._notes.append(
                    f"{cells.tags[index]}: {bad.sum()} values are missing, for their quality"
                )
