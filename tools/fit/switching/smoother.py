"""The Rauch-Tung-Striebel smoother over a whole log at once, for a system that may vary in time.

It is exact, and follows Särkkä and García-Fernández's parallel form: each step is a Gaussian for
the state given the one before and this step's readings, with what those readings say of the one
before. Missing readings are NaN, and the sensors' noises are independent.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import Gaussian, inverse, log_density, symmetric
from firmware_py.core.gaussian import transposed as t
from tools.fit.switching.scan import Parts, running


@dataclass(frozen=True)
class Smoothed:
    """Index 0 is the state before the first step."""

    means: Floats  # (steps + 1, n)
    covariances: Floats  # (steps + 1, n, n)
    lagged: Floats  # (steps, n, n): the covariance of each state with the one before
    log_likelihood: float


def smooth(
    start: Gaussian,
    transitions: Floats,
    drives: Floats,
    noises: Floats,
    observation: Floats,
    variances: Floats,
    readings: Floats,
) -> Smoothed:
    """`transitions`, `drives`, `noises` and `readings` have an entry for each step."""
    seen = ~np.isnan(readings)
    # A missing reading becomes a reading of nothing, which leaves the state as it is.
    sensors = observation * seen[..., None]
    noise = np.where(seen, variances, 1.0)[..., None] * np.eye(len(variances))
    readings = np.nan_to_num(readings)

    step = Gaussian(drives, noises)
    expected, spread = step.project(sensors, noise)
    weighted = t(sensors @ transitions) @ inverse(spread)
    carried = transitions - noises @ t(sensors) @ t(weighted)
    evidence = weighted @ (readings - expected)[..., None], weighted @ sensors @ transitions
    step.update(sensors, noise, readings)
    nothing = np.zeros_like(start.covariance)
    first = (nothing, start.mean[:, None], start.covariance, nothing[:, :1], nothing)
    parts = (carried, step.mean[..., None], step.covariance, *evidence)
    joined = tuple(np.concatenate([a[None], b]) for a, b in zip(first, parts, strict=True))
    _, means, covariances, _, _ = running(joined, _forward)

    ahead = Gaussian(means[:-1, :, 0], covariances[:-1])
    ahead.predict(transitions, noises, drives)
    expected, spread = ahead.project(sensors, noise)
    likelihood = log_density(readings - expected, spread).sum() - seen.sum() * np.log(2 * np.pi) / 2

    crossed = transitions @ covariances[:-1]
    gains = t(inverse(ahead.covariance) @ crossed)
    means[:-1] -= gains @ ahead.mean[..., None]
    covariances[:-1] -= gains @ crossed
    backwards = tuple(
        array[::-1].copy() for array in (np.concatenate([gains, nothing[None]]), means, covariances)
    )
    _, means, covariances = (array[::-1] for array in running(backwards, _backward))
    covariances = symmetric(covariances)
    return Smoothed(means[..., 0], covariances, covariances[1:] @ t(gains), float(likelihood))


def _forward(earlier: Parts, later: Parts) -> Parts:
    (a1, b1, c1, e1, j1), (a2, b2, c2, e2, j2) = earlier, later
    shrink = np.linalg.inv(np.eye(a1.shape[-1]) + c1 @ j2)
    onward, back = a2 @ shrink, t(shrink @ a1)
    return (
        onward @ a1,
        onward @ (b1 + c1 @ e2) + b2,
        onward @ c1 @ t(a2) + c2,
        back @ (e2 - j2 @ b1) + e1,
        back @ j2 @ a1 + j1,
    )


def _backward(later: Parts, earlier: Parts) -> Parts:
    (gain1, mean1, spread1), (gain2, mean2, spread2) = later, earlier
    return gain2 @ gain1, gain2 @ mean1 + mean2, gain2 @ spread1 @ t(gain2) + spread2
