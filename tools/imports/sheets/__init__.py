"""Any file that holds a table, as rows of text: CSV, xlsx or Parquet, packed or not."""

from pathlib import Path

from edge_agent.common.errors import InputError
from tools.imports.sheets.base import FileOptions, Sheet
from tools.imports.sheets.source import Source, sources_in
from tools.imports.sheets.text import TextSheet
from tools.imports.sheets.workbook import Worksheet


def open_sheets(path: Path, options: FileOptions) -> list[Sheet]:
    """One, unless the file is a zip of several."""
    sources, passed_over = sources_in(path, options.member)
    sheets = [_open(source, options) for source in sources]
    if passed_over:
        listed = ", ".join(f"'{name}'" for name in passed_over[:12])
        sheets[0].notes.append(f"not read: {listed}; --member chooses one")
    return sheets


def _open(source: Source, options: FileOptions) -> Sheet:
    with source.open() as file:
        start = file.read(4096)
    if start.startswith(b"PK\x03\x04"):
        return Worksheet(source, options)
    if start.startswith(b"PAR1\x15"):
        from tools.imports.sheets.columnar import ParquetSheet

        return ParquetSheet(source, options)
    if start.startswith((b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd")):
        raise InputError(f"{source}: is packed, and not by gzip or zip; unpack it")
    return TextSheet(source, options, start)
