"""The marginal-likelihood fit: how much of the lab's variance each part of a model explains.

With its weights integrated out, a model is a Gaussian process: a covariance between the results
that is a sum of known matrices, each times a variance that is to be found. There is one for each
group of terms, one for the offset's drift, one for each transient, and the noise. A nonlinear
kernel adds one whose shape depends on its length scale along each term (automatic relevance
determination). Lab values here are in sd from their mean.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from firmware_py.core.arrays import Floats
from firmware_py.soft.lesson import fades, fading
from tools.fit.soft.settings import FitSettings
from tools.fit.soft.training import TrainingSet

MEAN_VARIANCE = 10.0  # of the offset before any result
_BOUNDS = (-16.0, 6.0)  # of each logarithm, so that the covariance keeps an inverse
_ITERATIONS = 25
_STILL = 1e-4  # of a term's variance: one that hardly moves must not be given a huge weight


@dataclass(frozen=True)
class Hyperparameters:
    noise: float
    transients: Floats
    offset_drift: float  # in an interval
    weights: Floats  # the variance of each term's weight
    curvature: float  # the variance of the kernel's part
    inverse_lengths: Floats
    precision: Floats  # the inverse of the whole covariance
    duals: Floats  # the dual coefficients: that, times the results
    cost: float  # the negative logarithm of the marginal likelihood and the prior

    @property
    def scatter(self) -> float:
        """The variance that one result does not share with the next."""
        return self.noise + float(self.transients[0])

    def gained(self, intervals: float) -> float:
        """The variance that the offset and the transients gain in that time."""
        renewed = float(self.transients @ (1 - np.square(fades(intervals))))
        return renewed + self.offset_drift * intervals

    def unexplained(self, training: TrainingSet) -> Floats:
        """The covariance between its results of what the features leave."""
        variances = [self.noise, *self.transients, self.offset_drift * span_of(training)]
        covariance: Floats = np.tensordot(variances, _time_parts(training), 1) + MEAN_VARIANCE
        return covariance


def span_of(training: TrainingSet) -> float:
    """Of its results, in intervals."""
    return max(float(np.ptp(training.intervals)), 1.0)


def _time_parts(training: TrainingSet) -> Floats:
    """The noise, each transient and the drift. Batches share no transient, and have no drift."""
    since, batches = training.intervals - training.intervals.min(), training.batches
    same_batch = batches[:, None] == batches
    transients = fading(np.abs(since[:, None] - since), training.batched) * same_batch
    drift = np.minimum.outer(since, since) / span_of(training) * (batches == 0)
    return np.array([np.eye(len(since)), *transients, drift])


def squared_distances(points: Floats, others: Floats) -> Floats:
    squares = (points**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * points @ others.T
    positive: Floats = np.maximum(squares, 0.0)
    return positive


def squared_exponential(squares: Floats) -> tuple[Floats, Floats]:
    """Of squared distances: the kernel, and minus twice its slope."""
    kernel = np.exp(-0.5 * np.minimum(squares, 80.0))
    return kernel, kernel


def matern_3_2(squares: Floats) -> tuple[Floats, Floats]:
    """Likewise, for the kernel of the gateway's Gaussian process."""
    distances = np.minimum(np.sqrt(squares), 40.0)
    decay = np.exp(-distances)
    return (1 + distances) * decay, decay


@dataclass(frozen=True)
class Curve:
    """The nonlinear part of a model."""

    kernel: Callable[[Floats], tuple[Floats, Floats]]
    points: Floats  # (results, axes), in the length scales that are expected
    log_length_sd: float  # how far from those the lengths may be


def fit_hyperparameters(
    lab: Floats,
    training: TrainingSet,
    terms: Floats,
    groups: Floats,
    settings: FitSettings,
    curve: Curve | None = None,
) -> Hyperparameters:
    """`groups` (groups, terms) gives each term's share of each group's variance."""
    shares = groups / (groups @ (terms.var(axis=0) + _STILL) + 1e-300)[:, None]
    times = _time_parts(training).reshape(-1, len(lab) ** 2)
    under = curve.points if curve else np.zeros((len(lab), 0))
    ends = np.cumsum([len(times), len(groups), 1])
    is_variance = np.arange(ends[-1] + under.shape[1]) < ends[-1]
    centre = np.where(is_variance, np.log(settings.usual_variance), 0.0)
    spread = np.where(is_variance, settings.log_variance_sd, curve.log_length_sd if curve else 1.0)

    def inverted(logs: Floats) -> tuple[Floats, float, list[Floats]]:
        """The precision, half the log determinant, and what the kernel gives."""
        of_time, of_groups, curvature, inverse_lengths = np.split(np.exp(logs), ends)
        covariance = (of_time @ times).reshape(len(lab), -1) + MEAN_VARIANCE
        covariance += terms * (of_groups @ shares) @ terms.T
        curved = []
        if curve:
            points = under * inverse_lengths
            curved = [curvature * part for part in curve.kernel(squared_distances(points, points))]
            covariance += curved[0]
        root = lapack.dpotrf(covariance, lower=True)[0]
        lower = lapack.dpotri(root, lower=True)[0]
        return lower + np.tril(lower, -1).T, float(np.log(root.diagonal()).sum()), curved

    def cost(logs: Floats) -> tuple[float, Floats]:
        precision, half_log_determinant, curved = inverted(logs)
        duals = precision @ lab
        slope = 0.5 * (precision - np.outer(duals, duals))  # of the cost by the covariance
        by_term = (slope @ terms * terms).sum(axis=0)
        gradient = np.zeros(len(logs))
        gradient[: ends[1]] = [*times @ slope.ravel(), *shares @ by_term] * np.exp(logs[: ends[1]])
        if curved:
            decayed = slope * curved[1]
            by_length = (decayed @ under * under).sum(axis=0) - decayed.sum(axis=0) @ under**2
            gradient[ends[1]] = (slope * curved[0]).sum()
            gradient[ends[2] :] = 2 * by_length * np.exp(2 * logs[ends[2] :])
        off = (logs - centre) / spread
        misfit = float(lab @ duals + off @ off) / 2
        return misfit + half_log_determinant, gradient + off / spread

    options = {"maxiter": _ITERATIONS, "maxfun": _ITERATIONS + 5, "ftol": 1e-4}
    bounds = [_BOUNDS] * len(centre)
    best = minimize(cost, centre, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    of_time, of_groups, curvature, inverse_lengths = np.split(np.exp(best.x), ends)
    precision = inverted(best.x)[0]
    return Hyperparameters(
        noise=float(of_time[0]),
        transients=of_time[1:-1],
        offset_drift=0.0 if training.batched else float(of_time[-1]) / span_of(training),
        weights=of_groups @ shares,
        curvature=float(curvature[0]) if curve else 0.0,
        inverse_lengths=inverse_lengths,
        precision=precision,
        duals=precision @ lab,
        cost=float(best.fun),
    )
