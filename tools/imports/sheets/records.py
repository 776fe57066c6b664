"""JSON and JSON Lines as tables.

A document is walked for whatever repeats: a list of objects or of rows, lists of equal length side
by side, or an object whose keys are times. Each repeat is a row, which inherits the plain fields
of the list entries that it lies within. The rows that are found under one path of keys are a table.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from edge_agent.common.errors import InputError
from edge_agent.common.text import marked_encoding
from tools.imports.numbers import looks_numeric
from tools.imports.sheets.base import MOST_COLUMNS, FileOptions, Row, Sheet, sheets_told
from tools.imports.sheets.source import Source
from tools.imports.times import parse_stamp

MOST_BYTES, _MOST_TABLES, _MOST_CELLS = 128 * 2**20, 2000, 30_000_000
_SURELY_JSON = re.compile(r'\s*(\[\s*)*(\{\s*("[^"\n]*"\s*:|\})|\[\s*\[\s*["\d-])')
_ROW_OF_JSON = re.compile(r'\s*\[\s*["\d-][^\]\n]*,[^\]\n]*\]\s*\n\s*\[')
_WRAPPER = re.compile(  # a key that says nothing of what is under it
    r"(?i)values?|data(_?points)?|items|results?|records|rows|series|points|fields|payload"
    r"|readings|samples|measurements|entries|feeds|response|body"
)
_NO_FILLER = re.compile(r"[^\s,\x1a\x1e\0]")  # what may not stand between documents
_HEADINGS = ("columns", "header", "headers", "names", "column_names")
_SHORT_KEYS = {"v": "value", "q": "quality", "payload": "value"}

_Path = tuple[str, ...]
_Record = dict[_Path, str]


def is_json(source: Source, start: bytes) -> bool:
    """A table of text may start with a bracket too, as in [Header]."""
    text = start.decode(marked_encoding(start) or "utf-8", "ignore").lstrip("\ufeff")
    named = re.search(r"(?i)\.(json|jsonl|ndjson)(\.gz)?$", source.name)
    return bool(
        _SURELY_JSON.match(text)
        or _ROW_OF_JSON.match(text)
        or (named and re.match(r"\s*[\[{]", text))
    )


class JsonTable(Sheet):
    """Line 1 is the keys, and each later line is a record."""

    header_line = 1

    def __init__(self, source: Source, path: _Path) -> None:
        super().__init__(source)
        self.part = ".".join(key for key in path if not _WRAPPER.fullmatch(key))
        self._place = ".".join(path)
        self._columns: dict[_Path, int] = {}
        self._rows: list[list[str]] = []

    def __str__(self) -> str:
        under = f" under '{self._place}'" if self._place else ""
        return f"JSON records{under}, whose keys count as line 1"

    def add(self, record: _Record) -> int:
        """Returns the number of cells that it takes."""
        for key in record:
            self._columns.setdefault(key, len(self._columns))
        if len(self._columns) > MOST_COLUMNS:
            raise InputError(f"{self.source}: is over the limit of {MOST_COLUMNS:,} keys")
        self._rows.append([record.get(key, "") for key in self._columns])
        return len(self._columns)

    def count_rows(self, most: int) -> int:
        return len(self._rows) + 1

    def _raw_rows(self) -> Iterator[Row]:
        yield 1, _names(list(self._columns))
        for line, cells in enumerate(self._rows, 2):
            yield line, cells + [""] * (len(self._columns) - len(cells))


def json_tables(source: Source, options: FileOptions, start: bytes) -> list[Sheet]:
    notes: list[str] = []
    tables: dict[_Path, JsonTable] = {}
    cells = 0
    try:
        for document, is_entry in _documents(source, options, start, notes):
            for path, record in _records(document, (), {}, is_entry):
                if path not in tables:
                    tables[path] = JsonTable(source, path)
                cells += tables[path].add(record)
                if len(tables) > _MOST_TABLES or cells > _MOST_CELLS:
                    raise InputError(
                        f"{source}: is over the limit of {_MOST_TABLES:,} lists or "
                        f"{_MOST_CELLS:,} cells for JSON; split it"
                    )
    except RecursionError:
        raise InputError(f"{source}: its JSON is nested too deeply") from None
    if not tables:
        raise InputError(f"{source}: is JSON, and holds no list of records")
    told = sheets_told(options, [table.part for table in tables.values()], source)
    sheets: list[Sheet] = [table for table in tables.values() if not told or table.part in told]
    sheets[0].notes += notes
    return sheets


def _documents(
    source: Source, options: FileOptions, start: bytes, notes: list[str]
) -> Iterator[tuple[Any, bool]]:
    """Each document, and whether it is one of several. Numbers are left as they are written."""
    text = _text(source, options.encoding or marked_encoding(start) or "utf-8")
    mark = options.decimal or "."
    decoder = json.JSONDecoder(
        parse_float=lambda number: number.replace(".", mark), parse_int=str, parse_constant=str
    )
    at, count = _next_document(text, 0), 0
    while at < len(text):
        try:
            document, end = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            if count and "\n" not in text[at:].strip():
                notes.append(f"line {text.count(chr(10), 0, at) + 1} is cut short, and is not read")
                return
            raise InputError(
                f"{source}: line {error.lineno}, column {error.colno}: is not JSON ({error.msg})"
            ) from None
        at, count = _next_document(text, end), count + 1
        yield document, count > 1 or at < len(text)


def _next_document(text: str, start: int) -> int:
    return found.start() if (found := _NO_FILLER.search(text, start)) else len(text)


def _text(source: Source, encoding: str) -> str:
    content = bytearray()
    for block in source.blocks():
        content += block
        if max(len(content), source.size) > MOST_BYTES:
            raise InputError(f"{source}: is over the limit of {MOST_BYTES >> 20} MiB for JSON")
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"--encoding: '{encoding}' is not known") from None
    except UnicodeError:
        raise InputError(f"{source}: is not {encoding}; give --encoding") from None


def _records(
    node: Any, path: _Path, inherited: _Record, is_entry: bool
) -> Iterator[tuple[_Path, _Record]]:
    """`is_entry` says that the node is one of several alike, and so a row or a group of rows."""
    if isinstance(node, list):
        if is_entry and node and all(map(_is_plain, node)):
            yield path, inherited | _unnamed(node)
            return
        node = _under_headings(node[0], node[1:]) or node if node else node
        for child in node:
            yield from _records(child, path, inherited, True)
    elif isinstance(node, dict) and _is_by_time(node):
        for time, child in node.items():
            fields = child if isinstance(child, dict) else {"value": child}
            yield from _records(fields, path, inherited | {("time",): time}, True)
    elif isinstance(node, dict):
        plain: _Record = {}
        nested: dict[_Path, Any] = {}
        _sort_out(node, (), plain, nested)
        own, found = (inherited | plain if is_entry else inherited), False
        for keys, child in nested.items():
            for record in _records(child, path + keys, own, False):
                found = True
                yield record
        if not found and plain and (is_entry or not path):
            yield path, inherited | plain


def _sort_out(node: dict[str, Any], keys: _Path, plain: _Record, nested: dict[_Path, Any]) -> None:
    """An object's members, and those of the objects in it, as plain fields and what may repeat."""
    lists = {
        key: child
        for key, child in node.items()
        if isinstance(child, list) and child and all(map(_is_plain, child))
    }
    headings = next((lists[key] for key in _HEADINGS if key in lists), None)
    times = next((values for values in lists.values() if _is_time(values[0])), [])
    beside = {key: values for key, values in lists.items() if len(values) == len(times)}
    if len(beside) > 1:
        rows = zip(*beside.values(), strict=True)
        nested[keys] = [dict(zip(beside, row, strict=True)) for row in rows]
    for key, child in node.items():
        if _is_plain(child):
            plain[*keys, key] = _cell(child)
        elif isinstance(child, dict) and not _is_by_time(child):
            _sort_out(child, (*keys, key), plain, nested)
        elif key in lists:
            if key not in _HEADINGS and (key not in beside or len(beside) == 1):
                plain |= {(*keys, key, str(n)): _cell(cell) for n, cell in enumerate(child[:100])}
        elif rows_named := _under_headings(headings, child):
            if len(beside) == 1 and len(times) == len(rows_named):  # an index beside the rows
                rows_named = [{"time": t} | row for t, row in zip(times, rows_named, strict=True)]
            nested[*keys, key] = rows_named
        else:
            nested[*keys, key] = child


