"""The noise of a log's signals, for the joint filter. Too small a figure biases all it learns."""

import math

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.models.excitation import least_movement
from firmware_py.models.joint import InputNoise
from tools.fit.moments import changes, mean_square

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_WALK_STEPS = 10  # over which an input's own movement stands out of its noise


def clear_noise_sd(columns: Floats) -> Floats:
    """Of each column's white noise, or 0 where that does not clearly show.

    Second differences over r steps have the variance 6 noise + 2 r walk. Medians measure them, as
    the corners of ramps would otherwise pass for walk.
    """
    found = []
    for column in columns.T:
        values = column[~np.isnan(column)]
        near, far = (
            np.nanmedian(changes(changes(values, r), r) ** 2) / _MEDIAN_SQUARE for r in (1, 2)
        )
        variance = (2 * near - far) / 6
        found.append(variance if variance * math.sqrt(len(values)) > 3 * far else 0.0)
    return np.sqrt(found)


def input_noise(inputs: Floats) -> InputNoise:
    """From the inputs alone. One whose noise does not clearly show is taken as exact."""
    sd, spread = clear_noise_sd(inputs), inputs.std(axis=0) + 1e-300
    moves = np.array([mean_square(changes(column, _WALK_STEPS)) for column in inputs.T])
    walk = np.maximum(moves - 2 * sd**2, 0.01 * sd**2) / _WALK_STEPS
    return InputNoise(sd, np.sqrt(walk), least_movement(spread, sd / spread))
