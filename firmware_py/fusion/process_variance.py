"""The process variance as the estimate shows it, online (Pottmann and others, section 4.1.1).

Eq. 51 takes the estimate's movement over r steps. Here that is the sum of r corrections by the
readings: the same for a random walk, and for a model with dynamics it leaves out what the model
foresaw. A rewind moves the estimate too, but says nothing about the process.
"""

import numpy as np

from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.fusion.settings import FusionSettings


class ProcessVariance:
    """`nominal` is the variance of a correction when the model is right: P, for a random walk."""

    _KEPT = Kept(scale="scale", path="_path")

    def __init__(self, nominal: float, settings: FusionSettings) -> None:
        self._span, self._steady_up_to = settings.variance_span, settings.steady_up_to
        self._divisor = nominal * (settings.variance_window - self._span) * self._span
        self._path = np.zeros(settings.variance_window)  # newest first, relative to the newest
        self.scale = 1.0  # never under 1, so that a quiet spell leaves the filter alert (eq. 53)

    @property
    def steady(self) -> bool:
        return self.scale < self._steady_up_to

    def observe(self, correction: float) -> None:
        self._path[1:] = self._path[:-1] - correction
        moves = self._path[: -self._span] - self._path[self._span :]
        self.scale = max(1.0, float(moves.dot(moves)) / self._divisor)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
