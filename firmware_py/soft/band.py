"""The variance of an estimate that learns from the lab: as its recent errors show it."""

import math

from firmware_py.core.snapshot import Kept, Snapshot

_MEMORY = 30  # results
_WIDEST_SQUARE = 16.0  # one error counts for no more than 4 sd
_MARGIN = 1.15  # a variance from so few errors is itself in doubt, as in Student's t
_LEAST_RATIO = 1e-6


class Band:
    """The variance that the model claims, times a learned ratio, times a growth with age.

    The growth starts at `growth` an interval and levels off at `widest` times.
    """

    _KEPT = Kept(ratio="ratio", results="_results")

    def __init__(self, growth: float, widest: float) -> None:
        self._growth, self._widest = growth, widest
        self.ratio, self._results = 1.0, 0

    def grown(self, intervals: float) -> float:
        """The factor on the variance when the newest sample is that old."""
        gained = self._growth * intervals
        return 1 + gained / (1 + gained / self._widest)

    def observe(self, error: float, claimed: float, other: float) -> None:
        """`other` is the variance that the error has from other causes, such as the lab's own.

        A result whose error is mostly `other` teaches less.
        """
        own = self.ratio * claimed
        square = min(_MARGIN * error**2 / (own + other), _WIDEST_SQUARE)
        self._results += 1
        gain = math.sqrt(own / (own + other)) / min(self._results + 4, _MEMORY)
        self.ratio = max(self.ratio * (1 + gain * (square - 1)), _LEAST_RATIO)

    def widen(self, factor: float) -> None:
        self.ratio = min(self.ratio * factor, 1 / _LEAST_RATIO)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
