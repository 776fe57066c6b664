"""The plainest regression that a model must beat."""

from collections.abc import Callable

import numpy as np

from firmware_py.core.arrays import Floats

_RIDGES = np.geomspace(1e-6, 1e2, 17)  # a row, on regressors of unit variance
_FEWEST_ROWS = 3


def ridge_regression(regressors: Floats, target: Floats) -> Callable[[Floats], Floats]:
    """Ridge regression with a constant, its penalty chosen by generalised cross-validation.

    It takes (rows, regressors), and a missing regressor stands at its mean. With too few rows it
    gives NaN.
    """
    usable = ~np.isnan(target) & ~np.isnan(regressors).all(axis=1)
    regressors, target = regressors[usable], target[usable]
    if (count := len(target)) < _FEWEST_ROWS:
        return lambda rows: np.full(len(rows), np.nan)
    centre = np.nansum(regressors, axis=0) / np.maximum((~np.isnan(regressors)).sum(axis=0), 1)
    centred = np.nan_to_num(regressors - centre)
    scale = centred.std(axis=0)
    scale = np.where(scale > 1e-9 * np.abs(centre), scale, np.inf)
    left, sizes, right = np.linalg.svd(centred / scale, full_matrices=False)
    level = float(target.mean())
    along = left.T @ (target - level)
    beyond = max(float(((target - level) ** 2).sum() - along @ along), 0.0)
    shrunk = sizes**2 / (sizes**2 + count * _RIDGES[:, None])
    misfit = beyond + (((1 - shrunk) * along) ** 2).sum(axis=1)
    freedom = np.maximum(count - 1 - shrunk.sum(axis=1), 1e-9)
    ridge = _RIDGES[(misfit / freedom**2).argmin()]
    weights = right.T @ (sizes / (sizes**2 + count * ridge) * along) / scale
    return lambda rows: level + np.nan_to_num(rows - centre) @ weights
