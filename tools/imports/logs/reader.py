"""One export, read from top to bottom. Every row is taken, or counted with the reason why not."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from edge_agent.common.errors import InputError
from firmware_py.core.arrays import Integers
from tools.common.terminal import with_progress
from tools.imports.logs import headings, parts
from tools.imports.logs.blocks import Block, Context, blocks_of
from tools.imports.logs.clock import Stamps, Timeline
from tools.imports.logs.days import by_day
from tools.imports.logs.header import DATE, EMPTY, MOMENT, TEXT, Head, find_head, kind_of
from tools.imports.logs.layout import find_groups
from tools.imports.logs.options import LogOptions
from tools.imports.logs.table import Table
from tools.imports.logs.timing import Timing
from tools.imports.numbers import NumberParser, decimal_mark
from tools.imports.sheets.base import (
    ALL,
    WHITESPACE,
    Chunk,
    Row,
    RowChunk,
    Sheet,
    Transposed,
    not_read,
)

MOST_VALUES = 100_000_000
_SAMPLE_ROWS, _SAMPLE_CELLS = 300, 30_000
_MOST_HEADERS = 20
# Past this share of the rows, or this many on end, it is we who have misunderstood the file.
_MOST_DROPPED, _MOST_ON_END = 0.1, 3
_TOTALS = re.compile(
    r"(?i)(sub)?total|sum|gesamt|average|avg|mean|mittel|min|max|count|std|standard|median|n$|.*:$|#"
)
_WIDE = "dropped, as they have more cells than there are columns"
_NARROW = "dropped, as they lack a cell and there is no telling which"
_TIMELESS = "dropped, as their time is in no form that we know"
_BLANK = "dropped, as their time is empty"
_REMARKS = "left out, as they are totals or remarks"
_MENDS = {
    _WIDE: "check --separator and --decimal",
    _NARROW: "check --separator",
    _BLANK: "check --time-column",
    _TIMELESS: "give --time-format, --months or --time-column",
}


def read_files(files: list[list[Sheet]], options: LogOptions, notes: list[str]) -> list[Block]:
    """All tables are measured before any is read, so that too much is refused at once."""
    room, blocks = MOST_VALUES, []
    chosen = [_readers(sheets, options) for sheets in files]
    for reader in itertools.chain.from_iterable(chosen):
        with _placed(reader.sheet):
            room -= reader.count_values(room)
    for sheets, readers in zip(files, chosen, strict=True):
        spare = {sheet.part for sheet in sheets if sheet.spare}
        found: list[tuple[parts.Part, list[str]]] = []
        for reader in readers:
            with (
                suppress(*[InputError] if reader.sheet.part in spare else []),
                _placed(reader.sheet),
            ):
                own, said = _read_under_each_header(reader)
                found.append(((reader.sheet, own), said))
        if spare and not parts.have_a_tag_apiece([part for part, _ in found]):
            del found[1:]  # perhaps the same data cleaned, or a faulty run after a healthy one
        for (sheet, _), said in found:
            notes.append(f"{sheet.source.name}: {sheet}")
            notes += (f"  {note}" for note in dict.fromkeys(sheet.notes + said))
        unread = spare - {sheet.part for (sheet, _), _ in found}
        if left := [sheet for sheet in sheets if sheet.part in unread]:
            notes.append(f"  {not_read(left)}; --sheet chooses others, or all")
        prefix = sheets[0].source.stem if options.name_by_file else ""
        blocks += parts.named_by_part([part for part, _ in found], prefix)
    return blocks


def _readers(sheets: list[Sheet], options: LogOptions) -> list["_Reader"]:
    """For a file's tables that are logs. A spare worksheet must be laid out as the first is."""
    readers: list[_Reader] = []
    refusals: list[InputError] = []
    asked_by_name = sheets[0].converts_dates and options.sheet not in (ALL, [ALL])
    for sheet in sheets:
        try:
            with _placed(sheet):
                turned = Transposed(sheet) if options.transpose else sheet
                reader = _Reader(by_day(turned, options), options)
        except InputError as error:
            if asked_by_name and not sheet.spare:
                others = "; or choose another --sheet" if sheets[-1].spare else ""
                raise InputError(f"{error}{others}") from None
            refusals += [] if sheet.spare else [error]
        else:
            if not sheet.spare or reader.layout == readers[0].layout:
                readers.append(reader)
    if not readers:
        raise refusals[0]
    readers[0].notes += (f"not read: {error}" for error in refusals[:12])
    return readers


@contextmanager
def _placed(sheet: Sheet) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        place = f"{sheet.source}, '{sheet.part}'" if sheet.part else sheet.source
        raise InputError(f"{place}: {error}") from None


def _read_under_each_header(reader: "_Reader") -> tuple[list[Block], list[str]]:
    """A logger that is set up anew goes on in the same file, under another header."""
    blocks, notes = [], []
    for _ in range(_MOST_HEADERS):
        blocks += reader.read()
        notes += reader.notes
        if reader.next_header is None:
            return blocks, notes
        reader = _Reader(reader.sheet, replace(reader.options, header_line=reader.next_header))
    raise ValueError(f"has over {_MOST_HEADERS} different headers; split it")


