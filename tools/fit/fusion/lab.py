"""What only the reference can show: the sensors' gain, their best mix, and the error they share.

Eq. 60 of Pottmann and others takes each change of (reference - sensor) for drift, though much of it
is noise. And sensors that err together agree with each other, so among themselves they look better
than they are. Here the reference is a Gaussian process regression on the sensors: a line in their
mean, plus a correction of the mean's weights, plus a random walk, plus an error that comes and goes
(first-order Gauss-Markov), plus white noise. A few dozen samples leave the best fit of that ill
defined, so all fits on a grid are averaged by their marginal likelihood.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats
from tools.fit.fusion.settings import FitSettings
from tools.fit.moments import clipped

LEAST_SAMPLES = 4
_ANY_OFFSET = 1e4  # times the variance between samples
_LEAST_GAIN = 0.01  # of sensors that hardly follow the lab, whose gain is divided by


@dataclass(frozen=True)
class LabFit:
    """The quantity is offset + gain * (weights . sensors). Variances are in the lab's unit."""

    weights: Floats
    offset: float
    gain: float
    drift: float  # variance a step
    passing: float  # the variance of the error that comes and goes
    passing_steps: float  # and its time constant
    scatter: float  # the variance that is new in each sample: the lab's noise and the sensors'
    offset_sd: float  # how far the mix strays from that line
    evidence: float  # log likelihood, for comparing fits to the same samples
    overruled: bool  # the reference clearly wants another mix than the sensors' own account


class _Prior(NamedTuple):
    """Of the coefficients: the offset, and then one for each sensor."""

    mean: Floats
    root: Floats  # of the covariance
    log_chance: float
    as_given: bool


def fit_lab(
    steps: Floats,
    results: Floats,
    sensors: Floats,
    weights: Floats,
    gain_doubt: float,
    settings: FitSettings,
) -> LabFit:
    """`sensors` (samples, sensors) holds what they read at the `steps` when samples were drawn.

    They are in the lab's unit, to within the share `gain_doubt`.
    """
    order = np.argsort(steps)[-settings.most_samples :]
    steps, results, sensors = steps[order] - steps[order[0]], results[order], sensors[order]
    centres = sensors.mean(axis=0)
    sensors = sensors - centres
    gaps = results - sensors @ weights
    middle = float(np.median(gaps))
    target = clipped(gaps - middle) + sensors @ weights
    scale = _variance_between_samples(target, sensors @ weights)
    interval = max(float(np.median(np.diff(steps))), 1.0)
    features = np.column_stack([np.ones(len(steps)), sensors])
    priors = _priors(weights, gain_doubt, scale, settings)
    apart, walk = np.abs(steps[:, None] - steps), np.minimum.outer(steps, steps)
    scatters = scale / 2 * np.array(settings.scatter_shares)

    passings = [(0.0, 1.0, math.log(settings.no_passing_odds))]
    some = list(itertools.product(settings.passing_shares, settings.passing_intervals))
    passings += [(share * scale, lasts * interval, -math.log(len(some))) for share, lasts in some]
    fits, scores = [], []
    for share, (passing, lasts, log_chance) in itertools.product(settings.drift_shares, passings):
        drift = share * scale / interval
        values, vectors = np.linalg.eigh(drift * walk + passing * np.exp(-apart / lasts))
        variances = np.maximum(values, 0.0) + scatters[:, None]
        rotated, along = vectors.T @ features, vectors.T @ target
        for prior in priors:
            score, found, doubt = _regression(rotated, along, variances, prior, sensors)
            scores.append(score + prior.log_chance + log_chance)
            same = [math.log(drift), passing, passing * math.log(lasts), prior.as_given]
            fits.append(np.column_stack([np.tile(same, (len(score), 1)), scatters, doubt, found]))
    every_score, every_fit = np.concatenate(scores), np.vstack(fits)
    likelihood = np.exp(every_score - every_score.max())
    chances = likelihood / likelihood.sum()
    best = chances @ every_fit
    log_drift, passing, weighted_log_lasts, as_given, scatter, doubt = best[:6].tolist()
    coefficients = best[6:]
    # The filter takes the coefficients for exact, so their doubt becomes an error of its own.
    doubt += float(chances @ (((every_fit[:, 6:] - coefficients) @ sensors.T) ** 2).mean(axis=1))
    log_lasts = weighted_log_lasts + doubt * math.log(settings.passing_intervals[0] * interval)
    gain, left = float(coefficients.sum()), target - sensors @ coefficients
    if abs(gain) < _LEAST_GAIN:
        coefficients, gain = _LEAST_GAIN * weights, _LEAST_GAIN
    return LabFit(
        weights=coefficients / gain,
        offset=middle + float(left.mean()) - float(coefficients @ centres),
        gain=gain,
        drift=math.exp(log_drift),
        passing=passing + doubt,
        passing_steps=math.exp(log_lasts / (passing + doubt)),
        scatter=scatter,
        offset_sd=float(left.std()),
        evidence=float(every_score.max()) + math.log(likelihood.sum()),
        overruled=as_given < settings.disproved,
    )


