"""The history: tags as they were read, in a ring of files that are only ever appended to.

Rows gather in memory and go to the disk a block at a time, which spares the flash. A block is a
header and a compressed table, and stands alone: one that a power cut tore costs no other. When the
ring is full its oldest file is deleted.
"""

import math
import struct
import time as clock
import zlib
from array import array
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from edge_agent.assets.asset import Outcome
from firmware_py.core.arrays import Floats

FORMAT_VERSION = 1
_MARK = b"PWH"
_HEADER = struct.Struct("<3sBIIdd")  # mark, version, bytes of body, its CRC, first and last time
_FILES = 16  # in a full ring, so that deleting one costs a sixteenth
_MOST_FILE_BYTES = 16 * 2**20
_MOST_BLOCK_BYTES = 2**17  # before compression
_WRITE_EVERY_S = 300.0


class _Body(msgspec.Struct, array_like=True):
    tags: tuple[str, ...]
    # Little-endian doubles, time first, by column and then by byte: like bytes compress together.
    table: bytes


class History:
    """An outlet. `labs` has, for an asset whose results no device gives, the columns for them."""

    def __init__(
        self,
        folder: Path,
        most_bytes: int,
        tags: Sequence[str],
        labs: Mapping[str, tuple[str, str]],
    ) -> None:
        self.problems: Sequence[str] = ()
        self._folder, self._most_bytes, self._labs = folder, most_bytes, labs
        self._tags = tuple(dict.fromkeys([*tags, *(tag for each in labs.values() for tag in each)]))
        self._file_bytes = min(most_bytes // _FILES, _MOST_FILE_BYTES)
        self._width = 1 + len(self._tags)
        self._rows = array("d")
        self._file: Path | None = None  # each life starts its own, as the last may end torn
        self._written_at = clock.monotonic()

    def take(self, time: float, values: Mapping[str, float], outcomes: Sequence[Outcome]) -> None:
        if self._rows and time <= self._rows[-self._width]:  # times rise within a block
            self.flush()
        events = [event for outcome in outcomes for event in outcome.events]
        for event in events:
            if event.kind == "lab_result" and (columns := self._labs.get(event.asset or "")):
                result = (event.value, event.sampled_at)
                values = {
                    **values,
                    **{k: v for k, v in zip(columns, result, strict=True) if v is not None},
                }
        self._rows.extend([time, *[values.get(tag, math.nan) for tag in self._tags]])
        if (
            8 * len(self._rows) >= min(_MOST_BLOCK_BYTES, 4 * self._file_bytes)
            or clock.monotonic() - self._written_at >= _WRITE_EVERY_S
            or any(event.kind == "alarm" for event in events)
        ):
            self.flush()

    def flush(self) -> None:
        """Rows that cannot be written are lost, and that is a problem until some can."""
        rows, self._rows, self._written_at = self._rows, array("d"), clock.monotonic()
        if not rows:
            return
        try:
            self._append(_block(self._tags, np.frombuffer(rows).reshape(-1, self._width)))
            self.problems = ()
        except OSError as error:
            self._file, self.problems = None, [f"the history cannot be written ({error.strerror})"]

    def close(self) -> None:
        self.flush()

    def _append(self, block: bytes) -> None:
        self._folder.mkdir(exist_ok=True)
        sizes = {path: path.stat().st_size for path in _files(self._folder)}
        if self._file not in sizes or sizes[self._file] + len(block) > self._file_bytes:
            number = max((int(path.stem) for path in sizes), default=0) + 1
            self._file = self._folder / f"{number:010}.history"
        total = sum(sizes.values()) + len(block)
        for path, size in sizes.items():
            if total > self._most_bytes:
                path.unlink()
                total -= size
        assert self._file
        with self._file.open("ab") as file:
            file.write(block)


def _block(tags: tuple[str, ...], table: Floats) -> bytes:
    columns = np.ascontiguousarray(table.T, "<f8")[..., None].view(np.uint8)
    body = zlib.compress(msgspec.msgpack.encode(_Body(tags, columns.swapaxes(1, 2).tobytes())))
    times = table[0, 0], table[-1, 0]
    return _HEADER.pack(_MARK, FORMAT_VERSION, len(body), zlib.crc32(body), *times) + body


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.history") if path.stem.isdecimal())


@dataclass(frozen=True, slots=True)
class Block:
    """Where one lies on the disk."""

    first: float
    tags: tuple[str, ...]
    path: Path
    body: range

    def rows(self, start: float, end: float) -> list[list[float]]:
        """Each is a time, and then the tags. There are none if the ring has since dropped them."""
        try:
            with self.path.open("rb") as file:
                file.seek(self.body.start)
                planes = np.frombuffer(_body(file.read(len(self.body))).table, np.uint8)
        except FileNotFoundError:
            return []
        by_column = planes.reshape(1 + len(self.tags), 8, -1).swapaxes(1, 2)
        table = np.ascontiguousarray(by_column).view("<f8")[..., 0].T
        rows: list[list[float]] = table[(start <= table[:, 0]) & (table[:, 0] <= end)].tolist()
        return rows


def _body(data: bytes) -> _Body:
    return msgspec.msgpack.decode(zlib.decompress(data), type=_Body)


def find_blocks(folder: Path, start: float, end: float) -> tuple[list[Block], list[Path]]:
    """Those that reach into this time, by their first rows; and the files that have lost a part.

    Raises ValueError for a file from a later release.
    """
    blocks, damaged = [], {}
    known: dict[tuple[str, ...], tuple[str, ...]] = {}  # so that blocks share one copy of the names
    for path in _files(folder):
        data, at = b"", 0
        with suppress(FileNotFoundError):  # the agent has just made room
            data = path.read_bytes()
        while 0 <= at <= len(data) - _HEADER.size:
            mark, version, size, crc, first, last = _HEADER.unpack_from(data, at)
            place = range(at + _HEADER.size, at + _HEADER.size + size)
            body = data[place.start : place.stop] if mark == _MARK else b""
            if not body or zlib.crc32(body) != crc:
                damaged[path], at = True, data.find(_MARK, at + 1)
                continue
            if version > FORMAT_VERSION:
                raise ValueError(f"{path}: is format version {version}, from a later release")
            if first <= end and last >= start:
                tags = _body(body).tags
                blocks.append(Block(first, known.setdefault(tags, tags), path, place))
            at = place.stop
    return sorted(blocks, key=lambda block: block.first), list(damaged)
