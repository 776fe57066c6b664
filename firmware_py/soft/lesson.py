"""What every kind of candidate is taught by a lab result, and the time that they share.

Time is counted in intervals, the usual time between two lab samples. A transient is an upset that
the features do not show. It fades with its time constant, and ends with its batch. If the plant
has batches, the slowest does not fade at all: it is the batch's own offset.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats

TRANSIENT_INTERVALS = np.array([0.5, 3.0, 20.0])  # part of the model file's meaning
TRANSIENTS = len(TRANSIENT_INTERVALS)
ENDED = [0.0] * TRANSIENTS  # what is left of them in another batch
_RATES = (-1 / TRANSIENT_INTERVALS).tolist()


class Lesson(NamedTuple):
    """One result. `blur`, `blindness` and `jump` are multiples of its expected variance."""

    value: float
    logarithm: float  # of the value, kept above a floor
    ahead: float  # intervals from the newest sample so far to this one; negative if it is older
    batch: float  # the number of the batch from which it was drawn; 0 if the plant has none
    new_batch: bool  # whether that is another than the batch of the newest sample so far
    blur: float  # is added to its variance, as it is far off
    blindness: float  # likewise for candidates that use the inputs, as some were guessed
    jump: float  # is added to the variance of the estimate, as the plant has changed


def fades(intervals: float, batched: bool = False) -> list[float]:
    """What is left of each transient, within one batch."""
    quick, middling, slow = _RATES
    slowest = 1.0 if batched else math.exp(slow * intervals)
    return [math.exp(quick * intervals), math.exp(middling * intervals), slowest]


def fading(intervals: Floats, batched: bool) -> Floats:
    """As `fades`, with a first axis of transients before those of `intervals`."""
    left: Floats = np.exp(np.maximum(np.multiply.outer(_RATES, intervals), -40.0))
    if batched:
        left[-1] = 1.0
    return left
