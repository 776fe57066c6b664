"""A network's parameters by least squares on its whitened innovations, the plant being healthy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from firmware_py.core.arrays import Floats
from firmware_py.dbn import NetworkFilter

_ABSURD = 1e3  # stands for each innovation of a trial that the network cannot run
_MOST_TRIALS = 30
Build = Callable[[Mapping[str, float]], NetworkFilter]


@dataclass(frozen=True)
class Fitted:
    values: dict[str, float]
    errors: dict[str, float]  # standard errors; inf for what the log does not tell
    converged: bool


def whitened(tracker: NetworkFilter, inputs: Floats, readings: Floats) -> Floats:
    """One for each reading that is there: unit white noise, if the network is right."""
    parts = []
    try:
        with np.errstate(all="ignore"):
            for known, row in zip(inputs, readings, strict=True):
                expected, there = tracker.predict(known), ~np.isnan(row)
                root = np.linalg.cholesky(expected.covariance[np.ix_(there, there)])
                parts.append(np.linalg.solve(root, (row - expected.mean)[there]))
                tracker.update(row, there)
    except (ArithmeticError, np.linalg.LinAlgError):
        return np.full(np.count_nonzero(~np.isnan(readings)), _ABSURD)
    joined: Floats = np.nan_to_num(np.concatenate(parts), nan=_ABSURD)
    return joined.clip(-_ABSURD, _ABSURD)


def fit_network(
    build: Build, start: Mapping[str, float], inputs: Floats, readings: Floats
) -> Fitted:
    """Raises ValueError if the network cannot run as it stands."""
    scale = np.array([abs(each) or 1.0 for each in start.values()])

    def named(scaled: Floats) -> dict[str, float]:
        return dict(zip(start, (scaled * scale).tolist(), strict=True))

    found = least_squares(
        lambda scaled: whitened(build(named(scaled)), inputs, readings),
        np.array(list(start.values())) / scale,
        loss="huber",
        f_scale=3.0,
        diff_step=1e-3,
        xtol=1e-3,
        ftol=1e-5,
        max_nfev=_MOST_TRIALS,
    )
    if (found.fun == _ABSURD).all():
        raise ValueError("the network cannot run on this log from these values")
    information = found.jac.T @ found.jac / max(float(np.mean(found.fun**2)), 1.0)
    errors = np.sqrt(np.abs(np.diag(np.linalg.inv(information + 1e-9 * np.eye(len(start))))))
    return Fitted(named(found.x), named(np.where(errors < 1e3, errors, np.inf)), found.status > 0)
