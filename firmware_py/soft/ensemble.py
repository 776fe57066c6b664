"""The exponentially weighted ensemble: how much each candidate counts.

A weight falls exponentially with the squared errors that the candidate made before it saw each
result. There are two sets of weights, which count equally: one with a long memory and one with a
short memory.
"""

from collections.abc import Iterable
from operator import mul

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.soft.settings import DEFAULTS, Settings


def no_losses(candidates: int) -> Floats:
    return np.zeros((2, candidates))


class Ensemble:
    """`losses` (2, candidates) are discounted, by the long memory and by the short."""

    _KEPT = Kept(record="losses")

    def __init__(self, prior: Floats, losses: Floats, settings: Settings = DEFAULTS) -> None:
        self._prior, self.losses, self._settings = prior, losses.copy(), settings
        self._discounts = np.array([[settings.long_memory], [settings.short_memory]])
        self._set_weights()

    def observe(self, errors: Floats, variance: float) -> None:
        losses = errors**2 / variance
        regrets = np.minimum(losses - losses.min(), self._settings.largest_loss)
        self.losses = self._discounts * self.losses + self._settings.learning_rate * regrets
        self._set_weights()

    def _set_weights(self) -> None:
        behind = self.losses - self.losses.min(axis=1, keepdims=True)
        behind[1] += np.minimum(behind[0], self._settings.handicap)
        weights = self._prior * np.exp(-behind)
        self.weights: Floats = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
        self._listed: list[float] = self.weights.tolist()

    def mean(self, values: Iterable[float]) -> float:
        """Of a value for each candidate. They are too few for arrays to be quicker."""
        return sum(map(mul, self._listed, values), 0.0)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._set_weights()
