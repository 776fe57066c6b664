"""The variance of an estimate that learns from the lab: an EWMA of its recent squared errors."""

import math

from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.soft.settings import Settings

_LEAST_RATIO = 1e-6
_RESULTS_OF_THE_FIT = 4  # the promise of the fit counts for so many results


def grown(growth: float, widest: float, intervals: float) -> float:
    gained = growth * intervals
    return 1 + gained / (1 + gained / widest)


class Band:
    """The variance that the model claims, times a learned ratio, times a growth with age.

    The growth starts at `growth` an interval and levels off at `widest` times.
    """

    _KEPT = Kept(ratio="ratio", results="_results")

    def __init__(self, growth: float, widest: float, settings: Settings) -> None:
        self._growth, self._widest, self._settings = growth, widest, settings
        self.ratio, self._results = 1.0, 0

    def grown(self, intervals: float) -> float:
        """The factor on the variance when the newest sample is that old."""
        return grown(self._growth, self._widest, intervals)

    def observe(self, error: float, claimed: float, other: float) -> None:
        """`other` is the variance that the error has from other causes, such as the lab's own.

        A result whose error is mostly `other` teaches less.
        """
        settings, own = self._settings, self.ratio * claimed
        square = min(settings.band_margin * error**2 / (own + other), settings.largest_square)
        self._results += 1
        memory = min(self._results + _RESULTS_OF_THE_FIT, settings.band_memory)
        gain = math.sqrt(own / (own + other)) / memory
        self.ratio = max(self.ratio * (1 + gain * (square - 1)), _LEAST_RATIO)

    def widen(self, factor: float) -> None:
        self.ratio = min(self.ratio * factor, 1 / _LEAST_RATIO)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
