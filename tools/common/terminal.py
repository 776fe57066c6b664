"""Tables and progress on a terminal, with no extra needed."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from edge_agent.common.errors import InputError

_T = TypeVar("_T")
# The command line sets it. A program that uses the library is shown nothing.
progress_wanted = ContextVar("progress_wanted", default=False)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        )


def printable(text: str) -> str:
    """Text from a file, with nothing in it that a terminal would obey."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


def with_progress(
    items: Iterable[_T], total: float | Callable[[int], float], label: str
) -> Iterator[_T]:
    """Pass the items on, showing how far they are if that takes a while and someone can see it.

    `total` is their number, or gives the share that is done from the count so far.
    """
    if not progress_wanted.get() or not sys.stderr.isatty():
        yield from items
        return
    show_at = time.monotonic() + 0.5
    try:
        for done, item in enumerate(items):
            if (done < 64 or not done % 64) and time.monotonic() >= show_at:
                show_at = time.monotonic() + 0.2
                share = total(done) if callable(total) else done / total
                print(f"\r{label} {min(share, 1):.0%}", end="", file=sys.stderr, flush=True)
            yield item
    finally:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def refuse_to_overwrite(out: Path | None, *inputs: Path) -> None:
    if out and out.exists() and any(given.exists() and out.samefile(given) for given in inputs):
        raise InputError(f"{out}: is an input of this command too; write to another file")
    if out and out.is_dir():
        raise InputError(f"{out}: is a folder; name a file")
