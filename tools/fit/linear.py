"""The plain linear models that a fit must beat, each with its settings chosen on the fit's rows."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter, lfiltic

from firmware_py.core.arrays import Floats
from tools.fit.moments import filled, held, known_rms, tapped

RIDGE, ARX = "a ridge regression on lagged inputs", "a linear ARX model"
FOLDS = 5
_KEEPS = (0.0, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99)
_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0)
_TAPS, _ORDERS, _MOST_REGRESSORS, _BRIDGED_STEPS = (2, 6, 12, 24, 48), (1, 2, 3, 5, 8), 250, 12


def smoothed(values: Floats, keep: float) -> Floats:
    """Each column through a first-order lag that starts at rest."""
    run: Floats = lfilter([1 - keep], [1, -keep], values, axis=0, zi=keep * values[:1])[0]
    return run


@dataclass(frozen=True)
class Lag:
    """state = keep * state + regressors @ weights, in scales. The last regressor is 1."""

    keep: float
    weights: Floats
    states: Floats  # its run over the rows
    score: float


def fit_lag(regressors: Floats, references: Floats) -> Lag:
    """Fitted to its own free run, with the lag and the ridge cross-validated over blocks."""
    known, tried = ~np.isnan(references), []
    folds = np.arange(len(known)) * FOLDS // (np.flatnonzero(known.any(axis=1))[-1] + 1)
    for keep in _KEEPS:
        run = smoothed(regressors, keep)
        moments = [
            [
                (run[at].T @ run[at], run[at].T @ target[at])
                for f in range(FOLDS)
                for at in [has & (folds == f)]
            ]
            for target, has in zip(references.T, known.T, strict=True)
        ]
        for ridge in _RIDGES:
            penalty = np.diag([ridge] * (run.shape[1] - 1) + [1e-9])
            weights, score = [], 0.0
            for parts, count in zip(moments, known.sum(axis=0), strict=True):
                gram, cross = (sum(each) for each in zip(*parts, strict=True))
                weights.append(np.linalg.solve(gram + count * penalty, cross))
                for own_gram, own_cross in parts:
                    w = np.linalg.solve(gram - own_gram + count * penalty, cross - own_cross)
                    score += (w @ own_gram @ w - 2 * w @ own_cross) / count
            tried.append((score, keep, np.transpose(weights)))
    score, keep, matrix = min(tried, key=lambda each: each[0])
    run = smoothed(regressors, keep)
    return Lag(keep, (1 - keep) * matrix, run @ matrix, score)


def lag_on_inputs(inputs: Floats, target: Floats) -> Lag:
    """Of one series, from as many taps of the inputs as serve best. Both are in scales."""
    one = np.ones((len(inputs), 1))
    counts = [taps for taps in _TAPS if taps * inputs.shape[1] <= _MOST_REGRESSORS] or [1]
    lags = (fit_lag(np.hstack([tapped(inputs, taps), one]), target[:, None]) for taps in counts)
    return min(lags, key=lambda each: each.score)


def _scaled(values: Floats, cut: int) -> tuple[Floats, Floats, Floats]:
    """The values in scales of their first rows, with the centre and the scale."""
    known = np.count_nonzero(~np.isnan(values[:cut]), axis=0)
    centre = np.nansum(values[:cut], axis=0) / np.maximum(known, 1)
    scale = known_rms(values[:cut] - centre)
    scale = np.where(scale > 1e-9 * np.abs(centre), scale, 1.0)
    return (values - centre) / scale, centre, scale


def ridge_run(inputs: Floats, target: Floats, cut: int) -> Floats:
    """The target on the rows from `cut`, from the inputs alone; NaN with too few rows before."""
    own, centre, scale = _scaled(target, cut)
    own[cut:] = np.nan
    if np.count_nonzero(~np.isnan(own)) < 2 * FOLDS:
        return own[cut:]
    estimates: Floats = lag_on_inputs(_scaled(inputs, cut)[0], own).states[cut:, 0] * scale + centre
    return estimates


def arx_runs(inputs: Floats, target: Floats, cut: int) -> tuple[Floats, Floats]:
    """The rows from `cut`, one step ahead and free-running, at the order that Schwarz prefers."""
    own, centre, scale = _scaled(target, cut)
    inputs, found, unknown = _scaled(inputs, cut)[0], [], np.full(len(own) - cut, np.nan)
    if np.isnan(own[:cut]).all():
        return unknown, unknown
    bridged = np.append(filled(own[:cut], _BRIDGED_STEPS), held(own[:, None])[cut:, 0])
    usable = ~np.isnan(tapped(bridged[:, None], _ORDERS[-1] + 1).sum(axis=1) + own)
    usable[: _ORDERS[-1]] = usable[cut:] = False
    for order in _ORDERS:
        past = np.nan_to_num(tapped(bridged[:, None], order, delay=1))
        x = np.hstack([past, tapped(inputs, order + 1), np.ones((len(own), 1))])
        if (rows := int(usable.sum())) > 3 * x.shape[1]:
            weights = np.linalg.lstsq(x[usable], own[usable], rcond=1e-8)[0]
            misfit = rows * np.log(np.mean((x @ weights - own)[usable] ** 2) + 1e-300)
            found.append((misfit + x.shape[1] * np.log(rows), order, x[cut:], weights))
    if not found:
        return unknown, unknown
    _, order, x, weights = min(found, key=lambda each: each[0])
    poles = np.append(1.0, -weights[:order])
    start = lfiltic([1.0], poles, x[0, :order])
    free = lfilter([1.0], poles, x[:, order:] @ weights[order:], zi=start)[0]
    return x @ weights * scale + centre, np.clip(free, -1e6, 1e6) * scale + centre
