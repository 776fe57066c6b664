"""What `tell` has passed on from a lab's own file, so that each result there counts once.

It records what the file said, and not what the asset believes. So a result that was withdrawn or
corrected by hand is not sent again, and one that the lab itself changes is.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from edge_agent.common.errors import InputError
from edge_agent.common.files import write_atomically

FORMAT_VERSION = 1
MOST_RESULTS = 2000  # of each asset


class LabLedger(msgspec.Struct):
    """Of one asset. Times are those of sampling, to the millisecond."""

    since: float  # earlier samples are never sent
    results: dict[float, float] = {}

    def record(self, drawn: float, value: float) -> None:
        self.results[drawn] = value
        if len(self.results) > MOST_RESULTS:
            del self.results[min(self.results)]
            self.since = min(self.results)


class _Version(msgspec.Struct):
    version: int


class _File(_Version):
    assets: dict[str, LabLedger]


@contextmanager
def lab_ledgers(state_dir: Path) -> Iterator[dict[str, LabLedger]]:
    """Each asset's, for one process at a time. They are stored however the block ends."""
    path = state_dir / "lab_ledger.json"
    lock = os.open(path.with_suffix(".lock"), os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        file = _read(path)
        before = msgspec.json.encode(file)
        try:
            yield file.assets
        finally:
            if (after := msgspec.json.encode(file)) != before:
                write_atomically(path, after)
                path.chmod(0o644)  # root and the agent's user may take turns
    finally:
        os.close(lock)


def _read(path: Path) -> _File:
    try:
        data = path.read_bytes()
        if (version := msgspec.json.decode(data, type=_Version).version) != FORMAT_VERSION:
            raise ValueError(f"it has version {version}, and this release reads {FORMAT_VERSION}")
        return msgspec.json.decode(data, type=_File)
    except FileNotFoundError:
        return _File(FORMAT_VERSION, {})
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: cannot be read: {error}. If you delete it, the results of the last "
            "reference.max_delay are offered to the agent again"
        ) from None
