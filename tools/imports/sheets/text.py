"""A CSV file or a whitespace table."""

import csv
import importlib
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.text import marked_encoding
from tools.imports.numbers import looks_numeric
from tools.imports.sheets.base import WHITESPACE, Chunk, FileOptions, Row, Sheet, rows_at_once
from tools.imports.sheets.encoding import guess_encoding
from tools.imports.sheets.source import BLOCK, Source, check_size
from tools.imports.times import parse_stamp

_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)
_SAMPLE_LINES, _LONGEST_LINE = 300, 2**20
_MOST_LINES_IN_A_CELL = 20
_SIGNS_OF_DATA = (  # a time; or else numbers between separators that prose does not have
    re.compile(r"\d:\d\d|\d{8}|\d([./-])\d\d?\1\d"),
    re.compile(r"([\t;|])[-\d.,]+\1"),
)
_BULK_CELLS = 300_000  # below this, loading polars takes longer than it saves


def is_bulk(cells: int) -> bool:
    """Whether to hand a table to polars. The plain install lacks it, and is only slower."""
    try:
        return cells >= _BULK_CELLS and bool(importlib.import_module("polars"))
    except ImportError:
        return False


class TextSheet(Sheet):
    def __init__(self, source: Source, options: FileOptions, start: bytes) -> None:
        super().__init__(source)
        encoding = options.encoding or marked_encoding(start)
        if not encoding and start.rstrip(b"\0").count(0) > 2:
            raise InputError(f"{source}: is not text, xlsx or Parquet; save it as CSV or xlsx")
        self._encoding = encoding or guess_encoding(source, self.notes)
        told = options.separator or ""
        told = {"tab": "\t", "\\t": "\t", " ": WHITESPACE}.get(told, told)
        if (len(told) > 1 and told != WHITESPACE) or told in ('"', "\n", "\r"):
            raise InputError("--separator: give one character, or 'tab' or 'space'")
        self.separator = told or self._guess_separator(options.header_line or 0)

    def __str__(self) -> str:
        name = {"\t": "tabs", WHITESPACE: "spaces"}.get(self.separator, f"'{self.separator}'")
        return f"{self._encoding} text separated by {name}"

    def line(self, number: int) -> str:
        return next(itertools.islice(self._lines(), number - 1, None))

    def count_rows(self, most: int) -> int:
        """On the bytes alone, which also finds a line or a file that is too long."""
        count = run = 0
        for block in self.source.blocks():
            codes = np.frombuffer(block.translate(None, b"\0") if 0 in block else block, np.uint8)
            ends = np.flatnonzero(codes <= ord("\r"))
            ends = ends[codes[ends] >= ord("\n")]
            lengths = np.diff(ends, prepend=-1 - run, append=len(codes)) - 1
            if lengths.max() >= _LONGEST_LINE:
                raise InputError(f"{self.source}: has a line that is over the limit of 1 MiB")
            count, run = count + int(np.count_nonzero(lengths[:-1])), int(lengths[-1])
            if count > most:
                break
        return count + bool(run)

    def pieces(self, first: int, width: int, marks: Collection[str]) -> Iterator[Chunk | list[Row]]:
        lines, number = itertools.islice(self._lines(), first - 1, None), first
        while batch := list(itertools.islice(lines, rows_at_once(width))):
            if chunk := self._in_bulk(batch, number, width, marks):
                yield chunk
                number += len(batch)
                continue
            rows, end = [], number + len(batch)
            # A quoted cell may run on past the batch, and then takes the lines that it needs.
            for start, after, cells in self._split(itertools.chain(batch, lines), number):
                rows.append((start, cells))
                if (number := after) >= end:
                    break
            yield list(self._tidied(rows))

    def _in_bulk(
        self, batch: list[str], number: int, width: int, marks: Collection[str]
    ) -> Chunk | None:
        separator = self.separator
        if len(separator.encode()) > 1 or not is_bulk(len(batch) * max(width, 8)):
            return None
        text = "\n".join(batch)
        # Where polars and `csv` could disagree, or a row needs a word said about it, `csv` reads.
        if (
            text.count(separator) < len(batch) * (width - 1)
            or ('"' in text and (text.count('"') % 2 or f'{separator} "' in text))
            or any(mark in text for mark in marks)
        ):
            return None
        from tools.imports.sheets.columnar import read_lines

        return read_lines(text, separator, (len(batch), width), number)

    def _raw_rows(self) -> Iterator[Row]:
        return ((start, cells) for start, _, cells in self._split(self._lines(), 1))

    def _split(self, lines: Iterator[str], first: int) -> Iterator[tuple[int, int, list[str]]]:
        """Each row's line, the next row's line, and its cells."""
        if self.separator == WHITESPACE:
            for number, line in enumerate(lines, first):
                yield number, number + 1, _cells(line, WHITESPACE)
            return
        ended = (f"{line}\n" for line in lines)
        reader, start = csv.reader(ended, delimiter=self.separator, skipinitialspace=True), first
        try:
            for cells in reader:
                if (after := first + reader.line_num) - start > _MOST_LINES_IN_A_CELL + 1:
                    raise csv.Error("a quote is opened and not closed")
                yield start, after, cells
                start = after
        except csv.Error as error:
            raise InputError(f"{self.source}: line {start}: {error}; check its quotes") from None

    def _lines(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self._blocks_of_lines())

    def _blocks_of_lines(self) -> Iterator[list[str]]:
        size = BLOCK // 16  # at first, as most readers want only the top
        try:
            with self.source.open() as raw:
                file = io.TextIOWrapper(raw, self._encoding, newline=None)
                while block := file.read(size) + file.readline(_LONGEST_LINE):
                    check_size(self.source, raw.tell())
                    self.progress, size = raw.tell() / max(self.source.size, 1), BLOCK
                    for junk in "\0\x1a\ufeff":
                        block = block.replace(junk, "") if junk in block else block
                    lines = unicodedata.normalize("NFC", block).removesuffix("\n").split("\n")
                    if max(map(len, lines)) >= _LONGEST_LINE:
                        raise InputError(
                            f"{self.source}: has a line that is over the limit of 1 MiB"
                        )
                    yield lines
        except LookupError:
            raise InputError(f"--encoding: '{self._encoding}' is not known") from None
        except UnicodeError:
            raise InputError(f"{self.source}: is not {self._encoding}; give --encoding") from None

    def _guess_separator(self, header_line: int) -> str:
        """Of those that give a steady width, the one that leaves least but numbers and times."""
        below = itertools.islice(self._lines(), max(0, header_line - 1), None)
        filled = (line for line in below if line.strip())
        lines = [line[:4000] for line in itertools.islice(filled, _SAMPLE_LINES)]
        if lines and (told := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
            return told[1]
        top, lines = lines[:1], _likely_data(lines)
        steady, headed, words = {}, {}, {}
        for separator in _SEPARATORS:
            rows = [[cell.strip() for cell in _cells(line, separator)] for line in lines]
            widths = [len(row) for row in rows]
            usual = max(set(widths), key=widths.count, default=0)
            steady[separator] = usual > 1 and widths.count(usual) > len(rows) / 2
            headed[separator] = any(len(_cells(line, separator)) == usual for line in top)
            cells = itertools.chain.from_iterable(rows)
            words[separator] = "".join(
                c for c in cells if not looks_numeric(c) and not parse_stamp(c)
            )
        best = min(_SEPARATORS, key=lambda s: (not steady[s], len("".join(words[s].split()))))
        if best == WHITESPACE and words[best] and steady[","] and headed[","] > headed[best]:
            best = ","
        # Tabs and semicolons are hardly ever there by chance, while commas and spaces are in prose.
        sure = [separator for separator in _SEPARATORS[:2] if steady[separator]]
        if best in sure or not sure or not words[best] or headed[best] > headed[sure[0]]:
            return best
        return best if sure[0] == ";" and ";" not in words[best] else sure[0]


def _likely_data(lines: list[str]) -> list[str]:
    """The later lines, less any block of settings that comes before a short table."""
    later = lines[len(lines) // 2 :][-40:]
    for sign in _SIGNS_OF_DATA:
        if sum(bool(sign.search(line)) for line in later[-6:]) >= 3:
            return [line for line in later if sign.search(line)]
    return later


def _cells(line: str, separator: str) -> list[str]:
    if separator != WHITESPACE:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    if '"' not in line:
        return line.split()
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