def _variance_between_samples(target: Floats, mix: Floats) -> float:
    """Of the lab about the sensors' mix. It only places the grid, so a rough gain will do."""
    moves, mix_moves = np.diff(target), np.diff(mix)
    left = moves - mix_moves
    rescaled = left - mix_moves * (left @ mix_moves) / (mix_moves @ mix_moves + 1e-300)
    variance = float(rescaled @ rescaled) / (len(moves) - 1)
    return max(variance, 1e-12 * float(target.var()), 1e-150)


def _priors(
    weights: Floats, gain_doubt: float, scale: float, settings: FitSettings
) -> list[_Prior]:
    count, priors = len(weights), []
    for start, (weight_sd, weight_chance), (gain_sd, gain_chance) in itertools.product(
        (weights, np.full(count, 1 / count)), settings.weight_sds, settings.gain_sds
    ):
        # Each column is a way to change the coefficients: all in proportion, or one against all.
        ways = [(gain_sd + 2 * gain_doubt) * start[:, None]]
        if weight_sd:
            ways.append(weight_sd * (np.eye(count) - start[:, None]))
        root = np.pad(np.hstack(ways), ((1, 0), (1, 0)))
        root[0, 0] = math.sqrt(_ANY_OFFSET * scale)
        as_given = start is weights and not weight_sd
        priors.append(
            _Prior(np.append(0.0, start), root, math.log(weight_chance * gain_chance), as_given)
        )
    return priors


def _regression(
    features: Floats, target: Floats, variances: Floats, prior: _Prior, sensors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Bayesian linear regression, once for each row of `variances` (fits, samples).

    Returns the log marginal likelihood, the sensors' coefficients, and the mean variance that the
    doubt in those gives to an estimate.
    """
    design, left = features @ prior.root, target - features @ prior.mean
    weighted = design.T / variances[:, None, :]
    precision = weighted @ design + np.eye(design.shape[1])
    covariance, pull = np.linalg.inv(precision), weighted @ left
    found = (covariance @ pull[..., None])[..., 0]
    misfit = ((left - found @ design.T) ** 2 / variances).sum(axis=1) + (found**2).sum(axis=1)
    score = -0.5 * (np.log(variances).sum(axis=1) + np.linalg.slogdet(precision)[1] + misfit)
    seen = sensors @ prior.root[1:]
    doubt = (covariance * (seen.T @ seen)).sum(axis=(1, 2)) / len(seen)
    return score, (prior.mean + found @ prior.root.T)[:, 1:], doubt


def about_mix(covariance: Floats, weights: Floats, mix_variance: float) -> Floats:
    """Errors that differ between sensors as given, and for which these weights are the best."""
    apart = np.eye(len(weights)) - weights
    moved: Floats = apart @ covariance @ apart.T + mix_variance
    return moved
