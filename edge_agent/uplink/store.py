"""One stream of numbered messages in one SQLite database, bounded in size.

A batch is synced to the disk before any of it can be sent. Otherwise a power cut could take back
numbers that the broker has seen, and their next owners would be dropped as duplicates. Removals
are not synced: to lose one is only to send a message twice.
"""

import os
import sqlite3
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from edge_agent.site.mqtt import Encoding
from edge_agent.uplink.messages import EVENT, Numbered, OutboxStatus, encode, topic_of

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE stream (id TEXT NOT NULL, seq INTEGER NOT NULL, dropped INTEGER NOT NULL);
CREATE TABLE messages (seq INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload BLOB NOT NULL);
INSERT INTO stream VALUES ('{{}}', 0, 0);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class Unusable(sqlite3.DatabaseError):
    """The file is not an outbox that we can use, and trying again will not help."""


class Stored(NamedTuple):
    stream: str
    seq: int
    topic: str
    payload: bytes


def is_damage(error: sqlite3.Error) -> bool:
    """Whether the file is at fault, rather than the disk under it."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, Unusable) or code in (
        sqlite3.SQLITE_CORRUPT,
        sqlite3.SQLITE_NOTADB,
        sqlite3.SQLITE_ERROR,
    )


class Store:
    """Any method may raise sqlite3.Error, and then has changed nothing."""

    def __init__(self, path: Path | None) -> None:
        self._db = db = sqlite3.connect(path or ":memory:", check_same_thread=False)
        try:
            # Exclusive, so that the write-ahead log needs no shared-memory file.
            db.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;"
                "PRAGMA cache_size = -256; PRAGMA wal_autocheckpoint = 256;"
                "PRAGMA journal_size_limit = 2097152; PRAGMA secure_delete = OFF;"
            )
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
                raise Unusable(f"it has format version {version}, from a later release")
            if not version:
                db.executescript(_SCHEMA.format(os.urandom(8).hex()))
            if db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                raise Unusable("it is corrupt")
            if not (row := db.execute("SELECT id, seq, dropped FROM stream").fetchone()):
                raise Unusable("it has lost its stream id")
            sizes = "SELECT count(*), coalesce(sum(length(payload)), 0) FROM messages"
            depth, size = db.execute(sizes).fetchone()
            self.status = OutboxStatus(row[0], row[1], depth, size, row[2])
        except sqlite3.Error:
            db.close()
            raise

    def add(
        self, messages: Sequence[Numbered], encoding: Encoding, trusted: bool, most_bytes: int
    ) -> None:
        before, rows = self.status, []
        for seq, message in enumerate(messages, before.seq + 1):
            stamp = {"stream": before.stream, "seq": seq, "clock_trusted": trusted}
            payload = encode(msgspec.structs.replace(message, **stamp), encoding)
            rows.append((seq, topic_of(message), payload))
        size = before.bytes + sum(len(row[2]) for row in rows)
        self._db.execute("PRAGMA synchronous = FULL")
        with self._db:
            self._db.executemany("INSERT INTO messages VALUES (?, ?, ?)", rows)
            dropped, freed = self._drop(size - most_bytes)
            after = OutboxStatus(
                stream=before.stream,
                seq=before.seq + len(rows),
                depth=before.depth + len(rows) - dropped,
                bytes=size - freed,
                dropped=before.dropped + dropped,
            )
            self._db.execute("UPDATE stream SET seq = ?, dropped = ?", (after.seq, after.dropped))
        self.status = after

    def _drop(self, excess: int) -> tuple[int, int]:
        """Free `excess` bytes: the oldest summaries first, and events only after them all."""
        dropped = freed = 0
        for events in (False, True):
            while freed < excess:
                oldest = self._db.execute(
                    "SELECT seq, length(payload) FROM messages WHERE (topic = ?) = ? "
                    "ORDER BY seq LIMIT 1",
                    (EVENT, events),
                ).fetchone()
                if oldest is None:
                    break
                self._db.execute("DELETE FROM messages WHERE seq = ?", oldest[:1])
                dropped, freed = dropped + 1, freed + oldest[1]
        return dropped, freed

    def after(self, seq: int, most: int) -> list[Stored]:
        rows = self._db.execute(
            "SELECT seq, topic, payload FROM messages WHERE seq > ? ORDER BY seq LIMIT ?",
            (seq, most),
        )
        return [Stored(self.status.stream, *row) for row in rows]

    def remove(self, numbers: Collection[int]) -> None:
        count = size = 0
        self._db.execute("PRAGMA synchronous = NORMAL")
        with self._db:
            for seq in numbers:
                length = "SELECT length(payload) FROM messages WHERE seq = ?"
                if row := self._db.execute(length, (seq,)).fetchone():
                    self._db.execute("DELETE FROM messages WHERE seq = ?", (seq,))
                    count, size = count + 1, size + row[0]
        was = self.status
        self.status = msgspec.structs.replace(was, depth=was.depth - count, bytes=was.bytes - size)

    def close(self) -> None:
        self._db.close()
