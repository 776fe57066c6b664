"""How much each candidate counts, from the errors that it made before it saw each result.

A weight falls exponentially with the candidate's recent squared errors. There are two sets, which
count equally: one with a long memory, which finds the best model, and one with a short memory,
which finds the best for the plant as it is this week. A quiet week shows no difference between
candidates, so those that are far behind in the long memory carry a handicap in the short.
"""

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot

_KEPT_A_RESULT = np.array([[0.99], [0.85]])
_RATE = 0.25  # half of what Bayes's rule has, as the errors of neighbouring results hang together
_WORST = 25.0  # a candidate that is over 5 sd worse than the best is no more wrong than that
_HANDICAP = 3.0


def blank_record(candidates: int) -> Floats:
    return np.zeros((len(_KEPT_A_RESULT), candidates))


class Blend:
    """`record` is each candidate's discounted loss, in each memory."""

    _KEPT = Kept(record="record")

    def __init__(self, prior: Floats, record: Floats) -> None:
        self._prior, self.record = prior, record.copy()
        self._weigh()

    def observe(self, errors: Floats, variance: float) -> None:
        losses = errors**2 / variance
        self.record = _KEPT_A_RESULT * self.record + _RATE * np.minimum(
            losses - losses.min(), _WORST
        )
        self._weigh()

    def _weigh(self) -> None:
        behind = self.record - self.record.min(axis=1, keepdims=True)
        behind[1] += np.minimum(behind[0], _HANDICAP)
        weights = self._prior * np.exp(-behind)
        self.weights: Floats = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._weigh()
