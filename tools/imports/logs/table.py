"""The rows of one group of columns, gathered chunk by chunk. Raises ValueError, with a flag."""

from array import array
from collections.abc import Callable

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from tools.imports.flags import described
from tools.imports.logs.cells import Labels, Values, coded
from tools.imports.logs.clock import Stamps
from tools.imports.logs.layout import Group
from tools.imports.logs.options import LogOptions
from tools.imports.logs.zones import zone_of_cell
from tools.imports.numbers import NumberParser
from tools.imports.sheets.base import MOST_COLUMNS, Chunk
from tools.imports.times import Stamp, on_the_hour, parse_stamp

_ZERO = [Stamp(None, 0.0, None)]


class Table:
    """`times` are indices of `stamps`; the dates in columns of values go to `moments`."""

    def __init__(
        self,
        group: Group,
        names: list[str],
        parser: NumberParser,
        stamps: Stamps,
        moments: Stamps,
        options: LogOptions,
    ) -> None:
        self.group, self._names, self._parser = group, names, parser
        self._stamps, self._options, self._times = stamps, options, array("i")
        self.values = {
            c: Values(f"column '{names[c] or c + 1}'", parser, moments) for c in group.values
        }
        self.labels = {c: Labels() for c in group.labels}

    def __len__(self) -> int:
        return len(self._times)

    @property
    def times(self) -> Integers:
        return np.array(self._times, dtype=np.int64)

    def add(self, chunk: Chunk) -> Integers:
        """Takes the rows that have a time, and gives the others."""
        counted = self.group.timing.counter is not None
        rows, times = self._counted(chunk) if counted else self._stamped(chunk)
        self._take(chunk, rows, times)
        timeless = np.ones(len(chunk.lines), dtype=bool)
        timeless[rows] = False
        return np.flatnonzero(timeless)

    def add_in_slots(self, chunk: Chunk, rows: Integers, slots: Integers) -> None:
        """For a file with no time, whose rows are a period apart."""
        if not len(rows):
            return
        seconds = slots.astype(np.float64) * (self._options.period or 0.0)
        self._take(chunk, rows, self._stamps.add(_ZERO, np.zeros_like(rows), str, seconds))

    def _take(self, chunk: Chunk, rows: Integers, times: Integers) -> None:
        self._times.frombytes(times.astype("i").tobytes())
        for column, values in self.values.items():
            values.add(chunk, column, rows)
        for column, labels in self.labels.items():
            labels.add(chunk, column, rows)
        if any(len(self.labels[c].words) > MOST_COLUMNS for c in self.group.tags):
            raise ValueError(f"is over the limit of {MOST_COLUMNS:,} tags; check --tag-column")

    def _counted(self, chunk: Chunk) -> tuple[Integers, Integers]:
        (column,) = self.group.timing.columns
        numbers, others = chunk.numbers(column, self._parser.decimal)
        for row, cell in zip(others, chunk.text(column, others), strict=True):
            try:
                numbers[row] = np.nan if (number := self._parser(cell)) is None else number
            except ValueError as error:
                raise ValueError(f"line {chunk.lines[row]}: {error}") from None
        numbers += self._fractions(chunk)
        rows = np.flatnonzero(np.isfinite(numbers))
        if not len(rows):
            return rows, rows
        return rows, self._stamps.add(_ZERO, np.zeros_like(rows), str, numbers[rows])

    def _stamped(self, chunk: Chunk) -> tuple[Integers, Integers]:
        timing = self.group.timing
        columns = [chunk.text(c) for c in timing.columns]
        texts = columns[0]
        if len(columns) > 1:
            texts = [timing.joined(list(cells)) for cells in zip(*columns, strict=True)]
        keys, later = (texts, np.zeros(len(texts))) if timing.form else on_the_hour(texts)
        later += self._fractions(chunk)
        known: dict[str, int] = {}
        which = coded(keys, known)
        parsed = [timing.parse(key) for key in known]
        if timing.zone_column is not None:
            parsed, which = self._zoned(chunk, timing.zone_column, parsed, which)
        usable = np.array([stamp is not None for stamp in parsed])
        rows = np.flatnonzero(usable[which] & ~np.isnan(later))
        used, which = np.unique(which[rows], return_inverse=True)
        stamps = [stamp for index in used.tolist() if (stamp := parsed[index])]
        return rows, self._stamps.add(stamps, which, _places(chunk, texts, rows), later[rows])

    def _fractions(self, chunk: Chunk) -> Floats | float:
        """In seconds; NaN for a cell that cannot be one."""
        if not self.group.timing.fraction:
            return 0.0
        column, size = self.group.timing.fraction
        parts, others = chunk.numbers(column, ".")
        parts[others] = chunk.numbers(column, ",")[0][others] if len(others) else 0.0
        empty = np.isnan(parts)
        empty[others] = False
        parts = np.round(np.where(empty, 0.0, parts) * size, 9)
        return np.where((parts >= 0) & (parts < (60 if size == 1 else 1)), parts, np.nan)

    def _zoned(
        self, chunk: Chunk, column: int, parsed: list[Stamp | None], which: Integers
    ) -> tuple[list[Stamp | None], Integers]:
        """Stamps with the offset that the column of zones gives, where they have none."""
        cells: dict[str, int] = {}
        codes = coded(chunk.text(column), cells)
        words, zoned = list(cells), []
        pairs, which = np.unique(which * len(words) + codes, return_inverse=True)
        for index, code in zip(*np.divmod(pairs, len(words)), strict=True):
            if (stamp := parsed[index]) and stamp.offset is None and words[code]:
                stamp = stamp._replace(offset=self._offset(words[code], column))
            zoned.append(stamp)
        return zoned, which

    def _offset(self, cell: str, column: int) -> float | None:
        zone = zone_of_cell(cell)
        if zone and (fixed := parse_stamp(f"0:00{zone}")):
            return fixed.offset
        if not self._options.zone and not (zone and zone == self.group.timing.zone):
            raise ValueError(
                f"{described(column, self._names)} gives the zone {cell!r:.40}, which we cannot "
                "place; give --zone, such as Europe/Berlin or +01:00"
            )
        return None


def _places(chunk: Chunk, texts: list[str], rows: Integers) -> Callable[[int], str]:
    return lambda index: f"line {chunk.lines[rows[index]]}: '{texts[rows[index]]}'"
