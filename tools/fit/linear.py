"""The plain linear models that a fit must beat, each with its settings chosen on the fit's rows."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter, lfiltic

from firmware_py.core.arrays import Floats
from tools.data.grid import held
from tools.fit.moments import filled, known_rms, tapped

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
                gram, cross = (sum(terms) for terms in zip(*parts, strict=True))
                weights.append(np.linalg.solve(gram + count * penalty, cross))
                for own_gram, own_cross in parts:
                    w = np.linalg.solve(gram - own_gram + count * penalty, cross - own_cross)
                    score += (w @ own_gram @ w - 2 * w @ own_cross) / count
            tried.append((score, keep, np.transpose(weights)))
    score, keep, matrix = min(tried, key=lambda attempt: attempt[0])
    run = smoothed(regressors, keep)
    return Lag(keep, (1 - keep) * matrix, run @ matrix, score)


def lag_on_inputs(inputs: Floats, target: Floats) -> Lag:
    """Of one series, from as many taps of the inputs as serve best. Both are in scales."""
    one = np.ones((len(inputs), 1))
    counts = [taps for taps in _TAPS if taps * inputs.shape[1] <= _MOST_REGRESSORS] or [1]
    lags = (fit_lag(np.hstack([tapped(inputs, taps), one]), target[:, None]) for taps in counts)
    return min(lags, key=lambda fitted: fitted.score)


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


@dataclass(frozen=True)
class Arx:
    """Of one series, in scales: the weights of its own past, the inputs' taps, and a constant."""

    past: Floats  # (order,)
    gains: Floats  # (taps, inputs)
    offset: float

    def driven(self, inputs: Floats) -> Floats:
        drive: Floats = tapped(inputs, len(self.gains)) @ self.gains.ravel() + self.offset
        return drive

    def one_step(self, inputs: Floats, series: Floats) -> Floats:
        return tapped(series[:, None], len(self.past), delay=1) @ self.past + self.driven(inputs)


def fit_arx(inputs: Floats, series: Floats, most_order: int = _ORDERS[-1]) -> Arx:
    """By least squares, at the order that Schwarz prefers. With too few rows it is a constant."""
    best, least = Arx(np.zeros(1), np.zeros((1, inputs.shape[1])), 0.0), np.inf
    if np.isnan(series).all():
        return best
    past = tapped(filled(series, _BRIDGED_STEPS)[:, None], most_order, delay=1)
    usable = ~np.isnan(past.sum(axis=1) + series)
    usable[:most_order] = False
    for order in (count for count in _ORDERS if count <= most_order):
        x = np.hstack([past[:, :order], tapped(inputs, order + 1), np.ones((len(past), 1))])[usable]
        if len(x) > 3 * x.shape[1]:
            weights = np.linalg.lstsq(x, series[usable], rcond=1e-8)[0]
            misfit = len(x) * np.log(np.mean((x @ weights - series[usable]) ** 2) + 1e-300)
            if (score := misfit + x.shape[1] * np.log(len(x))) < least:
                gains = weights[order:-1].reshape(order + 1, inputs.shape[1])
                best, least = Arx(weights[:order], gains, weights[-1]), score
    return best


def arx_runs(inputs: Floats, target: Floats, cut: int) -> tuple[Floats, Floats]:
    """The target on the rows from `cut`, one step ahead and free-running."""
    (own, centre, scale), inputs = _scaled(target, cut), _scaled(inputs, cut)[0]
    arx, last = fit_arx(inputs[:cut], own[:cut]), np.nan_to_num(held(own[:, None])[:, 0])
    poles = np.append(1.0, -arx.past)
    start = lfiltic([1.0], poles, last[cut - 1 :: -1][: len(arx.past)])
    free = np.clip(lfilter([1.0], poles, arx.driven(inputs)[cut:], zi=start)[0], -1e6, 1e6)
    return arx.one_step(inputs, last)[cut:] * scale + centre, free * scale + centre
