"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from edge_agent.common.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def read_text(path: Path, most_mib: int) -> str:
    """A small file of the user's, in UTF-8 or the encoding that it marks."""
    with path.open("rb") as file:
        raw = file.read(most_mib * 2**20 + 1)
    if len(raw) > most_mib * 2**20:
        raise InputError(f"{path}: is over the limit of {most_mib} MiB")
    try:
        return raw.decode(marked_encoding(raw) or "utf-8")
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8; save it as UTF-8") from None


def for_log(text: str) -> str:
    """Text from outside, on one line and with nothing in it that a terminal would obey."""
    return text if text.isprintable() else ascii(text)


def as_cell(text: str) -> str:
    """Text for a CSV cell that no spreadsheet will take for a formula."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA_STARTS) else text


def from_cell(cell: str) -> str:
    """Undo `as_cell`."""
    guarded = cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_STARTS)
    return cell[1:] if guarded else cell
