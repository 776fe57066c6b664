"""Finds regimes in the inputs by k-means, and keeps them for the signals that they predict better.

The number of regimes and their width are chosen by blocked cross-validation, against a linear fit.
"""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.regimes import Regimes, memberships
from tools.fit.diagnosis.settings import FitSettings
from tools.fit.diagnosis.spread import FOLDS, folds_of

_ROWS_SAMPLED, _ROWS_A_REGIME = 8000, 30
_RIDGES = (1e-8, 1e-4)  # for regimes that are exact, and for a noisy curve
_PRIOR_ROWS = 20  # of the usual spread, that each regime's own is blended with


def learn_regimes(
    readings: Floats, inputs: Floats, least_sd: Floats, settings: FitSettings
) -> Regimes | None:
    """None if a linear model serves every signal. `readings` may have holes."""
    every = 1 + int(np.count_nonzero(~np.isnan(readings), axis=0).min()) // _ROWS_SAMPLED
    if np.isnan(readings[::every]).all(axis=0).any():  # a slow tag is out of step with the sample
        every = 1
    readings, inputs = readings[::every], inputs[::every]
    if not inputs.size or not (varying := np.ptp(inputs, axis=0) > 0).any():
        return None
    origin, per_sd = inputs.mean(axis=0), varying / np.where(varying, inputs.std(axis=0), 1.0)
    standard = (inputs - origin) * per_sd
    mean = np.nanmean(readings, axis=0)
    readings = readings - mean
    constant = np.ones((len(standard), 1))
    linear = _held_out_variance(np.hstack([standard, constant]), readings, 1e-4) + least_sd**2
    best, lowest = None, 0.0
    for count in settings.regime_counts:
        if count * _ROWS_A_REGIME > len(standard):
            break
        centres, spacing = _centres(standard, count)
        for width in settings.regime_widths if len(centres) > 1 else ():
            shares = memberships(standard, centres, np.full(len(origin), 1 / (width * spacing)))
            for ridge in _RIDGES:
                variance = _held_out_variance(np.hstack([standard, shares]), readings, ridge)
                ratios = (variance + least_sd**2) / linear
                gaining = ratios < settings.regime_gain
                if (cost := float(np.log(ratios[gaining]).sum())) < 1.02 * lowest:
                    best, lowest = (centres, width * spacing, shares, ridge, gaining), cost
    if best is None:
        return None
    centres, length, shares, ridge, gaining = best
    table = np.hstack([standard, shares])
    weights = _ridge(table, readings, ridge, np.ones(len(table), dtype=bool)) * gaining
    scales = _scales(readings - table @ weights, shares, least_sd, settings)
    return Regimes(
        origin=origin,
        centres=centres / np.where(varying, per_sd, 1.0),
        inverse_lengths=per_sd / length,
        slopes=weights[: len(origin)] * per_sd[:, None],
        offsets=weights[len(origin) :] + mean * gaining,
        scales=np.where(gaining, scales, 1.0),
    )


def _centres(standard: Floats, count: int) -> tuple[Floats, float]:
    """The distinct centres, and the usual distance from one to the next."""
    distinct = len(np.unique(standard, axis=0))
    with warnings.catch_warnings(action="ignore"):  # a centre with no rows is only left out
        found, labels = kmeans2(standard, min(count, distinct), minit="++", seed=0)
    centres: list[Floats] = []
    for centre in found[np.unique(labels)]:  # k-means splits a tight regime that is one
        if all(np.linalg.norm(centre - other) > 0.1 for other in centres):
            centres.append(centre)
    kept = np.array(centres)
    distances = np.linalg.norm(kept[:, None] - kept, axis=2) + np.diag(np.full(len(kept), np.inf))
    return kept, float(np.median(distances.min(axis=1)))


def _ridge(table: Floats, readings: Floats, ridge: float, seen: Mask) -> Floats:
    """The last columns of `table` add up to 1, and so carry the constant."""
    weights = np.zeros((table.shape[1], readings.shape[1]))
    holes = np.isnan(readings[seen])
    groups = [~holes.any(axis=0), *np.eye(holes.shape[1], dtype=bool)[holes.any(axis=0)]]
    for group in filter(np.any, groups):
        known = ~holes[:, group.argmax()]
        x, y = table[seen][known], readings[seen][known][:, group]
        if len(x):
            gram = x.T @ x + ridge * len(x) * np.eye(x.shape[1])
            weights[:, group] = np.linalg.solve(gram, x.T @ y)
    return weights


def _held_out_variance(table: Floats, readings: Floats, ridge: float) -> Floats:
    folds, left = folds_of(len(table)), np.empty_like(readings)
    for fold in range(FOLDS):
        weights = _ridge(table, readings, ridge, seen := folds != fold)
        left[~seen] = readings[~seen] - table[~seen] @ weights
    return np.asarray(np.nanmean(left**2, axis=0))


def _scales(left: Floats, shares: Floats, least_sd: Floats, settings: FitSettings) -> Floats:
    usual = np.maximum(np.sqrt(np.nanmean(left**2, axis=0)), least_sd)
    squares, counts = shares.T @ np.nan_to_num(left / usual) ** 2, shares.T @ ~np.isnan(left)
    scales = np.sqrt((squares + _PRIOR_ROWS) / (counts + _PRIOR_ROWS))
    return np.asarray(np.maximum(scales, settings.least_scale))
