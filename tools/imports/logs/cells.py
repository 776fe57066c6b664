"""The values of one group of columns, gathered row by row, and then made clean."""

import math
from array import array
from collections import Counter

import numpy as np

from edge_agent.common.tidy_log import format_number
from firmware_py.core.arrays import Floats
from tools.imports.logs.clock import Stamps
from tools.imports.logs.options import LogOptions
from tools.imports.logs.quality import BAD, sentinels
from tools.imports.numbers import NumberParser, split_unit
from tools.imports.times import parse_stamp

# Whether "Off" is a value or a complaint depends on the rest of its column, so until that is
# known it is held as a number that no instrument gives.
_ON, _OFF = 2 * math.ulp(0.0), math.ulp(0.0)
_SWITCHES = dict.fromkeys(("true", "on", "yes", "wahr", "ein", "vrai"), _ON)
_SWITCHES |= dict.fromkeys(("false", "off", "no", "falsch", "aus", "faux"), _OFF)
_MOST_WORDS = 50


class Cells:
    """Row after row of `values`, with the index of each row's time and its quality codes."""

    def __init__(self, tags: list[str], numbers: NumberParser, stamps: Stamps) -> None:
        self.tags, self._numbers, self._stamps = tags, numbers, stamps
        self.times, self.values, self.codes = array("i"), array("d"), array("H")
        self.moments: Counter[int] = Counter()  # by column; such values are indices of `stamps`
        self._words = [Counter[str]() for _ in tags]
        self._units: list[str | None] = [None] * len(tags)

    def add(self, line: int, cells: list[str]) -> None:
        """Raises ValueError for a number that could be misread."""
        point, joined = self._numbers.decimal == ".", "|".join(cells)
        try:
            if "_" in joined or (not point and "." in joined) or any(self._units):
                raise ValueError
            if not point:
                row = [float(cell.replace(",", ".")) if cell else math.nan for cell in cells]
            else:
                row = [float(cell) if cell else math.nan for cell in cells]
        except ValueError:
            row = [self._read(line, column, cell) for column, cell in enumerate(cells)]
        self.values.extend(row)

    def _read(self, line: int, column: int, cell: str) -> float:
        if not cell:
            return math.nan
        try:
            if (number := self._numbers(cell)) is not None:
                return number
            if (stamp := parse_stamp(cell)) and stamp.day:
                self.moments[column] += 1
                return self._stamps.add(stamp, line, cell)
            figure, unit = split_unit(cell)
            # A unit is what the column's first value has after it. Any other word is a remark.
            if unit and self._units[column] is None:
                earlier = self.values[column :: len(self.tags)]
                self._units[column] = "" if any(map(math.isfinite, earlier)) else unit
            if unit and unit == self._units[column]:
                return self._numbers(figure) or 0.0
        except ValueError as error:
            raise ValueError(f"line {line}, column '{self.tags[column]}': {error}") from None
        if cell.casefold() in _SWITCHES:
            return _SWITCHES[cell.casefold()]
        words = self._words[column]
        words[cell[:30] if len(words) < _MOST_WORDS or cell in words else "others"] += 1
        return BAD

    def table(self) -> Floats:
        return np.frombuffer(self.values).reshape(-1, len(self.tags))

    def clean(self, column: int, options: LogOptions, notes: list[str]) -> None:
        """Settle a column's switches and sentinels in place, and note all that became missing."""
        values, words = self.table()[:, column], self._words[column]
        on, off = values == _ON, values == _OFF
        if switches := int((on | off).sum()):
            others = values[np.isfinite(values) & ~on & ~off]
            if np.isin(others, (0, 1)).all():
                values[on], values[off] = 1.0, 0.0
            else:
                values[on | off], words["on or off"] = BAD, switches
        if self.moments[column]:
            if self.moments[column] != np.isfinite(values).sum():
                raise ValueError(
                    f"the column '{self.tags[column]}' holds both dates and numbers; a spreadsheet "
                    "may have turned some of its numbers into dates"
                )
        else:
            told = [
                self._numbers(each.replace(".", self._numbers.decimal))
                for each in options.missing or ()
            ]
            found = [] if options.keep_sentinels else sentinels(values)
            for sentinel in {*found, *(each for each in told if each is not None), math.inf}:
                if count := int((hit := values == sentinel).sum()):
                    values[hit], words[format_number(sentinel) or "inf"] = BAD, count
        if unit := self._units[column]:
            notes.append(f"{self.tags[column]}: the unit '{unit}' is taken off its values")
        if words:
            listed = ", ".join(f"{word!r} ({count})" for word, count in words.most_common(4))
            notes.append(f"{self.tags[column]}: {words.total()} values are missing, for {listed}")
