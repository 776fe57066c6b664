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
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from edge_agent.assets.asset import Outcome
from edge_agent.assets.lab_events import WITHDRAWN
from edge_agent.state.withdrawals import Withdrawals, WithdrawnResult
from edge_agent.uplink.messages import Event
from firmware_py.core.arrays import Floats

FORMAT_VERSION = 1
_MARK = b"PWH"
_HEADER = struct.Struct("<3sBIIdd")  # mark, version, bytes of body, its CRC, first and last time
_FILES = 16  # in a full ring, so that deleting one costs a sixteenth
_MOST_FILE_BYTES = 16 * 2**20
_MOST_BLOCK_BYTES = 2**17  # before compression
_WRITE_EVERY_S, _RETRY_S = 300.0, 30.0
_WRITTEN_AT_ONCE = ("alarm", "lab_result")
_MOST_UNWRITTEN_BYTES = 2**20
_MOST_WAITING_RESULTS = 1000
_MOMENT_S = 0.001

_LabColumns = tuple[str, str]  # of a result, and of the time at which its sample was drawn
_Labs = Mapping[str, _LabColumns]


class _Body(msgspec.Struct, array_like=True):
    tags: tuple[str, ...]
    # Little-endian doubles, time first, by column and then by byte: like bytes compress together.
    table: bytes


class History:
    """An outlet. `labs` has, for each asset that takes lab results, the columns for them.

    A result that came by command takes those cells in the next row that has them free. If a device
    has the tag too, the result that stands in its register is left out from then on, or a reader
    would take its return for a new one.
    """

    def __init__(self, folder: Path, most_bytes: int, tags: Sequence[str], labs: _Labs) -> None:
        self.problems: Sequence[str] = ()
        self._folder = folder
        self._rows = array("d")
        self._time = -math.inf  # of the latest row
        self._unwritten: deque[bytes] = deque()  # blocks, the oldest first
        self._written_at = clock.monotonic()
        self._commanded: dict[_LabColumns, deque[tuple[float, float]]] = {}
        self._in_register: dict[_LabColumns, tuple[float, float | None]] = {}
        self._overtaken: set[_LabColumns] = set()  # a later result came by command
        self._withdrawals = Withdrawals(folder)
        self.change_to(most_bytes, tags, labs)

    def change_to(self, most_bytes: int, tags: Sequence[str], labs: _Labs) -> None:
        self._end_block()
        self._most_bytes, self._labs = most_bytes, labs
        self._file_bytes = min(most_bytes // _FILES, _MOST_FILE_BYTES)
        by_command = [pair for pair in labs.values() if pair[0] not in tags]
        extra = (tag for pair in (*by_command, *self._commanded) for tag in pair)
        self._tags = tuple(dict.fromkeys([*tags, *extra]))
        self._registers = [pair for pair in dict.fromkeys(labs.values()) if pair[0] in tags]

    def take_lab_result(self, asset: str, value: float, sampled_at: float) -> None:
        """One that came by command."""
        if not set(columns := self._labs[asset]).issubset(self._tags):
            self._end_block()
            self._tags = tuple(dict.fromkeys([*self._tags, *columns]))
        waiting = self._commanded.setdefault(columns, deque(maxlen=_MOST_WAITING_RESULTS))
        if (value, sampled_at) not in waiting:  # two assets may share a lab
            waiting.append((value, sampled_at))

    def take(self, time: float, values: Mapping[str, float], outcomes: Sequence[Outcome]) -> None:
        self._add_row(time, values)
        events = [event for outcome in outcomes for event in outcome.events]
        for event in events:
            if event.kind == "lab_result":
                self._note_withdrawal(time, event)
        since_s = clock.monotonic() - self._written_at
        if (
            8 * len(self._rows) >= min(_MOST_BLOCK_BYTES, 4 * self._file_bytes)
            or since_s >= (_RETRY_S if self._unwritten else _WRITE_EVERY_S)
            or any(event.kind in _WRITTEN_AT_ONCE for event in events)
        ):
            self._write()

    def _note_withdrawal(self, time: float, event: Event) -> None:
        """A result that is corrected is withdrawn too, and one that is sent again stands."""
        columns = self._labs.get(str(event.asset))
        if not columns or event.value is None or event.sampled_at is None:
            return
        self._withdrawals.cancel(columns, event.value, event.sampled_at)
        if event.reason == WITHDRAWN:
            self._withdrawals.add(WithdrawnResult(columns, event.value, event.sampled_at, time))

    def flush(self) -> None:
        """Write out everything. A lab result that still waits for a row gets one of its own."""
        while any(self._commanded.values()) and math.isfinite(self._time):
            self._add_row(self._time + _MOMENT_S, {})
        self._write()

    def close(self) -> None:
        self.flush()

    def _add_row(self, time: float, values: Mapping[str, float]) -> None:
        if time <= self._time:  # times rise within a block
            self._end_block()
        if self._registers or self._commanded:
            values = {**values, **self._lab_cells(values)}
        self._time = time
        self._rows.extend([time, *[values.get(tag, math.nan) for tag in self._tags]])

    def _lab_cells(self, values: Mapping[str, float]) -> dict[str, float]:
        cells, taken = dict[str, float](), set()
        for columns in self._registers:
            if columns[0] not in values:
                continue
            if (result := (values[columns[0]], values.get(columns[1]))) != self._in_register.get(
                columns
            ):
                self._in_register[columns] = result
                self._overtaken.discard(columns)
                taken.add(columns)
            elif columns in self._overtaken:
                cells |= dict.fromkeys(columns, math.nan)
        for columns, waiting in self._commanded.items():
            if waiting and columns not in taken:
                cells.update(zip(columns, waiting.popleft(), strict=True))
                self._overtaken.add(columns)
        return cells

    def _end_block(self) -> None:
        rows, self._rows = self._rows, array("d")
        if rows:
            table = np.frombuffer(rows).reshape(-1, 1 + len(self._tags))
            self._unwritten.append(_block(self._tags, table))

    def _write(self) -> None:
        """What the disk does not take waits in memory, as far as there is room."""
        self._end_block()
        self._written_at = clock.monotonic()
        try:
            while self._unwritten:
                self._append(self._unwritten[0])
                self._unwritten.popleft()
            self._withdrawals.save()
            self.problems = ()
        except OSError as error:
            self.problems = [f"the history cannot be written ({error.strerror})"]
            excess = sum(map(len, self._unwritten)) - _MOST_UNWRITTEN_BYTES
            while excess > 0:
                excess -= len(self._unwritten.popleft())

    def _append(self, block: bytes) -> None:
        """Raises OSError, and then leaves no part of the block behind."""
        self._folder.mkdir(exist_ok=True)
        sizes = {path: path.stat().st_size for path in _files(self._folder)}
        newest = max(sizes, default=None)
        if newest is None or (sizes[newest] and sizes[newest] + len(block) > self._file_bytes):
            newest = self._folder / f"{int(newest.stem) + 1 if newest else 1:010}.history"
        total = sum(sizes.values()) + len(block)
        for path, size in sizes.items():
            if total > self._most_bytes:
                path.unlink()
                total -= size
        with newest.open("ab", buffering=0) as file:
            length, left = file.tell(), memoryview(block)
            try:
                while left:
                    left = left[file.write(left) :]
            except OSError:
                file.truncate(length)
                raise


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