class _Reader:
    """Reads the rows under one header. Raises ValueError, with the flag that would help."""

    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        self.sheet, self.options = sheet, options
        self.notes: list[str] = []
        self.next_header: int | None = None
        self._head = head = self._find_head()
        self._names = names = list(options.columns or head.names)
        if len(names) != len(head.kinds):
            raise ValueError(f"has {len(head.kinds)} columns, and --columns names {len(names)}")
        self._groups = find_groups(head, names, options, self.notes)
        self._timing = self._groups[0].timing
        self._rows = 0
        self._odd_lines: dict[str, list[int]] = {}
        self._first_odd: dict[str, str] = {}

    @property
    def layout(self) -> tuple[object, ...]:
        """What the worksheets of one export have in common."""
        time_names = [self._names[column] for column in self._timing.columns]
        return self._head.header_line, len(self._names), self._timing.columns, time_names

    def count_values(self, most: int) -> int:
        per_row = sum(len(group.values) for group in self._groups)
        above = len(self._head.above)
        count = per_row * max(0, self.sheet.count_rows(most // per_row + above) - above)
        if count > most:
            raise ValueError(f"goes over the limit of {MOST_VALUES:,} values; convert it in parts")
        return count

    def _find_head(self) -> Head:
        told = self.sheet.header_line or self.options.header_line
        sample: list[Row] = []
        rows = (row for row in self.sheet.rows() if row[0] >= (told or 0))
        for row in itertools.islice(rows, _SAMPLE_ROWS):
            sample.append(row)
            if len(sample) > 60 and len(sample) * len(row[1]) > _SAMPLE_CELLS:
                break
        head = find_head(self.sheet, sample, told, named=bool(self.options.columns))
        lying = head.header_line is None and len(head.kinds) > max(2 * len(sample), 100)
        if lying and self.options.transpose is None and not self.options.columns:
            raise ValueError(
                f"has {len(head.kinds)} unnamed columns and far fewer rows; if each row is a "
                "signal give --transpose, and if not, --no-transpose"
            )
        if head.header_line is None and self.options.transpose is None and told is None:
            _refuse_dates_as_headings(head)
        skipped = [row for row in head.above if row[0] != head.header_line]
        found = (
            f"the names are in line {head.header_line}" if head.header_line else "it has no header"
        )
        if skipped:
            lines = ", ".join(str(line) for line, _ in skipped[:12]) + (
                ", ..." if len(skipped) > 12 else ""
            )
            found += f", and these above the data are not read: {lines}; else give --header-line"
        self.notes.append(found)
        for line, cells in skipped:
            if headings.names_zone(cells[0]):
                self.notes.append(f"line {line} speaks of a zone: {' '.join(cells).strip()!r:.70}")
        return head

    def read(self) -> list[Block]:
        parser, stamps = self._number_parser(), Stamps()
        # Other columns of dates help to settle the order of day and month, if the time has one.
        kinds = {self._head.kinds[c] for c in self._timing.columns}
        moments = stamps if kinds & {DATE, MOMENT} else Stamps()
        tables = [
            Table(group, self._names, parser, stamps, moments, self.options)
            for group in self._groups
        ]
        self._rows, self._odd_lines = 0, {}
        for chunk in with_progress(self._chunks(), lambda _: self.sheet.progress, "reading"):
            for table in tables:
                if self._timing.columns:
                    self._account_for(chunk, table.add(chunk), table)
                else:
                    self._add_by_period(chunk, table)
        self._report_odd_rows()
        if not any(tables):
            raise ValueError("has no rows of data")
        times = others = Timeline(
            stamps, self._timing, self.options, self.notes, self.sheet.converts_dates
        )
        if moments is not stamps:
            timing = Timing(zone=self._timing.zone, order=self._timing.order)
            others = Timeline(moments, timing, self.options, self.notes)
        context = Context(self.sheet.source, self._names, times, others, self.options, self.notes)
        return [block for table in tables for block in blocks_of(table, context)]

    def _chunks(self) -> Iterator[Chunk]:
        head = self._head
        marks = {max(cells, key=len) for _, cells in head.above if len(cells) > 1}
        marks |= {head.names[c] for c in self._timing.columns[:1] if head.names[c]}
        for piece in self.sheet.pieces(head.data[0][0], len(self._names), marks):
            if not isinstance(piece, list):
                self._rows += len(piece.lines)
                yield piece
            elif rows := list(self._fitted(piece)):
                yield RowChunk(rows)
            if self.next_header:
                return

    def _fitted(self, rows: list[Row]) -> Iterator[Row]:
        """Those that hold data, at the table's width."""
        head, width, separator = self._head, len(self._names), self.sheet.separator
        above = [cells for _, cells in head.above]
        needed = max(
            c + 1 for c, name in enumerate(self._names) if not c or not headings.names_remark(name)
        )
        time_name = head.names[self._timing.columns[0]] if self._timing.columns else ""
        for line, cells in rows:
            if cells in above:
                continue
            if time_name and time_name in cells and _is_header(cells):
                self.next_header = line
                return
            self._rows += 1
            if len(cells) > width and any(cells[width:]):
                self._odd(_WIDE if any(map(_is_figure, cells)) else _REMARKS, line, cells)
            elif len(cells) < width and cells[0].endswith(":"):
                self._odd(_REMARKS, line, cells)
            elif len(cells) < needed and separator == WHITESPACE:
                self._odd(_NARROW if _is_figure(cells[0]) else _REMARKS, line, cells)
            else:
                if len(cells) < needed and separator and _is_figure(cells[0]):
                    self._odd("short, and taken as empty to the end", line, cells)
                yield line, cells if len(cells) == width else (cells + [""] * width)[:width]

    def _number_parser(self) -> NumberParser:
        if self.options.decimal or not self.sheet.separator:
            return NumberParser(self.options.decimal or ".", bool(self.options.decimal))
        columns = [c for group in self._groups for c in group.values]
        columns += self._timing.columns if self._timing.counter is not None else ()
        sample = [cells[c] for _, cells in self._head.data for c in columns if c < len(cells)]
        mark, doubtful = decimal_mark(sample)
        if mark is None:
            for chunk in self._chunks():
                mark, either = decimal_mark(chunk.marked(columns))
                doubtful = doubtful or either
                if mark:
                    break
            self.next_header = None
        if not mark and doubtful and ("," in doubtful or self.sheet.separator == ";"):
            raise ValueError(
                f"'{doubtful}' could have a decimal mark or a mark for thousands, and no other "
                "number shows which; give --decimal . or --decimal ,"
            )
        if mark == ",":
            self.notes.append("the decimal mark is a comma")
        return NumberParser(mark or ".", False)

    def _account_for(self, chunk: Chunk, timeless: Integers, table: Table) -> None:
        columns = table.group.timing.columns
        for index in timeless.tolist():
            cells = chunk.row(index)
            held = any(_is_figure(cells[c]) for c in table.group.values)
            time = " ".join(cells[c] for c in columns)
            if held and not _TOTALS.match(cells[0]) and not _TOTALS.match(time):
                self._odd(_TIMELESS if time.strip() else _BLANK, int(chunk.lines[index]), cells)
            elif len(self._groups) == 1:
                self._odd(_REMARKS, int(chunk.lines[index]), cells)

    def _add_by_period(self, chunk: Chunk, table: Table) -> None:
        """A row that had to be dropped keeps its place in time."""
        kept = np.ones(len(chunk.lines), dtype=bool)
        for index in chunk.numbers(0, ".")[1].tolist():
            cells = chunk.row(index)
            wordy = not any(re.search(r"\d", cell) for cell in cells[:200]) and len(set(cells)) > 2
            if wordy or _TOTALS.match(cells[0]):
                self._odd(_REMARKS, int(chunk.lines[index]), cells)
                kept[index] = False
        rows = np.flatnonzero(kept)
        dropped = sorted(self._odd_lines.get(_WIDE, []) + self._odd_lines.get(_NARROW, []))
        slots = len(table) + np.arange(len(rows)) + np.searchsorted(dropped, chunk.lines[rows])
        table.add_in_slots(chunk, rows, slots)

    def _odd(self, what: str, line: int, cells: list[str]) -> None:
        if what not in self._odd_lines:
            self._first_odd[what] = f"line {line}: {' | '.join(cells)!r:.70}"
        self._odd_lines.setdefault(what, []).append(line)

    def _report_odd_rows(self) -> None:
        for what, lines in self._odd_lines.items():
            first = self._first_odd[what]
            said = f"{len(lines)} of {self._rows} rows are {what}; the first is {first}"
            on_end = max(Counter(line - place for place, line in enumerate(lines)).values())
            many = len(lines) > max(1, _MOST_DROPPED * self._rows) or on_end > _MOST_ON_END
            if what == _BLANK:  # as totals with no label are
                many = len(lines) > max(_MOST_ON_END, _MOST_DROPPED * self._rows)
            if what in _MENDS and many and not self.options.drop_bad_rows:
                raise ValueError(f"{said}; {_MENDS[what]}, or let them go with --drop-bad-rows")
            self.notes.append(said)


def _refuse_dates_as_headings(head: Head) -> None:
    for line, cells in head.above[-1:]:
        dates = sum(kind_of(cell) in (DATE, MOMENT) for cell in cells)
        if dates >= max(3, len(head.kinds) - 2):
            raise ValueError(
                f"line {line} has a date over each column; if time runs across the table give "
                "--transpose, and if not, --no-transpose"
            )


def _is_header(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and not any(map(_is_figure, cells))


def _is_figure(cell: str) -> bool:
    return kind_of(cell) not in (TEXT, EMPTY)