def _under_headings(headings: Any, rows: Any) -> list[dict[str, Any]]:
    """Rows that are lists, as objects; none unless the headings are words and fit them."""
    worded = isinstance(headings, list) and all(
        isinstance(heading, str) and not looks_numeric(heading) and not _is_time(heading)
        for heading in headings
    )
    if not worded or not all(isinstance(row, list) and len(row) == len(headings) for row in rows):
        return []
    return [dict(zip(headings, row, strict=True)) for row in rows]


def _unnamed(row: list[Any]) -> _Record:
    """Such as [time, value] or [value, time]."""
    timed = [place for place, cell in enumerate(row) if _is_time(cell)]
    names = ["value" if len(row) == 2 and timed else f"c{n + 1}" for n in range(len(row))]
    if timed:
        names[timed[0]] = "time"
    return {(name,): _cell(cell) for name, cell in zip(names, row, strict=True)}


def _names(keys: list[_Path]) -> list[str]:
    """Without the keys that only wrap, if the names stay apart."""
    short = [
        ".".join([*(key for key in path[:-1] if not _WRAPPER.fullmatch(key)), path[-1]])
        for path in keys
    ]
    if {"id", "topic"} & {*short} and "value" not in short:  # as gateways publish them
        short = [_SHORT_KEYS.get(name, name) for name in short]
    return short if len(set(short)) == len(short) else [".".join(path) for path in keys]


def _is_plain(node: Any) -> bool:
    return not isinstance(node, dict | list)


def _is_time(node: Any) -> bool:
    return isinstance(node, str) and bool(
        re.fullmatch(r"1\d{9}(\d{3}){0,3}([.,]\d+)?", node) or parse_stamp(node)
    )


def _is_by_time(node: dict[str, Any]) -> bool:
    return bool(node) and _is_time(next(iter(node))) and _is_time(next(reversed(node)))


def _cell(node: Any) -> str:
    """Half of a surrogate pair is allowed in JSON, and could not be written out again."""
    text = "" if node is None else str(node)
    return text if text.isascii() else text.encode(errors="replace").decode()
