"""A CSV file, a whitespace table or a worksheet, as rows of text that can be read many times."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.text import marked_encoding
from edge_agent.common.tidy_log import MOST_BYTES
from tools.imports.numbers import looks_numeric
from tools.imports.times import parse_stamp

MOST_COLUMNS = 20_000
WHITESPACE = "space"
_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)
_SAMPLE_LINES, _LONGEST_LINE = 300, 2**20

Row = tuple[int, list[str]]  # the line's number, and its cells, stripped


class Sheet:
    """Empty rows are left out. `decimal` is how a worksheet's numbers are to be spelled."""

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        separator: str | None = None,
        worksheet: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.path, self._worksheet, self._decimal = path, worksheet, decimal or "."
        self.notes: list[str] = []
        self.progress = 0.0
        if not path.is_file():
            raise InputError(f"{path}: {'is not a file' if path.exists() else 'does not exist'}")
        self._size = path.stat().st_size
        if self._size > MOST_BYTES:
            raise InputError(f"{path}: is over the limit of {MOST_BYTES >> 30} GiB; split it")
        with path.open("rb") as file:
            head = file.read(4096)
        self.is_workbook = head.startswith(b"PK\x03\x04")
        self.separator = ""
        if self.is_workbook:
            return
        if not encoding and not marked_encoding(head) and head.rstrip(b"\0").count(0) > 2:
            raise InputError(f"{path}: is not text or xlsx; save it as CSV or xlsx")
        self._encoding = encoding or marked_encoding(head) or self._guess_encoding()
        self.separator = {"tab": "\t", " ": WHITESPACE}.get(separator or "", separator or "")
        if len(self.separator) > 1 and self.separator != WHITESPACE:
            raise InputError("--separator: give one character, or 'tab' or 'space'")
        self.separator = self.separator or self._guess_separator()

    def __str__(self) -> str:
        if self.is_workbook:
            return f"worksheet '{self._worksheet}'"
        name = {"\t": "tabs", WHITESPACE: "spaces"}.get(self.separator, f"'{self.separator}'")
        return f"{self._encoding} text separated by {name}"

    def rows(self) -> Iterator[Row]:
        for number, cells in self._workbook_rows() if self.is_workbook else self._text_rows():
            if len(cells) > MOST_COLUMNS:
                raise InputError(
                    f"{self.path}: line {number} is over the limit of {MOST_COLUMNS:,} columns"
                )
            if any(cells := [cell.strip() for cell in cells]):
                yield number, cells

    def line(self, number: int) -> str:
        return next(itertools.islice(self._lines(), number - 1, None))

    def _lines(self) -> Iterator[str]:
        try:
            with self.path.open("rb") as raw:
                text = io.TextIOWrapper(raw, self._encoding, newline=None)
                for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                    if len(line) >= _LONGEST_LINE:
                        raise InputError(f"{self.path}: line {number} is over the limit of 1 MiB")
                    if not number % 4096:
                        self.progress = raw.tell() / self._size
                    yield unicodedata.normalize("NFC", line.replace("\0", "").strip("\x1a\ufeff"))
        except LookupError:
            raise InputError(f"--encoding: '{self._encoding}' is not known") from None
        except UnicodeError:
            raise InputError(f"{self.path}: is not {self._encoding}; give --encoding") from None

    def _text_rows(self) -> Iterator[Row]:
        if self.separator == WHITESPACE:
            yield from enumerate(map(_split_on_spaces, self._lines()), 1)
            return
        reader = csv.reader(self._lines(), delimiter=self.separator, skipinitialspace=True)
        start = 1
        try:
            for cells in reader:
                if reader.line_num - start > 20:
                    raise csv.Error("a quote is opened and not closed")
                yield start, cells
                start = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{self.path}: line {start}: {error}; check its quotes") from None

    def _guess_encoding(self) -> str:
        decoder = codecs.getincrementaldecoder("utf-8")()
        with self.path.open("rb") as file:
            try:
                while block := file.read(2**20):
                    decoder.decode(block)
                return "utf-8"
            except UnicodeDecodeError as error:
                odd = b"\n".join(line for line in block.splitlines() if not line.isascii())
                near = error.object[max(0, error.start - 20) : error.start + 20]
        readable = odd.decode(errors="ignore")
        if sum(not each.isascii() for each in readable) > len(odd) - len(readable.encode()):
            raise InputError(
                f"{self.path}: is UTF-8 but for a byte in {near!r}; mend it, or give --encoding"
            )
        # Western text has an accent here and there; other scripts have whole words of high bytes.
        guess = "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", odd) else "cp1252"
        if re.search(rb"[\x80-\xff]{4}", odd):
            from charset_normalizer import from_bytes

            guess = best.encoding if (best := from_bytes(odd[:65536]).best()) else guess
        self.notes.append(
            f"it is not UTF-8, and {guess} is a guess; if names look wrong, give --encoding"
        )
        return guess

    def _guess_separator(self) -> str:
        """Of those that give a steady width, the one that leaves least but numbers and times."""
        filled = (line for line in self._lines() if line.strip())
        lines = [line[:4000] for line in itertools.islice(filled, _SAMPLE_LINES)]
        if lines and (told := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
            return told[1]
        lines = lines[len(lines) // 2 :][:40]

        def badness(separator: str) -> tuple[bool, int]:
            split = (
                _split_on_spaces
                if separator == WHITESPACE
                else lambda line: _split(line, separator)
            )
            rows = [[cell.strip() for cell in split(line)] for line in lines]
            widths = [len(row) for row in rows]
            usual = max(set(widths), key=widths.count, default=0)
            steady = usual > 1 and widths.count(usual) > len(rows) / 2
            words = (c for row in rows for c in row if not looks_numeric(c) and not parse_stamp(c))
            return not steady, sum(len("".join(each.split())) for each in words)

        scores = {separator: badness(separator) for separator in _SEPARATORS}
        best = min(_SEPARATORS, key=scores.__getitem__)
        # Tabs and semicolons are hardly ever there by chance, while commas and spaces are in prose.
        sure = [each for each in _SEPARATORS[:2] if not scores[each][0]]
        return best if best in sure or not sure or not scores[best][1] else sure[0]

    def _workbook_rows(self) -> Iterator[Row]:
        import openpyxl

        try:
            with zipfile.ZipFile(self.path) as archive:
                if sum(each.file_size for each in archive.infolist()) > MOST_BYTES:
                    raise InputError(
                        f"{self.path}: unpacks to over the limit of {MOST_BYTES >> 30} GiB"
                    )
            with self.path.open("rb") as file, warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles that it does not keep
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                names = [each.title for each in book.worksheets]
                if self._worksheet is None:
                    self._worksheet = names[0]
                    if others := ", ".join(f"'{name}'" for name in names[1:]):
                        self.notes.append(f"not read: {others}; --sheet chooses another")
                if self._worksheet not in names:
                    raise InputError(
                        f"{self.path}: has no worksheet '{self._worksheet}'; "
                        f"{nearest(self._worksheet, names)}"
                    )
                page = book[self._worksheet]
                height = page.max_row or 1
                page.reset_dimensions()  # writers get them wrong, and rows would be cut short
                for number, cells in enumerate(page.iter_rows(values_only=True), 1):
                    self.progress = number / height
                    yield number, [self._spelled(cell) for cell in cells]
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, SyntaxError, OSError) as error:
            raise InputError(f"{self.path}: is not a readable xlsx file: {error}") from None

    def _spelled(self, cell: object) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", self._decimal)
        if isinstance(cell, datetime):
            return cell.isoformat(" ", "milliseconds")
        if isinstance(cell, timedelta):
            minutes, seconds = divmod(cell.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return "" if cell is None else str(cell)


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _split_on_spaces(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
