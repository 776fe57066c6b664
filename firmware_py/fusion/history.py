"""The bounded past that a late sample rewinds through (section 3.4.4).

Every step leaves one row with all that is needed to take it again. The belief, whose covariance is
far larger than a row, is kept only once in about sqrt(rows) steps.
"""

import math
from collections.abc import Iterator

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import Gaussian
from firmware_py.core.snapshot import Kept, Snapshot


class History:
    """Rows are numbered from 0 for ever, and stored in a ring."""

    _KEPT = Kept(
        rows="_rows", clock="_clock", means="_means", covariances="_covariances", count="_count"
    )

    def __init__(self, steps: int, width: int, states: int) -> None:
        self._stride = max(1, math.isqrt(steps))
        marks = steps // self._stride + 2
        self._rows = np.zeros((marks * self._stride, width))
        self._clock = np.zeros(len(self._rows), dtype=np.int64)  # the step at which each row ends
        self._means = np.zeros((marks, states))  # as they were before the row that they mark
        self._covariances = np.zeros((marks, states, states))
        self._count = 0

    def begin(self, belief: Gaussian, steps: int) -> Floats:
        """Start a row that lies `steps` on from `belief`, and return it zeroed."""
        place = self._count % len(self._rows)
        self._clock[place] = self._clock.item(place - 1) + steps
        self._mark(self._count, belief)
        self._count += 1
        row: Floats = self._rows[place]
        row.fill(0.0)
        return row

    @property
    def latest(self) -> Floats:
        return self.row(self._count - 1)

    def row(self, number: int) -> Floats:
        row: Floats = self._rows[number % len(self._rows)]
        return row

    def nearest(self, age_steps: float) -> tuple[int, float] | None:
        """The number of the row nearest that moment and the steps between; None if it is gone."""
        newest_mark = (self._count - 1) // self._stride
        oldest = max(0, newest_mark - len(self._means) + 1) * self._stride
        clock = self._clock[np.arange(oldest, self._count) % len(self._rows)]
        if not len(clock) or clock[-1] - age_steps < clock[0] - 0.5:
            return None
        distance = np.abs(clock - (clock[-1] - age_steps))
        return oldest + int(distance.argmin()), float(distance.min())

    def rewind(self, belief: Gaussian, number: int, *, to_present: bool) -> Iterator[Floats]:
        """Set `belief` back to before row `number`, and yield the rows for the caller to take.

        They end with that row, or go on to the present and renew the kept beliefs on the way.
        """
        mark = number // self._stride
        belief.mean = self._means[mark % len(self._means)].copy()
        belief.covariance = self._covariances[mark % len(self._means)].copy()
        for each in range(mark * self._stride, self._count if to_present else number + 1):
            if to_present:
                self._mark(each, belief)
            yield self.row(each)

    def _mark(self, number: int, belief: Gaussian) -> None:
        mark, within = divmod(number, self._stride)
        if not within:
            self._means[mark % len(self._means)] = belief.mean
            self._covariances[mark % len(self._means)] = belief.covariance

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
