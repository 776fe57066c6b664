"""Which of a gateway's numbered messages have come, as runs of `seq` for each of its streams."""

import bisect
import itertools

import msgspec

_MOST_STREAMS, _MOST_RUNS = 20, 1000


class Streams:
    """What came before the first number heard is no gap: the monitor may have started later."""

    def __init__(self, stored: bytes | None) -> None:
        self._runs = msgspec.json.decode(stored or b"{}", type=dict[str, list[list[int]]])

    def add(self, stream: str, seq: int) -> None:
        runs = self._runs.setdefault(stream, [])
        after = bisect.bisect(runs, seq, key=lambda run: run[0])
        if after and seq <= runs[after - 1][1] + 1:
            runs[after - 1][1] = max(seq, runs[after - 1][1])
        else:
            runs.insert(after, [seq, seq])
            after += 1
        if after < len(runs) and runs[after][0] == runs[after - 1][1] + 1:
            runs[after - 1][1] = runs.pop(after)[1]
        del runs[:-_MOST_RUNS]
        if len(self._runs) > _MOST_STREAMS:
            del self._runs[next(iter(self._runs))]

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
