"""Where messages wait for the broker, whatever becomes of the disk.

They go to the store on the disk. While that cannot be written they go to a small store in memory,
which is a stream of its own so that no number is ever used twice. A damaged file is set aside.
"""

import sqlite3
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from edge_agent.common.files import aside_name
from edge_agent.site.mqtt import Encoding
from edge_agent.uplink.messages import Numbered, OutboxStatus
from edge_agent.uplink.store import Store, Stored, is_damage

_MEMORY_BYTES = 2 * 2**20
_RETRY_S = 5.0


class Outbox:
    """Safe to use from the cycle's thread and the uplink's. Never raises for the disk."""

    def __init__(self, path: Path, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self.problem = ""  # why messages are not going to the disk, while they are not
        self._path = path
        self._lock = threading.Lock()
        self._news: list[tuple[str, str]] = []
        self._acknowledged: dict[str, set[int]] = {}  # by stream; not yet removed
        self._retry_at = 0.0
        self._memory: Store | None = None
        self._disk: Store | None = None
        self._open()

    def add(self, messages: Sequence[Numbered], encoding: Encoding, clock_trusted: bool) -> None:
        with self._lock:
            if time.monotonic() >= self._retry_at:
                if self._disk is None:
                    self._open()
                if self._disk is not None:
                    try:
                        self._disk.add(messages, encoding, clock_trusted, self.most_bytes)
                    except sqlite3.Error as error:
                        self._failed(error)
                    else:
                        if self.problem:
                            self._news.append(("storage_restored", "the outbox is on disk again"))
                        self.problem = ""
                        return
            self._memory = self._memory or Store(None)
            self._memory.add(messages, encoding, clock_trusted, min(self.most_bytes, _MEMORY_BYTES))

    def after(self, cursors: Mapping[str, int], most: int) -> list[Stored]:
        """The oldest messages past each stream's cursor, some of which may be acknowledged."""
        with self._lock:
            found: list[Stored] = []
            for store in self._stores():
                try:
                    found += store.after(cursors.get(store.status.stream, 0), most - len(found))
                except sqlite3.Error as error:
                    self._failed(error)
            return found

    def is_acknowledged(self, message: Stored) -> bool:
        with self._lock:
            return message.seq in self._acknowledged.get(message.stream, ())

    def acknowledge(self, message: Stored) -> None:
        """Noted in memory. `sweep` removes many at once, which spares the flash."""
        with self._lock:
            self._acknowledged.setdefault(message.stream, set()).add(message.seq)

    def sweep(self) -> None:
        with self._lock:
            for store in self._stores():
                if numbers := self._acknowledged.get(store.status.stream):
                    try:
                        store.remove(numbers)
                        numbers.clear()
                    except sqlite3.Error as error:
                        self._failed(error)

    def status(self) -> OutboxStatus:
        """The stream and number are of the store in use; the counts are over both."""
        with self._lock:
            each = [store.status for store in self._stores()]
            if not each:
                return OutboxStatus("", 0, 0, 0, 0)
            acknowledged = sum(len(self._acknowledged.get(one.stream, ())) for one in each)
            return msgspec.structs.replace(
                each[-1 if self.problem else 0],
                depth=max(0, sum(one.depth for one in each) - acknowledged),
                bytes=sum(one.bytes for one in each),
                dropped=sum(one.dropped for one in each),
            )

    def take_news(self) -> list[tuple[str, str]]:
        """The kind and detail of each event that has not been reported yet."""
        with self._lock:
            news, self._news = self._news, []
        return news

    def close(self) -> None:
        self.sweep()
        with self._lock:
            for store in self._stores():
                store.close()
            self._disk = self._memory = None

    def _stores(self) -> list[Store]:
        return [store for store in (self._disk, self._memory) if store is not None]

    def _open(self) -> None:
        for _ in range(2):  # the second time, a damaged file is out of the way
            try:
                self._disk = Store(self._path)
                return
            except sqlite3.Error as error:
                self._failed(error)
                if not is_damage(error):
                    return

    def _failed(self, error: sqlite3.Error) -> None:
        if is_damage(error):
            if self._disk is not None:
                self._disk.close()
            self._disk = None
            with suppress(OSError):
                aside = self._path.rename(aside_name(self._path))
                if (journal := Path(f"{self._path}-wal")).exists():
                    journal.rename(f"{aside}-wal")
                detail = f"the outbox was set aside as {aside.name} ({error}); a new stream begins"
                self._news.append(("outbox_set_aside", detail))
                return
        self._retry_at = time.monotonic() + _RETRY_S
        problem = f"the outbox cannot be written ({error}), so messages wait in memory"
        if not self.problem:
            self._news.append(("storage_failed", problem))
        self.problem = problem
