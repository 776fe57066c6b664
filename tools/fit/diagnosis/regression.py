"""A reference model from a healthy log alone: each signal regressed on the recent past."""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.references import Regression
from tools.fit.moments import finest_step, held, tapped

FOLDS, _LAGS = 5, 2
_RIDGES = (1e-4, 0.01, 0.1, 1.0, 1e4)  # on the other signals; a signal's own past is nearly free
_DRIFTING = 0.25  # of a signal's variance, left unexplained between fifths of the log


@dataclass(frozen=True)
class Learned:
    regression: Regression
    residuals: Floats  # each row's, by a fit that did not see its fifth of the log
    drifting: Mask


def learn_reference(
    readings: Floats, inputs: Floats, names: tuple[str, ...], input_names: tuple[str, ...]
) -> Learned:
    """A signal that drifts will leave the range of the log, so only its changes are used."""
    rows, count = readings.shape
    usual, scale = np.nanmean(readings, axis=0), np.nanstd(readings, axis=0)
    values = np.where(np.isnan(known := held(readings)), usual, known)
    folds = np.arange(rows) * FOLDS // rows
    drive = np.hstack([tapped(inputs, _LAGS + 1), np.ones((rows, 1))])
    undriven = (values - drive @ np.linalg.lstsq(drive, values, rcond=None)[0]) / scale
    drifting = np.var([undriven[folds == f].mean(axis=0) for f in range(FOLDS)], axis=0) > _DRIFTING

    # `mix` takes the gateway's regressors to the ones fitted: changes for levels, and no means.
    whole = np.hstack(
        [tapped(values, _LAGS + 1, delay=1), tapped(inputs, _LAGS + 2), drive[:, -1:]]
    )
    width, own = whole.shape[1], _LAGS * count
    mix = np.eye(width) - np.eye(width, k=-count) * np.pad(
        np.tile(drifting, _LAGS), (0, width - own)
    )
    mix = mix[:, [*range(own), *range(own + count, width - len(input_names) - 1), -1]]
    spread = (whole @ mix).std(axis=0)
    mix[-1, :-1] = -(whole @ mix).mean(axis=0)[:-1]
    mix[:, :-1] /= np.where(spread > 0, spread, np.inf)[:-1]
    given, weights, residuals = whole @ mix, np.zeros((width, count)), readings * np.nan
    for i in range(count):
        target = readings[:, i] - drifting[i] * whole[:, i]
        usable = ~np.isnan(target) & (np.arange(rows) > _LAGS)
        parts = [(given[at], target[at]) for f in range(FOLDS) for at in [usable & (folds == f)]]
        grams, crosses = np.array([x.T @ x for x, _ in parts]), np.array([y @ x for x, y in parts])
        tried = []
        for ridge in _RIDGES:
            penalty = np.full(given.shape[1], ridge)
            penalty[i:own:count], penalty[own:] = min(ridge, 1e-3), min(ridge, 1e-3)
            penalty[-1] = 1e4 if drifting[i] else 1e-9  # a trend in the log is not a promise
            gram, cross = grams.sum(axis=0) + np.diag(rows * penalty), crosses.sum(axis=0)
            others = np.linalg.solve(gram - grams, (cross - crosses)[..., None])[..., 0]
            left = np.concatenate([y - x @ w for (x, y), w in zip(parts, others, strict=True)])
            tried.append((left @ left, ridge, left, np.linalg.solve(gram, cross)))
        _, _, residuals[usable, i], best = min(tried)
        weights[:, i] = mix @ best
        weights[i, i] += drifting[i]
    grain = np.array([finest_step(column) for column in readings.T]) / np.sqrt(12)
    sd = np.maximum(np.sqrt(np.nanmean(residuals**2, axis=0)), np.minimum(grain, scale))
    sd = np.maximum(sd, 1e-4 * scale)
    return Learned(
        Regression(names, input_names, _LAGS + 1, weights, usual, sd), residuals, drifting
    )
