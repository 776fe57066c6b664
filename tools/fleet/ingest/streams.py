"""Which of a gateway's numbered messages have come, as runs of `seq` for each of its streams."""

import bisect
import itertools

import msgspec

_MOST_STREAMS, _MOST_RUNS = 20, 1000


class Streams:
    """What came before the first number heard is no gap: the monitor may have started later."""

    def __init__(self, stored: bytes | None) -> None:
        self._runs = msgspec.json.decode(stored or b"{}", type=dict[str, list[list[int]]])

    def note(self, stream: str) -> list[list[int]]:
        """Streams are kept in the order in which they were first heard of."""
        runs = self._runs.setdefault(stream, [])
        if len(self._runs) > _MOST_STREAMS:
            del self._runs[next(known for known in self._runs if known != stream)]
        return runs

    def began_after(self, stream: str, other: str) -> bool:
        heard = list(self._runs)
        return other not in heard or stream in heard[heard.index(other) + 1 :]

    def has(self, stream: str, seq: int) -> bool:
        runs = self._runs.get(stream, [])
        after = bisect.bisect(runs, seq, key=lambda run: run[0])
        return bool(after) and seq <= runs[after - 1][1]

    def highest(self, stream: str) -> int:
        return runs[-1][1] if (runs := self._runs.get(stream)) else 0

    def start_over(self, stream: str) -> None:
        """Its numbers will be used again. The gaps that it had stay on record."""
        runs, self._runs[stream] = self._runs.get(stream, []), []
        if len(runs) > 1:
            self.note(f"{stream} (before it started over)")[:] = runs

    def forget_gaps(self) -> None:
        for runs in self._runs.values():
            del runs[:-1]

    def add(self, stream: str, seq: int) -> None:
        runs = self.note(stream)
        after = bisect.bisect(runs, seq, key=lambda run: run[0])
        if after and seq <= runs[after - 1][1] + 1:
            runs[after - 1][1] = max(seq, runs[after - 1][1])
        else:
            runs.insert(after, [seq, seq])
            after += 1
        if after < len(runs) and runs[after][0] == runs[after - 1][1] + 1:
            runs[after - 1][1] = runs.pop(after)[1]
        del runs[:-_MOST_RUNS]

    def gaps(self) -> list[tuple[str, int, int]]:
        """The stream, and the first and last number that is missing."""
        return [
            (stream, before[1] + 1, after[0] - 1)
            for stream, runs in self._runs.items()
            for before, after in itertools.pairwise(runs)
        ]

    def missing(self) -> int:
        return sum(last - first + 1 for _, first, last in self.gaps())

    def encoded(self) -> bytes:
        return msgspec.json.encode(self._runs)
