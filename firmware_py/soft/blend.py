"""How much each candidate counts, from the errors that it made before it saw each result."""

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot


class Blend:
    _KEPT = Kept(weights="weights", record="record")

    def __init__(self, prior: Floats, record: Floats) -> None:
        self._prior = prior
        self.record = record.copy()
        self._weigh()

    @staticmethod
    def blank(count: int) -> Floats:
        return np.zeros(count)

    @staticmethod
    def check(prior: Floats, record: Floats, count: int) -> None:
        pass

    def observe(self, errors: Floats, variance: float) -> None:
        loss = np.minimum(errors**2 / variance, 25)
        self.record = 0.99 * self.record + 0.25 * loss
        self._weigh()

    def _weigh(self) -> None:
        weights = self._prior * np.exp(self.record.min() - self.record)
        self.weights = weights / weights.sum()

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
