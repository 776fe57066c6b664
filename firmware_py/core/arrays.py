"""The kinds of array that the estimators pass around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def some(values: NDArray[np.generic]) -> bool:
    """As `values.any()`, at a third of its cost on the short arrays of a step."""
    return bool(np.count_nonzero(values))


def running_sums(values: Floats) -> Floats:
    """Along the last axis. Each call of `cumsum` leaves a string in Python's cache of names."""
    return np.add.accumulate(values, axis=-1)
