"""Any file that holds a table, as rows of text: CSV, xlsx, JSON or Parquet, packed or not."""

from pathlib import Path

from edge_agent.common.errors import InputError
from tools.imports.sheets.base import FileOptions, Sheet, not_read
from tools.imports.sheets.records import is_json, json_tables
from tools.imports.sheets.source import Source, sources_in
from tools.imports.sheets.text import TextSheet
from tools.imports.sheets.workbook import worksheets


def open_sheets(path: Path, options: FileOptions) -> list[Sheet]:
    """One, unless the file is a zip or JSON of several, or `--sheet` names several."""
    sheets = []
    for parts in open_parts(path, options):
        sheets += [part for part in parts if not part.spare]
        if spare := [part for part in parts if part.spare]:
            parts[0].notes.append(f"{not_read(spare)}; --sheet chooses another")
    return sheets


def open_parts(path: Path, options: FileOptions) -> list[list[Sheet]]:
    """For the file, or each member of a zip, all its tables, the spare ones included."""
    sources, passed_over = sources_in(path, options.member)
    files = [_open(source, options) for source in sources]
    if passed_over:
        listed = ", ".join(f"'{name}'" for name in passed_over[:12])
        files[0][0].notes.append(f"not read: {listed}; --member chooses one")
    return files


def _open(source: Source, options: FileOptions) -> list[Sheet]:
    with source.open() as file:
        start = file.read(4096)
    if start.startswith(b"PK\x03\x04"):
        return worksheets(source, options)
    if start.startswith(b"PAR1\x15"):
        from tools.imports.sheets.columnar import ParquetSheet

        return [ParquetSheet(source, options)]
    if start.startswith((b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd")):
        raise InputError(f"{source}: is packed, and not by gzip or zip; unpack it")
    if not options.separator and is_json(source, start):
        return json_tables(source, options, start)
    return [TextSheet(source, options, start)]
