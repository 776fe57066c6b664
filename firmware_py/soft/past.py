"""The steps at which a lab sample that is still to come may have been drawn."""

import math

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot

_MOST_CELLS = 2**18  # 2 MiB
_FEWEST_ROWS = 256
_SLACK_STEPS = 3  # rows may be uneven; farther from any step, the plant was stopped or unseen


class Past:
    """A ring that reaches `steps` back. If that would be large, it keeps one step in several."""

    _KEPT = Kept(rows="_rows", clocks="_clocks", newest="_newest", bucket="_bucket")

    def __init__(self, steps: int, width: int) -> None:
        self._stride = max(1, math.ceil(steps / max(_MOST_CELLS // width, _FEWEST_ROWS)))
        self._rows = np.zeros((steps // self._stride + 2, width))
        self._clocks = np.full(len(self._rows), math.inf)
        self._newest, self._bucket = 0, -1

    def row_for(self, clock: int) -> Floats:
        """For the caller to fill."""
        if (bucket := clock // self._stride) != self._bucket:
            self._bucket, self._newest = bucket, (self._newest + 1) % len(self._rows)
        self._clocks[self._newest] = clock
        row: Floats = self._rows[self._newest]
        return row

    def at(self, clock: float) -> Floats | None:
        """The row nearest that moment; None if it is gone, or if no step was taken near it."""
        distance = np.abs(self._clocks - clock)
        nearest = distance.argmin()
        before_all = clock < self._clocks.min() - self._stride + 0.5
        if before_all or not distance[nearest] <= max(self._stride, _SLACK_STEPS):
            return None
        row: Floats = self._rows[nearest]
        return row

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
