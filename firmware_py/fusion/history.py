"""The bounded past that a late sample rewinds through (Pottmann and others, section 3.4.4).

Every step leaves one row with all that is needed to take it again. The belief, whose covariance is
far larger than a row, is kept only once in about sqrt(rows) steps.
"""

import math

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import Gaussian
from firmware_py.core.snapshot import Kept, Snapshot


class History:
    """Rows are numbered from 0 for ever, and stored in a ring."""

    _KEPT = Kept(
        rows="_rows", clock="_clock", means="_means", covariances="_covariances", count="count"
    )

    def __init__(self, steps: int, width: int, states: int) -> None:
        self._stride = max(1, math.isqrt(steps))
        marks = steps // self._stride + 2
        self._rows = np.zeros((marks * self._stride, width))
        self._clock = np.zeros(len(self._rows), dtype=np.int64)  # the step at which each row ends
        self._means = np.zeros((marks, states))  # as they were before the row that they mark
        self._covariances = np.zeros((marks, states, states))
        self.count = 0

    def begin(self, belief: Gaussian, steps: int) -> Floats:
        """Start a row that lies `steps` on from `belief`, and return it zeroed."""
        place = self.count % len(self._rows)
        self._clock[place] = self._clock.item(place - 1) + steps
        self.mark(self.count, belief)
        self.count += 1
        row: Floats = self._rows[place]
        row.fill(0.0)
        return row

    @property
    def latest(self) -> Floats:
        return self.row(self.count - 1)

    def row(self, number: int) -> Floats:
        row: Floats = self._rows[number % len(self._rows)]
        return row

    @property
    def oldest(self) -> int:
        """The first row that a kept belief comes before."""
        newest_mark = (self.count - 1) // self._stride
        return max(0, newest_mark - len(self._means) + 1) * self._stride

    @property
    def next_overwritten(self) -> int:
        """The row that the next `begin` takes the place of; negative while there is room."""
        return self.count - len(self._rows)

    def nearest(self, age_steps: float) -> tuple[int, float] | None:
        """The number of the row nearest that moment and the steps between; None if it is gone."""
        oldest = self.oldest
        clock = self._clock[np.arange(oldest, self.count) % len(self._rows)]
        if not len(clock) or clock[-1] - age_steps < clock[0] - 0.5:
            return None
        distance = np.abs(clock - (clock[-1] - age_steps))
        return oldest + int(distance.argmin()), float(distance.min())

    def mark_before(self, number: int) -> int:
        """The latest row up to this one that a kept belief comes before."""
        return number - number % self._stride

    def marked(self, number: int) -> Gaussian:
        """A copy of the belief that was kept before that row."""
        place = number // self._stride % len(self._means)
        return Gaussian(self._means[place].copy(), self._covariances[place].copy())

    def mark(self, number: int, belief: Gaussian) -> None:
        """Keep the belief from before that row, if it is one of those that are kept."""
        mark, within = divmod(number, self._stride)
        if not within:
            self._means[mark % len(self._means)] = belief.mean
            self._covariances[mark % len(self._means)] = belief.covariance

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
