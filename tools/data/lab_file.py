"""A lab's own table of results, filed under their time of sampling, as a LIMS exports it.

It has a column for each quantity, or a row for each with the quantity's name in some column. Each
result is put into the log at the row where it became known, beside the time of its sample, which is
how a gateway gets it.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.lab import sampled_at_tag
from firmware_py.core.arrays import Floats
from tools.data.lab_results import Results, as_columns
from tools.data.loading import folded
from tools.imports.logs import LogOptions, headings
from tools.imports.logs.blocks import Block
from tools.imports.logs.reader import read_files
from tools.imports.sheets.base import Row, Sheet

# Flags of the log that hold for the lab too, as both come from one plant.
SHARED_WITH_THE_LOG = ("zone", "date_order", "months", "time_unit")
_ROWS_SEARCHED = 20_000  # for the quantity's name
_OF_A_COLUMN = re.compile(r"\s*(.+?): [\d,]+ (?:value is|values are) missing")
_MOST_REPEATED = 0.25  # of the samples; with more, the table mixes several sampling points


class NoSuchQuantity(InputError):
    pass


@dataclass(frozen=True)
class LabFile:
    source: str  # for messages
    files: list[list[Sheet]]
    reading: LogOptions
    sampled_at: str | None = None  # its column; else the importer finds the time
    reported_at: str | None = None
    delay: float | None = None  # from a sample to its result, where no column says

    def results(self, quantity: str, dated: bool, notes: list[str], warnings: list[str]) -> Results:
        """`dated` says whether the times must be dates. `arrived` is NaN where nothing tells it."""
        try:
            value, drawn, arrived = self._columns(quantity, dated, notes)
        except NoSuchQuantity:
            raise
        except InputError as error:
            hint = "; for the lab's file, flags go inside --lab-flags='...'"
            raise InputError(f"{error}{hint if ' --' in str(error) else ''}") from None
        if self.delay is not None:
            arrived = np.where(np.isnan(arrived), drawn + self.delay, arrived)
        found = Results(value, drawn, arrived)[np.isfinite(value + drawn)]
        if not len(found):
            raise InputError(f"{self.source}: has no result for '{quantity}'")
        return self._once_each(found, quantity, warnings)

    def _columns(self, quantity: str, dated: bool, notes: list[str]) -> list[Floats]:
        reading = replace(self.reading, repeats="last")
        reading = replace(reading, time_column=self.sampled_at or reading.time_column)
        headed, naming = _search(self.files[0][0], quantity)
        files, value_column = self.files, quantity
        if naming is not None and not reading.tag_column:
            files = [[_OneQuantity(s, naming, quantity) for s in sheets] for sheets in files]
            value_column = reading.value_column or ""
            reading = replace(reading, tag_column="none", value_column=None)
        elif headed and not reading.tag_column:
            reading = replace(reading, tag_column="none")
        blocks = read_files(files, reading, said := list[str]())
        if blocks and blocks[0].form.dated != dated:
            kinds = ("plain numbers", "dates")
            raise InputError(
                f"{self.source}: its times are {kinds[not dated]}, and the log's are "
                f"{kinds[dated]}; check --sampled-at"
            )
        value_column = value_column or self._value_column(blocks)
        wanted = {folded(name) for name in (quantity, value_column, self.reported_at or "")}
        for note in said:  # what is lost of the other columns is of no concern
            about = _OF_A_COLUMN.match(note)
            if not about or folded(about[1]) in wanted:
                notes.append(note)
        values = [(b, _column(b, value_column, headed or naming is not None)) for b in blocks]
        if not (found := [(block, own) for block, own in values if own is not None]):
            known = [tag for block in blocks for tag in block.columns]
            raise NoSuchQuantity(f"{self.source}: has no '{quantity}'; {nearest(quantity, known)}")
        drawn = np.concatenate([block.time for block, _ in found])
        arrived = self._reported([block for block, _ in found], quantity, reading)
        return [np.concatenate([own for _, own in found]), drawn, arrived]

    def _value_column(self, blocks: list[Block]) -> str:
        """Of a table with a row for each quantity."""
        numbers = [
            tag
            for block in blocks[:1]
            for tag, column in block.columns.items()
            if tag not in (*block.moments, self.reported_at) and np.isfinite(column).any()
        ]
        named = [tag for tag in numbers if headings.names_value(tag)] or numbers
        if len(named) != 1:
            raise InputError(f"{self.source}: which column has the results? Give --value-column")
        return named[0]

    def _reported(self, blocks: list[Block], quantity: str, reading: LogOptions) -> Floats:
        count, name = sum(len(block.time) for block in blocks), self.reported_at
        if name is None:
            return np.full(count, np.nan)
        if reading.tag_column != "none" and _column(blocks[0], name) is None:
            blocks, name = read_files(self.files, replace(reading, value_column=name), []), quantity
        found = [own for block in blocks if (own := _column(block, name)) is not None]
        if sum(map(len, found)) != count:
            known = nearest(name, blocks[0].moments or blocks[0].columns)
            raise NoSuchQuantity(f"{self.source}: has no column '{self.reported_at}'; {known}")
        reported = np.concatenate(found)
        if folded(name) not in {folded(tag) for block in blocks for tag in block.moments}:
            try:  # plain numbers, such as a spreadsheet's days
                reported = np.array(
                    [blocks[0].form(f"{n:.10f}") if np.isfinite(n) else n for n in reported]
                )
            except ValueError as error:
                raise InputError(f"{self.source}: column '{self.reported_at}': {error}") from None
        return np.where(np.isfinite(reported), reported, np.nan)

    def _once_each(self, found: Results, quantity: str, warnings: list[str]) -> Results:
        """Of several results for one sample, the last to be reported is the lab's last word."""
        found = found[np.lexsort((np.nan_to_num(found.arrived), found.drawn))]
        again = np.diff(found.drawn) == 0
        differing = int((again & (np.diff(found.value) != 0)).sum())
        if differing > max(_MOST_REPEATED * len(found), 3):
            raise InputError(
                f"{self.source}: {differing} results for '{quantity}' share their time of sampling "
                "with another. If they are of different places, name the columns that tell them "
                "apart, as --lab-flags='--tag-column Place+Test'"
            )
        if differing:
            warnings.append(
                f"{self.source}: {differing} results give way to a later one for the same sample"
            )
        return found[np.append(~again, True)]


