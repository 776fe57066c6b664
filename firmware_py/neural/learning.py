"""What makes it safe to leave the filter learning.

Output errors say little about hidden states, so learning is kept on a short lead. A step and the
total drift are bounded. A frozen twin runs beside the learner, and if the learner predicts worse,
or its estimate parts from the twin's by more than the error that training measured, it goes back
to the commissioned weights and rests. A sensor is found out some time after it fails, so its
failure also undoes the latest learning.
"""

import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.models.excitation import Excitation, least_movement
from firmware_py.neural.design import Design

_COPY_EVERY, _COMPARED_OVER, _REST = 300, 500, 5000  # steps
_WORSE = 1.1  # times the frozen filter's squared innovations


@dataclass(frozen=True, slots=True)
class LearningLimits:
    """Weights are of order 1. A step and the drift are Euclidean lengths."""

    rate: float = 1e-6
    largest_step: float = 1e-3
    largest_drift: float = 0.5
    largest_departure: float = 0.5  # from the frozen estimate, as an RMS in published sd


class Learning:
    """`weights` has two rows, the learner's and the commissioned. It is changed only in place."""

    _KEPT = Kept(
        copies="_copies",
        since_copy="_since_copy",
        resting="_resting",
        scores="_scores",
        lessons="lessons",
    )

    def __init__(self, design: Design, limits: LearningLimits) -> None:
        self.weights, self._limits = np.array([design.weights] * 2), limits
        self._copies = self.weights.copy()  # the newer, then the older
        self._since_copy = self._resting = self.lessons = 0
        self._scores = np.array([1.0, 1.0, 0.0])  # the two filters' errors, and the departure
        self._excitation = Excitation(least_movement(design.input_frame[1], design.input_noise))

    @property
    def drift(self) -> float:
        moved = self.weights[0] - self.weights[1]
        return math.sqrt(moved.dot(moved))

    def wanted(self, inputs: Floats) -> bool:
        """Once a step: whether the plant has anything to teach."""
        self._resting = max(self._resting - 1, 0)
        return self._excitation.moving(inputs) and not self._resting and self._limits.rate > 0

    def learn(self, gradient: Floats) -> None:
        limits, (own, commissioned) = self._limits, self.weights
        if not 0 < (length := math.sqrt(gradient.dot(gradient))) < math.inf:
            return
        own -= gradient * min(limits.rate, limits.largest_step / length)
        if (drift := self.drift) > limits.largest_drift:
            own[:] = commissioned + (own - commissioned) * (limits.largest_drift / drift)
        self.lessons += 1
        self._since_copy += 1
        if self._since_copy >= _COPY_EVERY:
            self._copies, self._since_copy = np.array([own, self._copies[0]]), 0

    def unlearn(self) -> None:
        """Forget at least the last 300 lessons."""
        self.weights[0] = self._copies[0] = self._copies[1]
        self._since_copy = 0

    def compare(self, own: float, frozen: float, departure: float) -> str | None:
        """Take in a step's squared errors. Returns why it rolled back, if it did."""
        pairs = zip((own, frozen, departure), self._scores.tolist(), strict=True)
        self._scores[:] = own, frozen, departure = [a + (b - a) / _COMPARED_OVER for b, a in pairs]
        if own <= _WORSE * frozen and departure <= self._limits.largest_departure**2:
            return None
        self.weights[0] = self._copies[:] = self.weights[1]
        self._scores[:], self._resting = (frozen, frozen, 0.0), _REST
        if own > _WORSE * frozen:
            return "it predicted the readings worse than the commissioned filter"
        return "its estimate had parted from the commissioned filter's"

    def snapshot(self) -> Snapshot:
        own = {**self._KEPT.take(self), **self._excitation.snapshot()}
        return {**own, "weights": self.weights[0].copy()}

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._excitation.restore(snapshot)
        self.weights[0] = snapshot["weights"]
