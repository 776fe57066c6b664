"""The checkpoint on the disk: each asset's bytes, compressed, with a version and a checksum.

Most of a large asset's state stays the same for hours, and writing it whole every few minutes would
wear out an SD card. So a second file holds only how the present differs from the whole checkpoint:
the exclusive or of the two, whose runs of zeros compress to almost nothing. It names the checkpoint
that it belongs to, and is ignored beside any other. Each file is replaced atomically.
"""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from edge_agent.common.files import write_atomically

FORMAT_VERSION = 2
_SMALL_BYTES = 2**14  # a write costs the flash about this much, however little it holds
_QUICK_BYTES = 2**17  # are compressed in about the time that copying the state takes


class Contents(NamedTuple):
    assets: Mapping[str, bytes]
    version: int = FORMAT_VERSION


class HeldStates(Mapping[str, bytes]):
    """The assets' bytes while they wait to be written, which for hundreds of assets adds up.

    A small state is held compressed. A large one is not, as that would hold up the cycle.
    """

    def __init__(self) -> None:
        self._held: dict[str, tuple[bool, bytes]] = {}

    def add(self, contents: Contents) -> None:
        for name, data in contents.assets.items():
            small = len(data) <= _QUICK_BYTES
            self._held[name] = small, zlib.compress(data, 1) if small else data

    def __getitem__(self, name: str) -> bytes:
        compressed, data = self._held[name]
        return zlib.decompress(data) if compressed else data

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)


class _File(msgspec.Struct, omit_defaults=True):
    version: int
    crc32: int
    assets: dict[str, bytes]
    base: int | None = None  # in the file of changes, the checksum of its checkpoint


def to_bytes(contents: Contents, base: _File | None = None) -> bytes:
    """With `base`, only the changes from that checkpoint."""
    packed = {
        name: zlib.compress(_exclusive_or(data, base, name), 1)
        for name, data in contents.assets.items()
    }
    file = _File(contents.version, _checksum(packed), packed, base.crc32 if base else None)
    return msgspec.msgpack.encode(file)


def from_bytes(data: bytes) -> Contents:
    """Raises ValueError if the data is unusable."""
    return _contents(_parsed(data), None)


def read(path: Path) -> tuple[Contents, bool]:
    """Also says whether damaged changes were passed over. Raises ValueError or OSError."""
    whole, damaged = _parsed(path.read_bytes()), False
    try:
        if (changes := _parsed(_changes_path(path).read_bytes())).base == whole.crc32:
            return _contents(changes, whole), False
    except FileNotFoundError:
        pass
    except (ValueError, OSError):
        damaged = True
    return _contents(whole, None), damaged


class CheckpointWriter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._whole_bytes = 0
        self._changes_bytes = 0  # written since the whole checkpoint was

    def write(self, contents: Contents, *, whole: bool = False) -> int:
        """Returns how many bytes went to the disk. Raises OSError."""
        if not whole and (changes := self._changes(contents)):
            write_atomically(_changes_path(self._path), changes)
            self._changes_bytes += len(changes)
            return len(changes)
        write_atomically(self._path, data := to_bytes(contents))
        self._whole_bytes, self._changes_bytes = len(data), 0
        _changes_path(self._path).unlink(missing_ok=True)
        return len(data)

    def _changes(self, contents: Contents) -> bytes | None:
        """None if it is cheaper in the long run to start from a new whole checkpoint."""
        if self._whole_bytes <= _SMALL_BYTES or self._changes_bytes > self._whole_bytes:
            return None
        with suppress(ValueError, OSError):  # reading it again spares a copy in memory
            changes = to_bytes(contents, _parsed(self._path.read_bytes()))
            if len(changes) < self._whole_bytes / 2:
                return changes
        return None


def _changes_path(path: Path) -> Path:
    return path.with_suffix(".changes")


def _checksum(assets: Mapping[str, bytes]) -> int:
    checksum = 0
    for name, data in assets.items():
        checksum = zlib.crc32(data, zlib.crc32(name.encode(), checksum))
    return checksum


def _parsed(data: bytes) -> _File:
    try:
        if (version := msgspec.msgpack.decode(data, type=_Versioned).version) > FORMAT_VERSION:
            raise ValueError(f"it has format version {version}, from a later release")
        file = msgspec.msgpack.decode(data, type=_File)
    except msgspec.MsgspecError:
        raise ValueError("it is corrupt") from None
    if _checksum(file.assets) != file.crc32:
        raise ValueError("it is corrupt")
    return file


class _Versioned(msgspec.Struct):
    version: int


def _contents(file: _File, base: _File | None) -> Contents:
    assets = {
        name: _exclusive_or(zlib.decompress(packed), base, name)
        for name, packed in file.assets.items()
    }
    return Contents(assets, file.version)


def _exclusive_or(data: bytes, base: _File | None, name: str) -> bytes:
    """With the same asset in `base`, as far as both reach. Doing it twice undoes it."""
    if base is None or name not in base.assets:
        return data
    result = np.frombuffer(data, np.uint8).copy()
    other = np.frombuffer(zlib.decompress(base.assets[name]), np.uint8)[: len(result)]
    result[: len(other)] ^= other
    return result.tobytes()
