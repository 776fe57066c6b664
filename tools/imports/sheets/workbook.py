"""One worksheet of an xlsx file."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta

from edge_agent.common.errors import InputError, nearest
from tools.imports.sheets.base import FileOptions, Row, Sheet
from tools.imports.sheets.source import Source, check_size


class Worksheet(Sheet):
    def __init__(self, source: Source, options: FileOptions) -> None:
        super().__init__(source)
        self._name, self._decimal = options.sheet, options.decimal or "."

    def __str__(self) -> str:
        return f"worksheet '{self._name}'"

    def _raw_rows(self) -> Iterator[Row]:
        import openpyxl

        try:
            with self.source.open() as file, warnings.catch_warnings():
                with zipfile.ZipFile(file) as archive:
                    check_size(self.source, sum(each.file_size for each in archive.infolist()))
                warnings.simplefilter("ignore")  # about styles that it does not keep
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                page = book[self._choose([each.title for each in book.worksheets])]
                height = page.max_row or 1
                page.reset_dimensions()  # writers get them wrong, and rows would be cut short
                for number, cells in enumerate(page.iter_rows(values_only=True), 1):
                    self.progress = number / height
                    yield number, [self._spelled(cell) for cell in cells]
        except (LookupError, ValueError, TypeError, SyntaxError, OSError) as error:
            raise InputError(f"{self.source}: is not a readable xlsx file: {error}") from None

    def _choose(self, names: list[str]) -> str:
        if self._name is None:
            self._name = names[0]
            if others := ", ".join(f"'{name}'" for name in names[1:]):
                self.notes.append(f"not read: {others}; --sheet chooses another")
        if self._name not in names:
            raise InputError(
                f"{self.source}: has no worksheet '{self._name}'; {nearest(self._name, names)}"
            )
        return self._name

    def _spelled(self, cell: object) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", self._decimal)
        if isinstance(cell, datetime):
            return cell.isoformat(" ", "milliseconds")
        if isinstance(cell, timedelta):
            minutes, seconds = divmod(cell.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return "" if cell is None else str(cell)
