"""One column of a file, gathered chunk by chunk: as values, or as labels."""

import math
from array import array
from collections import Counter

import numpy as np

from edge_agent.common.tidy_log import format_number
from firmware_py.core.arrays import Floats, Integers
from tools.common.wording import values_missing
from tools.imports.logs.clock import Stamps
from tools.imports.logs.options import LogOptions
from tools.imports.logs.sentinels import sentinels
from tools.imports.numbers import NumberParser, split_unit
from tools.imports.sheets.base import Chunk
from tools.imports.times import Stamp, parse_stamp

BAD = -np.inf  # in place of a value: there was a sample, and it was no good
_SWITCHES = dict.fromkeys(("true", "on", "yes", "wahr", "ein", "vrai"), 1.0)
_SWITCHES |= dict.fromkeys(("false", "off", "no", "falsch", "aus", "faux"), 0.0)
_PLAIN, _SWITCH, _MOMENT, _OTHERS = range(4)  # later codes are words
_MOST_WORDS, _MOST_LABELS = 5000, 60_000


def coded(cells: list[str], known: dict[str, int]) -> Integers:
    """The number of each cell in `known`, which takes in the new ones."""
    for cell in dict.fromkeys(cells):
        known.setdefault(cell, len(known))
    return np.fromiter(map(known.__getitem__, cells), np.int64, len(cells))


class Labels:
    """Each row's text, as an index of `words`. It gives up on a column that hardly repeats."""

    def __init__(self) -> None:
        self._known: dict[str, int] = {}
        self._codes = array("i")

    def add(self, chunk: Chunk, column: int, rows: Integers) -> None:
        if self.whole:
            self._codes.frombytes(
                coded(chunk.text(column, rows), self._known).astype("i").tobytes()
            )

    @property
    def whole(self) -> bool:
        return len(self._known) <= _MOST_LABELS

    @property
    def words(self) -> list[str]:
        return list(self._known)

    @property
    def codes(self) -> Integers:
        return np.array(self._codes, dtype=np.int64)

    def counts(self) -> Counter[str]:
        return Counter(dict(zip(self._known, np.bincount(self.codes).tolist(), strict=True)))


class Values:
    """Each row's number, and the word that stood beside it or in its place.

    Whether a word is a unit or a remark, and "Off" a value or a complaint, depends on the other
    values of its tag, so that is left to `clean`.
    """

    def __init__(self, place: str, parser: NumberParser, stamps: Stamps) -> None:
        self._place, self._parser, self._stamps = place, parser, stamps
        self._numbers, self._word_codes = array("d"), array("H")
        self._words = {"": _PLAIN, "on or off": _SWITCH, "a date": _MOMENT, "others": _OTHERS}

    @property
    def numbers(self) -> Floats:
        return np.frombuffer(self._numbers)

    def add(self, chunk: Chunk, column: int, rows: Integers) -> None:
        """Raises ValueError for a number that could be misread."""
        numbers, others = chunk.numbers(column, self._parser.decimal)
        if len(
            others := np.intersect1d(others, rows, assume_unique=True) if len(others) else others
        ):
            words = np.zeros(len(numbers), "H")
            numbers[others], words[others] = self._read(
                chunk.text(column, others), chunk.lines[others]
            )
            self._word_codes.frombytes(bytes(2 * (len(self._numbers) - len(self._word_codes))))
            self._word_codes.frombytes(words[rows].tobytes())
        self._numbers.frombytes(numbers[rows].tobytes())

    def _read(self, cells: list[str], lines: Integers) -> tuple[Floats, Integers]:
        known: dict[str, int] = {}
        which, read = coded(cells, known), []
        stamps: list[Stamp] = []
        for cell in known:
            try:
                read.append(self._read_one(cell, stamps))
            except ValueError as error:
                raise ValueError(
                    f"line {lines[cells.index(cell)]}, {self._place}: {error}"
                ) from None
        numbers, words = (np.array(column)[which] for column in zip(*read, strict=True))
        if len(at := np.flatnonzero(words == _MOMENT)):
            numbers[at] = self._stamps.add(
                stamps,
                numbers[at].astype(int),
                lambda i: f"line {lines[at[i]]}: '{cells[at[i]]}'",
                still=len(stamps) == 1 < len(at),
            )
        return numbers, words

    def _read_one(self, cell: str, stamps: list[Stamp]) -> tuple[float, int]:
        if (number := self._parser(cell)) is not None:
            return number, _PLAIN
        if (stamp := parse_stamp(cell)) and stamp.day:
            stamps.append(stamp)
            return len(stamps) - 1.0, _MOMENT
        if cell.casefold() in _SWITCHES:
            return _SWITCHES[cell.casefold()], _SWITCH
        figure, unit = split_unit(cell)
        number, word = (self._parser(figure) or 0.0, unit) if unit else (BAD, cell[:30])
        if word not in self._words and len(self._words) >= _MOST_WORDS:
            return BAD, _OTHERS
        return number, max(_OTHERS, self._words.setdefault(word, len(self._words)))

    def clean(
        self, rows: Integers | slice, tag: str, options: LogOptions, notes: list[str]
    ) -> tuple[Floats, bool]:
        """One tag's values, and whether they are indices of stamps. Notes all that is missing."""
        values, lost = self.numbers[rows], Counter[str]()
        dated = bool(self._word_codes) and self._settle_words(values, rows, tag, lost, notes)
        if not dated:
            told = (code.replace(".", self._parser.decimal) for code in options.missing or ())
            found = [] if options.keep_sentinels else sentinels(values)
            for sentinel in {*found, *map(self._parser, told), math.inf} - {None}:
                if count := int((hit := values == sentinel).sum()):
                    values[hit], lost[format_number(sentinel or 0) or "inf"] = BAD, count
        if lost:
            listed = ", ".join(f"{word!r} ({count})" for word, count in lost.most_common(4))
            notes.append(f"{tag}: {values_missing(lost.total())}, for {listed}")
        return values, dated

    def _settle_words(
        self, values: Floats, rows: Integers | slice, tag: str, lost: Counter[str], notes: list[str]
    ) -> bool:
        self._word_codes.frombytes(bytes(2 * (len(self._numbers) - len(self._word_codes))))
        codes, words = np.frombuffer(self._word_codes, "H")[rows], list(self._words)
        figures = np.isfinite(values) & (codes != _SWITCH)
        # A unit is what the first value has after it, unless most have another. Any other word is
        # a remark.
        unit = codes[figures.argmax()] if figures.any() else _PLAIN
        counts = np.bincount(codes[figures], minlength=1)
        unit = counts.argmax() if counts.max() > max(2, figures.sum() / 2) else unit
        spoiled = (codes >= _OTHERS) & ((codes != unit) | ~figures)
        if unit > _OTHERS:
            notes.append(f"{tag}: the unit '{words[unit]}' is taken off its values")
        if not np.isin(values[figures & ~spoiled], (0, 1)).all():
            spoiled |= codes == _SWITCH
        values[spoiled] = BAD
        lost.update({words[c]: int(n) for c, n in enumerate(np.bincount(codes[spoiled])) if n})
        if (dates := (codes == _MOMENT).sum()) and dates != np.isfinite(values).sum():
            raise ValueError(
                f"the column '{tag}' holds both dates and numbers; a spreadsheet may have turned "
                "some of its numbers into dates, so export it again"
            )
        return bool(dates)
