"""A ring buffer of the steps at which a lab sample that is still to come may have been drawn."""

import math
from collections.abc import Iterator

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot

_MOST_CELLS = 2**18  # 2 MiB
_FEWEST_ROWS = 256
_SLACK_STEPS = 3  # rows may be uneven; farther from any step, the plant was stopped or unseen


class RingBuffer:
    """It reaches `steps` back. If that would be large, it keeps one step in several.

    A row has `width` columns and then `extra` more. Checkpoints store the two apart, and only the
    first set the stride, because those of release 0.2 have no others.
    """

    _KEPT = Kept(
        rows="_main", extras="_extras", clocks="clocks", newest="_newest", bucket="_bucket"
    )

    def __init__(self, steps: int, width: int, extra: int) -> None:
        self._stride = max(1, math.ceil(steps / max(_MOST_CELLS // width, _FEWEST_ROWS)))
        self.clocks = np.full(steps // self._stride + 2, math.inf)
        self._main = np.zeros((len(self.clocks), width))
        self._extras = np.zeros((len(self.clocks), extra))
        self._newest, self._bucket = 0, -1
        self._join()

    def _join(self) -> None:
        self.rows = np.hstack([self._main, self._extras])
        self._main, self._extras = np.hsplit(self.rows, [self._main.shape[1]])

    def row_for(self, clock: int) -> Floats:
        """For the caller to fill."""
        if (bucket := clock // self._stride) != self._bucket:
            self._bucket, self._newest = bucket, (self._newest + 1) % len(self.rows)
        self.clocks[self._newest] = clock
        row: Floats = self.rows[self._newest]
        return row

    def at(self, clock: float) -> Floats | None:
        """The row nearest that moment; None if it is gone, or if no step was taken near it."""
        distance = np.abs(self.clocks - clock)
        nearest = distance.argmin()
        before_all = clock < self.clocks.min() - self._stride + 0.5
        if before_all or not distance[nearest] <= max(self._stride, _SLACK_STEPS):
            return None
        row: Floats = self.rows[nearest]
        return row

    def nearest(self, clock: float) -> float:
        """The clock of the row nearest that moment."""
        return float(self.clocks[np.abs(self.clocks - clock).argmin()])

    def rows_between(self, after: float, until: float) -> Iterator[tuple[Floats, float]]:
        for i in np.flatnonzero((self.clocks > after) & (self.clocks <= until)).tolist():
            yield self.rows[i], self.clocks.item(i)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._join()
