"""Writing a file so that a crash leaves the old one or the new one, never half of either."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block ends well."""
    if path.exists() and not path.is_file():  # a pipe or a terminal cannot be replaced
        yield path
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        sync(scratch)
        scratch.replace(path)
        sync(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(data)


def aside_name(path: Path) -> Path:
    """A free name beside `path`, for keeping a file that cannot be used.

    It makes room by deleting all but the first such file and the latest, and so bounds them.
    """
    prefix, found = f"{path.name}.aside-", dict[int, list[Path]]()
    for other in path.parent.iterdir():
        if match := re.fullmatch(rf"{re.escape(prefix)}(\d+)(-wal)?", other.name):
            found.setdefault(int(match[1]), []).append(other)
    for number in sorted(found)[1:-1]:
        for other in found[number]:
            other.unlink()
    return path.with_name(f"{prefix}{max(found, default=0) + 1}")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
