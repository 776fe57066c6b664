"""All that polars does for us: the bulk of a large CSV file, in and out, and Parquet."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np
import polars as pl

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log, format_number
from firmware_py.core.arrays import Floats, Integers
from tools.imports.sheets.base import Chunk, FileOptions, Row, Sheet, rows_at_once
from tools.imports.sheets.source import Source, check_size

# Arrow allows zones that polars does not know, such as +05:30, and polars would panic at them. We
# take only the stored numbers, which are UTC.
_ANY_ZONE = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"


class _Frame:
    """A `Chunk` on a frame of text."""

    def __init__(self, frame: pl.DataFrame, first_line: int) -> None:
        self.lines = first_line + np.arange(frame.height)
        self._frame, self._columns = frame, frame.get_columns()
        self._parsed: dict[str, list[pl.Series]] = {}

    def text(self, column: int, rows: Integers | None = None) -> list[str]:
        cells = self._columns[column] if rows is None else self._columns[column].gather(rows)
        return [cell.strip() if cell else "" for cell in cells.to_list()]

    def numbers(self, column: int, decimal: str) -> tuple[Floats, Integers]:
        if decimal not in self._parsed:
            self._parsed[decimal] = self._frame.select(_parsed(pl.all(), decimal)).get_columns()
        text, values = self._columns[column], self._parsed[decimal][column]
        others = np.zeros(0, dtype=int)
        if values.null_count() > text.null_count():
            text = text.str.strip_chars()
            values = pl.select(_parsed(pl.lit(text), decimal)).to_series()
            others = np.flatnonzero((values.is_null() & (text != "")).fill_null(False).to_numpy())
        return values.to_numpy(writable=True), others

    def marked(self, columns: list[int]) -> list[str]:
        cells = pl.concat([self._columns[c].alias("") for c in columns])
        cells = cells.filter(cells.str.contains("[.,]"))
        patterns = cells.str.replace_many(dict.fromkeys("23456789", "1"))
        return [cell.strip() for cell in cells.filter(patterns.is_first_distinct())]

    def row(self, index: int) -> list[str]:
        return [cell.strip() if cell else "" for cell in self._frame.row(index)]


def _parsed(cells: pl.Expr, decimal: str) -> pl.Expr:
    if decimal == ".":
        return cells.cast(pl.Float64, strict=False)
    numbers = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return pl.when(~cells.str.contains(".", literal=True)).then(numbers)  # it may part thousands


def read_lines(text: str, separator: str, shape: tuple[int, int], first_line: int) -> Chunk | None:
    """None unless the text is a table of just this shape."""
    try:
        frame = pl.read_csv(
            text.encode(), has_header=False, separator=separator, infer_schema=False
        )
    except pl.exceptions.PolarsError:
        return None
    if frame.shape != shape or frame.select(pl.all_horizontal(pl.all().is_null()).any()).item():
        return None
    return _Frame(frame, first_line)


def tidy_lines(log: Log) -> str:
    """The rows as `LogWriter` would write them."""
    columns = [_times(log.time) if log.dated else _numbers(log.time)]
    for tag, values in zip(log.tags, log.values.T.copy(), strict=True):
        columns.append(_times(values) if tag in log.moments else _numbers(values))
    frame = pl.DataFrame({str(place): column for place, column in enumerate(columns)})
    text = frame.write_csv(include_header=False, quote_style="never")
    whole = not log.dated or (log.values == np.rint(log.values)).any()
    return text.replace(".0,", ",").replace(".0\n", "\n") if whole else text


def _numbers(values: Floats) -> pl.Series:
    column = pl.Series(values, nan_to_null=True)
    size = np.abs(values)
    odd = np.flatnonzero(((size < 1e-4) & (size > 0)) | (size >= 1e16))  # spelled its own way
    if not len(odd):
        return column
    return column.cast(pl.String).scatter(odd, [format_number(value) for value in values[odd]])


def _times(seconds: Floats) -> pl.Series:
    known = np.nan_to_num(seconds)
    whole = np.floor(known)
    micros = whole.astype(np.int64) * 10**6 + np.round((known - whole) * 1e6).astype(np.int64)
    text = pl.Series(micros).cast(pl.Datetime("us")).dt.to_string("iso:strict")
    text = text.str.strip_chars_end("0").str.strip_suffix(".") + "Z"
    return text.scatter(np.flatnonzero(np.isnan(seconds)), None)


class ParquetSheet(Sheet):
    """Line 1 is the names of the columns."""

    header_line = 1

    def __init__(self, source: Source, options: FileOptions) -> None:
        super().__init__(source)
        with self._reading():
            self._table = pl.scan_parquet(source.seekable(), glob=False)
            schema = self._table.collect_schema()
            self._height: int = self._table.select(pl.len()).collect().item()
        self._names = schema.names()
        self._as_text = [
            _as_text(pl.nth(place), kind, options.decimal or ".").alias(str(place))
            for place, kind in enumerate(schema.dtypes())
        ]
        if nested := [name for name, kind in schema.items() if _is_opaque(kind)]:
            self.notes.append(f"taken as empty, as they hold lists or bytes: {', '.join(nested)}")

    def __str__(self) -> str:
        return "Parquet"

    def count_rows(self, most: int) -> int:
        if self._height <= most:
            lengths = pl.col(pl.String).str.len_bytes().cast(pl.UInt64).sum()
            with self._reading():
                sizes = self._table.select(lengths).collect(engine="streaming")
            check_size(self.source, sum(size.item() for size in sizes))
        return self._height + 1

    def pieces(self, first: int, width: int, marks: Collection[str]) -> Iterator[Chunk | list[Row]]:
        step = 4 * rows_at_once(width)
        for start in range(first - 2, self._height, step):
            self.progress = start / self._height
            yield self._slice(start, step)

    def _raw_rows(self) -> Iterator[Row]:
        yield 1, self._names
        for start in range(0, self._height, 500):
            chunk = self._slice(start, 500)
            yield from ((int(line), chunk.row(i)) for i, line in enumerate(chunk.lines))

    def _slice(self, start: int, count: int) -> Chunk:
        with self._reading():
            frame = self._table.slice(start, count).select(self._as_text).collect()
        return _Frame(frame, start + 2)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        was_set = _ANY_ZONE in os.environ
        os.environ.setdefault(_ANY_ZONE, "1")
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"{self.source}: is not a readable Parquet file: {cause}") from None
        finally:
            if not was_set:
                del os.environ[_ANY_ZONE]


def _is_opaque(kind: pl.DataType) -> bool:
    return kind.is_nested() or kind == pl.Binary


def _as_text(column: pl.Expr, kind: pl.DataType, decimal: str) -> pl.Expr:
    if _is_opaque(kind):
        return pl.repeat(None, pl.len(), dtype=pl.String)
    if kind == pl.Time:
        return column.dt.to_string("iso")
    if isinstance(kind, pl.Datetime) and kind.time_zone:
        return column.to_physical().cast(pl.Datetime(kind.time_unit)).cast(pl.String) + "Z"
    if kind == pl.Duration:
        column = column.dt.total_microseconds() / 1e6
    elif not kind.is_numeric():
        return column.cast(pl.String)
    return column.cast(pl.String).str.replace(".", decimal, literal=True)
