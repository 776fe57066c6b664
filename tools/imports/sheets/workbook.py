"""The worksheets of an xlsx file."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

from edge_agent.common.errors import InputError
from tools.imports.sheets.base import FileOptions, Row, Sheet, sheets_told
from tools.imports.sheets.source import Source, check_size


def worksheets(source: Source, options: FileOptions) -> list[Sheet]:
    """Those that `--sheet` names; else the first, and the other visible ones as spare."""
    import openpyxl

    with _reading(source):
        content = io.BytesIO(b"".join(source.blocks()))
        with zipfile.ZipFile(content) as archive:
            check_size(source, sum(entry.file_size for entry in archive.infolist()))
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        first = book.worksheets[0].title
    visible = [name for name in pages if name == first or pages[name].sheet_state == "visible"]
    sheets: list[Sheet] = []
    for name in sheets_told(options, pages, source) or visible:
        sheets.append(Worksheet(source, pages[name], options.decimal or "."))
        sheets[-1].spare = not options.sheet and name != first
    return sheets


@contextmanager
def _reading(source: Source) -> Iterator[None]:
    try:
        with source.unpacking(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles that it does not keep
            yield
    except (LookupError, ValueError, TypeError, SyntaxError, OSError) as error:
        raise InputError(f"{source}: is not a readable xlsx file: {error}") from None


class Worksheet(Sheet):
    converts_dates = True

    def __init__(self, source: Source, page: Any, decimal: str) -> None:
        super().__init__(source)
        self.part, self._page, self._decimal = page.title, page, decimal
        self._height = page.max_row or 1
        page.reset_dimensions()  # writers get them wrong, and rows would be cut short

    def __str__(self) -> str:
        return f"worksheet '{self.part}'"

    def _raw_rows(self) -> Iterator[Row]:
        with _reading(self.source):
            for number, cells in enumerate(self._page.iter_rows(values_only=True), 1):
                self.progress = number / self._height
                yield number, [self._spelled(cell) for cell in cells]

    def _spelled(self, cell: object) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", self._decimal)
        if isinstance(cell, datetime):
            return cell.isoformat(" ", "milliseconds")
        if isinstance(cell, timedelta):
            minutes, seconds = divmod(cell.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return "" if cell is None else str(cell)
