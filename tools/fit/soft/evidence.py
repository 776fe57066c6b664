"""How much of the lab's variance each part of a model explains, by the marginal likelihood.

With its weights integrated out, a model is a covariance between the results: a sum of known
matrices, each times a variance that is to be found. There is one for each group of terms, one for
the offset's drift, one for each transient, and the noise. The bumps add one whose shape depends on
how sharp they are along each term. Lab values here are in sd from their mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from firmware_py.core.arrays import Floats
from firmware_py.soft.candidates import TRANSIENT_INTERVALS, TRANSIENTS

MEAN_VARIANCE = 10.0  # of the offset before any result
_LOG_VARIANCE = (np.log(0.03), 4.0)  # the prior of each: a mean and an sd
_LOG_SHARPNESS_SD = 1.6
_BOUNDS = (-16.0, 6.0)
_ITERATIONS = 25
_STILL = 1e-4  # of a term's variance: one that hardly moves must not be given a huge weight


@dataclass(frozen=True)
class Evidence:
    noise: float
    transients: Floats
    offset_drift: float  # in an interval
    weights: Floats  # the variance of each term's weight
    bumps: float  # the variance of their sum
    sharpness: Floats
    precision: Floats  # the inverse of the whole covariance
    pulls: Floats  # that, times the results

    @property
    def scatter(self) -> float:
        """The variance that one result does not share with the next."""
        return self.noise + float(self.transients[0])

    def unexplained(self, intervals: Floats) -> Floats:
        """The covariance of what the features leave, between samples drawn at those times."""
        variances = [self.noise, *self.transients, self.offset_drift * _span(intervals)]
        covariance: Floats = np.tensordot(variances, _time_parts(intervals), 1) + MEAN_VARIANCE
        return covariance


def _span(intervals: Floats) -> float:
    return max(float(np.ptp(intervals)), 1.0)


def _time_parts(intervals: Floats) -> list[Floats]:
    since = intervals - intervals.min()
    apart = np.abs(since[:, None] - since)
    fading = [np.exp(-np.minimum(apart / each, 40)) for each in TRANSIENT_INTERVALS]
    return [np.eye(len(since)), *fading, np.minimum.outer(since, since) / _span(intervals)]


def bell(points: Floats, centres: Floats) -> Floats:
    """(points, centres): the height at each point of a bump of width 1 about each centre."""
    squares = (points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1) - 2 * points @ centres.T
    heights: Floats = np.exp(-0.5 * np.clip(squares, 0.0, 80.0))
    return heights


def weigh(
    lab: Floats,
    intervals: Floats,
    terms: Floats,
    groups: Floats,
    under_bumps: Floats | None = None,
) -> Evidence:
    """`groups` (groups, terms) gives each term's share of each group's variance.

    `under_bumps` (results, some terms) is scaled to the sharpness that is expected.
    """
    shares = groups / (groups @ (terms.var(axis=0) + _STILL) + 1e-300)[:, None]
    times = np.array(_time_parts(intervals)).reshape(2 + TRANSIENTS, -1)
    curved = np.zeros((len(lab), 0)) if under_bumps is None else under_bumps
    ends = np.cumsum([len(times), len(groups), 1])
    centre = np.concatenate([np.full(ends[-1], _LOG_VARIANCE[0]), np.zeros(curved.shape[1])])
    spread = np.where(np.arange(len(centre)) < ends[-1], _LOG_VARIANCE[1], _LOG_SHARPNESS_SD)

    def inverted(logs: Floats) -> tuple[Floats, float, Floats | None]:
        of_time, of_groups, of_bumps, sharpness = np.split(np.exp(logs), ends)
        covariance = (of_time @ times).reshape(len(lab), -1) + MEAN_VARIANCE
        covariance += terms * (of_groups @ shares) @ terms.T
        bumps = of_bumps * bell(curved * sharpness, curved * sharpness) if curved.size else None
        root = lapack.dpotrf(covariance if bumps is None else covariance + bumps, lower=True)[0]
        lower = lapack.dpotri(root, lower=True)[0]
        return lower + np.tril(lower, -1).T, float(np.log(root.diagonal()).sum()), bumps

    def cost(logs: Floats) -> tuple[float, Floats]:
        precision, half_log_determinant, bumps = inverted(logs)
        pulls = precision @ lab
        slope = 0.5 * (precision - np.outer(pulls, pulls))  # of the cost by the covariance
        by_term = (slope @ terms * terms).sum(axis=0)
        gradient = np.zeros(len(logs))
        gradient[: ends[1]] = [*times @ slope.ravel(), *shares @ by_term] * np.exp(logs[: ends[1]])
        if bumps is not None:
            bumps *= slope
            by_sharpness = (bumps @ curved * curved).sum(axis=0) - bumps.sum(axis=0) @ curved**2
            gradient[ends[1] :] = [bumps.sum(), *2 * by_sharpness * np.exp(2 * logs[ends[2] :])]
        off = (logs - centre) / spread
        return 0.5 * (lab @ pulls + off @ off) + half_log_determinant, gradient + off / spread

    options = {"maxiter": _ITERATIONS, "maxfun": _ITERATIONS + 5, "ftol": 1e-4}
    bounds = [_BOUNDS] * len(centre)
    logs = minimize(cost, centre, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    of_time, of_groups, of_bumps, sharpness = np.split(np.exp(logs), ends)
    precision = inverted(logs)[0]
    return Evidence(
        noise=float(of_time[0]),
        transients=of_time[1:-1],
        offset_drift=float(of_time[-1]) / _span(intervals),
        weights=of_groups @ shares,
        bumps=float(of_bumps[0]) if curved.size else 0.0,
        sharpness=sharpness,
        precision=precision,
        pulls=precision @ lab,
    )
