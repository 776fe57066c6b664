"""A schedule of linearisations: affine models at points of rest, blended along one state."""

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.models.assumed import Function

_NUDGE = 1e-6


def scheduled(step: Function, states: Floats, inputs: Floats, along: int) -> Function:
    """`step`, linearised at each row of `states` and `inputs`. The state `along` must rise."""
    count, knots = states.shape[1], states[:, along]
    affine = []
    for point in np.hstack([states, inputs]):
        nudges = _NUDGE * np.maximum(np.abs(point), 1.0)
        around = point[:, None] + np.hstack([np.zeros((len(point), 1)), np.diag(nudges)])
        values = np.array(step(around[:count], around[count:]))
        slopes = (values[:, 1:] - values[:, :1]) / nudges
        affine.append(np.column_stack([slopes, values[:, 0] - slopes @ point]))
    table, numbers = np.array(affine), np.arange(len(knots), dtype=float)
    rises = np.diff(table, axis=0, append=table[-1:])

    def blended(x: Floats, u: Floats) -> Floats:
        place = np.interp(x[along].T, knots, numbers)
        below = np.nan_to_num(place).astype(int) if np.isnan(place.sum()) else place.astype(int)
        matrix = table[below] + (place - below)[..., None, None] * rises[below]
        point = np.concatenate((x, u, np.ones_like(x[:1]))).T
        stepped: Floats = (matrix @ point[..., None])[..., 0].T
        return stepped

    return blended
