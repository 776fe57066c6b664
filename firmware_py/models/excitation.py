"""Whether a plant is being moved. One that stands still has nothing to teach a model."""

import math

import numpy as np

from firmware_py.core.arrays import Floats, some
from firmware_py.core.snapshot import Kept, Snapshot

_QUICK, _SLOW = 20, 200  # the memories of two moving averages, in steps
_RATES = np.array([[1 / _QUICK], [1 / _SLOW]])
_MOVING = 0.03  # of an input's usual spread, between those two


def least_movement(spread: Floats, noise: Floats) -> Floats:
    """What counts as a move of each input. `noise` is an sd, as a share of `spread`."""
    return (_MOVING + 4 * noise / math.sqrt(2 * _QUICK)) * spread


class Excitation:
    _KEPT = Kept(means="_means")

    def __init__(self, least: Floats) -> None:
        self._least, self._means = least, np.full((2, len(least)), np.nan)

    def moving(self, inputs: Floats) -> bool:
        """Call it once a step."""
        if math.isnan(self._means[0, 0]):
            self._means[:] = inputs
        self._means += _RATES * (inputs - self._means)
        return some(np.abs(self._means[0] - self._means[1]) > self._least)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