def _search(sheet: Sheet, quantity: str) -> tuple[bool, int | None]:
    """Whether the name heads a column; and else the column in which it names rows, if any."""
    name = _as_typed(quantity)
    for _, cells in itertools.islice(sheet.rows(), _ROWS_SEARCHED):
        if name in (own := [_as_typed(cell) for cell in cells]):
            return (False, own.index(name)) if _is_data(cells) else (True, None)
    return False, None


def _as_typed(name: str) -> str:
    """The same for each way in which people type one quantity's name."""
    return folded(unicodedata.normalize("NFKC", name).strip().rstrip("."))


def _is_data(cells: Sequence[str]) -> bool:
    """A row of results has a time and a number, and a heading seldom starts with a digit."""
    return sum(cell.lstrip("+-<>.,")[:1].isdigit() for cell in cells) >= 2


class _OneQuantity(Sheet):
    """A table without the rows of other quantities."""

    def __init__(self, sheet: Sheet, column: int, quantity: str) -> None:
        super().__init__(sheet.source)
        self._sheet, self._column, self._name = sheet, column, _as_typed(quantity)
        self.separator, self.header_line, self.part = sheet.separator, sheet.header_line, sheet.part
        self.spare, self.converts_dates, self.notes = sheet.spare, sheet.converts_dates, sheet.notes

    def __str__(self) -> str:
        return f"{self._sheet}, the rows of one quantity"

    def _raw_rows(self) -> Iterator[Row]:
        started = False
        for line, cells in self._sheet.rows():
            started = started or _is_data(cells)
            if not started or _as_typed("".join(cells[self._column :][:1])) == self._name:
                yield line, cells


def _column(block: Block, name: str, may_be_lone: bool = False) -> Floats | None:
    if name in block.columns:
        return block.columns[name]
    alike = [own for tag, own in block.columns.items() if folded(tag) == folded(name)]
    alike += block.columns.values() if may_be_lone and block.nameless else ()
    return alike[0] if alike else None


def with_arrivals(results: Results, source: str, warnings: list[str]) -> Results:
    """In the order in which they came. One with no time of report took as long as the others."""
    waits = results.arrived - results.drawn
    if not (known := waits >= 0).any():
        if not np.isnan(waits).all():
            raise InputError(
                f"{source}: every result is reported before its sample was drawn; check "
                "--sampled-at and --reported-at"
            )
        warnings.append(
            f"{source}: each result is taken as known when its sample was drawn, which flatters "
            "the scores if the lab takes time; give --reported-at or --delay"
        )
    usual = float(np.median(waits[known])) if known.any() else 0.0
    if known.any() and not known.all():
        warnings.append(
            f"{source}: {np.count_nonzero(~known)} results have no time of report after their "
            f"sample's, and are taken to come after the usual {format_duration(usual)}"
        )
    arrived = np.where(known, results.arrived, results.drawn + usual)
    return replace(results, arrived=arrived)[np.lexsort((results.drawn, arrived))]


def with_results(log: Log, tag: str, results: Results, source: str, notes: list[str]) -> Log:
    """With a column of the results, and one of the times of their samples."""
    value, drawn = as_columns(results, log)
    _tell_overlap(log, tag, results, int(np.isfinite(value).sum()), source, notes)
    return _with_columns(log, {tag: value, sampled_at_tag(tag): drawn}, notes)


def with_true_values(log: Log, tag: str, results: Results, source: str, notes: list[str]) -> Log:
    """Each result in the row of its sample, as the truth to learn from or to be scored on."""
    rows = np.searchsorted(log.time, results.drawn - log.period / 2).clip(max=len(log.time) - 1)
    kept = np.abs(log.time[rows] - results.drawn) <= log.period
    _tell_overlap(log, tag, results, int(kept.sum()), source, notes)
    column = np.full(len(log.time), np.nan)
    column[rows[kept]] = results.value[kept]
    return _with_columns(log, {tag: column}, notes)


def _tell_overlap(
    log: Log, tag: str, results: Results, count: int, source: str, notes: list[str]
) -> None:
    if not count:
        first, last = log.stamp(results.drawn.min()), log.stamp(results.drawn.max())
        raise InputError(
            f"{source}: its samples for '{tag}' run from {first} to {last}, and none is drawn and "
            f"reported within the log, from {log.stamp(log.time[0])} to {log.stamp(log.time[-1])}"
        )
    notes.append(f"{source}: {count:,} of {len(results):,} results for {tag} are within the log")


def _with_columns(log: Log, columns: dict[str, Floats], notes: list[str]) -> Log:
    notes += [f"the log's own column '{tag}' is set aside" for tag in columns if tag in log.tags]
    kept = [i for i, tag in enumerate(log.tags) if tag not in columns]
    return replace(
        log,
        tags=(*(log.tags[i] for i in kept), *columns),
        values=np.column_stack([log.values[:, kept], *columns.values()]),
    )
