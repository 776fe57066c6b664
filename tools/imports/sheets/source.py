"""The bytes of a file, or of what a gzip or a zip holds. The limit on size is on those."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import IO

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import MOST_BYTES

# isal is several times as fast, which is what lets too large a gzip be refused in seconds.
try:
    _GZIP, _ZLIB = import_module("isal.igzip"), import_module("isal.isal_zlib")
except ImportError:
    _GZIP, _ZLIB = gzip, zlib

BLOCK = 2**20
_MOST_MEMBERS = 2000
_TABLE = re.compile(r"(?!readme|licen[cs]e).*\.(csv|tsv|txt|dat|log|lvm|prn|xlsx|parquet)", re.I)
_JSON = re.compile(r".*\.(json|jsonl|ndjson)", re.I)  # beside tables, it only describes them


@dataclass(frozen=True)
class Source:
    path: Path
    size: int  # unpacked; for a gzip, only as far as its end can be believed
    member: str | None = None  # of a zip
    gzipped: bool = False

    def __str__(self) -> str:
        return f"{self.path} ({self.member})" if self.member else str(self.path)

    @property
    def name(self) -> str:
        return PurePosixPath(self.member).name if self.member else self.path.name

    @property
    def stem(self) -> str:
        return Path(re.sub(r"(?i)\.gz$", "", self.name)).stem

    def unpacking(self) -> AbstractContextManager[None]:
        """Says in words that an archive is damaged."""
        return _unpacking(self)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack, _unpacking(self):
            file: IO[bytes] = stack.enter_context(self.path.open("rb"))
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(file))
                file = stack.enter_context(archive.open(self.member))
            elif self.gzipped:
                file = stack.enter_context(_GZIP.open(file))
            yield file

    def blocks(self) -> Iterator[bytes]:
        with self.open() as file:
            while block := file.read(BLOCK):
                check_size(self, file.tell())
                yield block

    def seekable(self) -> Path | io.BytesIO:
        """For the formats that are read from their end."""
        if not self.member and not self.gzipped:
            return self.path
        return io.BytesIO(b"".join(self.blocks()))


def check_size(place: object, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{place}: is over the limit of {MOST_BYTES >> 30} GiB unpacked; split it")


@contextmanager
def _unpacking(place: object) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, _ZLIB.error, EOFError) as error:
        raise InputError(f"{place}: is damaged or cut short ({error}); copy it again") from None


def sources_in(path: Path, member: str | None) -> tuple[list[Source], list[str]]:
    """The tables that a file holds, and the names of any other members."""
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'does not exist'}")
    check_size(path, size := path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4)
        if start.startswith(b"\x1f\x8b"):
            file.seek(max(0, size - 4))
            return [Source(path, int.from_bytes(file.read(), "little"), gzipped=True)], []
    if start != b"PK\x03\x04":
        return [Source(path, size)], []
    with _unpacking(path), zipfile.ZipFile(path) as archive:
        entries = {entry.filename: entry for entry in archive.infolist() if not entry.is_dir()}
    if "[Content_Types].xml" in entries:  # a workbook is a zip too
        return [Source(path, size)], []
    if "mimetype" in entries and "content.xml" in entries:
        raise InputError(f"{path}: is an OpenDocument file; save it as xlsx or CSV")
    names = [name for name in entries if not re.search(r"(^|/)(\.[^/.]|__MACOSX)", name)]
    chosen = [name for name in names if _TABLE.fullmatch(PurePosixPath(name).name)]
    chosen = chosen or list(filter(_JSON.fullmatch, names)) or names
    if member and member not in names:
        raise InputError(f"{path}: holds no '{member}'; {nearest(member, names)}")
    chosen = [member] if member else sorted(chosen)
    if not 0 < len(chosen) <= _MOST_MEMBERS:
        raise InputError(f"{path}: holds {len(chosen):,} files, and not 1 to {_MOST_MEMBERS:,}")
    check_size(path, sum(entries[name].file_size for name in chosen))
    for entry in map(entries.__getitem__, chosen):
        if entry.flag_bits & 1 or entry.compress_type > zipfile.ZIP_DEFLATED:
            raise InputError(f"{path}: has a password, or is packed in an unusual way; unpack it")
    others = [] if member else sorted({*names} - {*chosen})
    return [Source(path, entries[name].file_size, name) for name in chosen], others
