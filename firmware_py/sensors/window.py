"""A sensor's latest innovations, and a quick way to know that the sequential tests cannot trip.

A test trips when a sum over the newest n innovations passes a limit that bends with n. Under that
limit lies a straight line, and the most by which any such sum exceeds a line is Page's cumulative
sum, which costs one addition a step. The tests themselves are needed only when it is high.
"""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats


class Line(NamedTuple):
    start: float
    slope: float


def line_under(limits: Floats) -> Line:
    """Under the limits for 1, 2, ... innovations, of which the first may be infinite."""
    counts = np.flatnonzero(np.isfinite(limits)) + 1
    finite = limits[counts - 1]
    slope = np.ptp(finite) / np.ptp(counts) if len(counts) > 1 else finite[0] / 4  # any would do
    start = (finite - slope * counts).min() - 1e-9  # so that rounding hides no trip
    return Line(float(start), float(slope))


class Window:
    """`values` is newest first, scaled to unit variance and padded with zeros."""

    def __init__(self, length: int, of_sums: Line, of_squares: Line) -> None:
        self._of_sums, self._of_squares = of_sums, of_squares
        self.values = deque([0.0] * length, maxlen=length)
        self._up = self._down = self._squares = 0.0

    def add(self, z: float) -> bool:
        """Returns whether a test could trip now."""
        self.values.appendleft(z)
        (most_sum, sum_slope), (most_squares, squares_slope) = self._of_sums, self._of_squares
        self._up = up = (self._up if self._up > 0 else 0.0) + z - sum_slope
        self._down = down = (self._down if self._down > 0 else 0.0) - z - sum_slope
        self._squares = (self._squares if self._squares > 0 else 0.0) + z * z - squares_slope
        return up > most_sum or down > most_sum or self._squares > most_squares

    def refill(self, values: Iterable[float] = ()) -> None:
        """With these alone, newest first."""
        self.values.extend([0.0] * len(self.values))
        self._up = self._down = self._squares = 0.0
        for z in reversed(list(values)):
            self.add(z)
