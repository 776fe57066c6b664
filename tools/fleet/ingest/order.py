"""Which of a gateway's messages are news, and which only fill its history.

Neither its clock nor its numbers can settle that alone. A clock steps either way. Numbers start
over when the gateway is restored from a backup, and run twice over when it is cloned. So numbers
decide within one life of one stream, a status says which stream is in use and how far it has
counted, and the clock only ever speaks in a message's favour. When in doubt a message is news:
the next one mends a wrong present, and nothing mends an alarm that was never shown.
"""

import enum
import hashlib
from typing import NamedTuple

import msgspec

from tools.fleet.ingest.streams import Streams

SOLE_READER = ""  # the name of a process that shares the load with none
_CLOCK_SLACK_S = 60.0
_TWIN_TURNS, _TWIN_WINDOW_S = 3, 600.0  # a restore is one turn, and a disk that recovers two
_MOST_MARKS, _MOST_READERS = 16, 64
_WILL = "!"


class Position(NamedTuple):
    stream: str
    seq: int
    time: float
    by_status: bool = False
    life: int = 0


class Order(msgspec.Struct, omit_defaults=True):
    life: int = 0  # how often the numbers have started over
    rewound_at: float | None = None
    in_use: str = ""  # the stream that the latest status names
    counted: int = 0  # no later status of this life can give a lower number
    speaker: str = ""  # the stream of the latest news
    turns: list[float] = []  # when the numbers last started over, or an old stream came back

    def has_twin(self, now: float) -> bool:
        """Whether two gateways seem to take turns under this name."""
        return len(self.turns) == _TWIN_TURNS and now - self.turns[-1] < _TWIN_WINDOW_S

    def follows(self, new: Position, old: Position | None, streams: Streams, now: float) -> bool:
        if old is None or old.life != new.life or self.has_twin(now):
            return True
        later = old.time < new.time <= now + _CLOCK_SLACK_S
        if new.stream == old.stream:
            if new.by_status:
                return new.seq >= old.seq
            return new.seq > old.seq or (later and not old.by_status)
        if later or new.stream == self.in_use:
            return True
        doubted = old.stream != self.in_use or old.time > now + _CLOCK_SLACK_S
        return doubted and streams.began_after(new.stream, old.stream)

    def hear_message(self, stream: str, seq: int, streams: Streams, now: float) -> None:
        """One that was not stored before, so if its number was, that has been used twice."""
        if streams.has(stream, seq):
            self._start_over(stream, streams, now)
        streams.add(stream, seq)

    def hear_status(self, stream: str, seq: int, streams: Streams, now: float) -> None:
        if stream == self.in_use and seq < self.counted:
            self._start_over(stream, streams, now)
        self.in_use, self.counted = stream, max(seq, streams.highest(stream))
        self.spoke(stream, streams, now)

    def spoke(self, stream: str, streams: Streams, now: float) -> None:
        """The latest news is from this stream."""
        streams.note(stream)
        if self.speaker not in ("", stream) and streams.began_after(self.speaker, stream):
            self._turn(now)
        self.speaker = stream

    def _start_over(self, stream: str, streams: Streams, now: float) -> None:
        self.life, self.counted, self.rewound_at = self.life + 1, 0, now
        self._turn(now)
        streams.start_over(stream)

    def _turn(self, now: float) -> None:
        recent = self.turns if self.turns and now - self.turns[-1] < _TWIN_WINDOW_S else []
        self.turns = [*recent, now][-_TWIN_TURNS:]


class Verdict(enum.Enum):
    OLD = enum.auto()
    AGAIN = enum.auto()  # the present one, sent anew
    NEW = enum.auto()


class Statuses(msgspec.Struct, omit_defaults=True):
    """How far each process has read in a gateway's statuses.

    Every process is sent them all, in order, and one that was away reads old ones when it is back.
    A will has no time or number, so it is known by the status that it follows.
    """

    marks: list[str] = []  # of those that were taken, the present one last
    readers: dict[str, str] = {}  # the mark that each read last

    def judge(self, reader: str, payload: bytes, retained: bool, later: bool) -> Verdict:
        """`later` is whether its time is after the present one's, by a span that can have gone."""
        mark, present = hashlib.blake2b(payload, digest_size=6).hexdigest(), self._present
        level = self._is_level(reader)
        self._read(reader, mark)
        if mark in self.marks:
            if retained or not level or mark != present.removesuffix(_WILL):
                return Verdict.OLD
            self._take(mark)
            return Verdict.AGAIN
        if later or (not retained and (level or reader == SOLE_READER)):
            self._take(mark)
            return Verdict.NEW
        if retained:  # the broker's latest, so what this reader is sent next is news
            self._read(reader, present)
        return Verdict.OLD

    def judge_will(self, reader: str) -> Verdict:
        if reader in self.readers and not self._is_level(reader):
            self._read(reader, self.readers[reader].removesuffix(_WILL) + _WILL)
            return Verdict.OLD
        self._take(self._present.removesuffix(_WILL) + _WILL)
        self._read(reader, self._present)
        return Verdict.NEW

    @property
    def _present(self) -> str:
        return self.marks[-1] if self.marks else ""

    def _is_level(self, reader: str) -> bool:
        return self.readers.get(reader, "") == self._present

    def _take(self, mark: str) -> None:
        if mark != self._present:
            self.marks = [*self.marks, mark][-_MOST_MARKS:]

    def _read(self, reader: str, mark: str) -> None:
        self.readers.pop(reader, None)
        self.readers[reader] = mark
        if len(self.readers) > _MOST_READERS:
            del self.readers[next(iter(self.readers))]
