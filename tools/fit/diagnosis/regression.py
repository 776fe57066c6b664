"""A one-step prediction from a healthy log alone: each signal regressed on the recent past."""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.estimators import Regression
from tools.data.grid import held
from tools.fit.diagnosis.spread import FOLDS, block_means, folds_of
from tools.fit.moments import finest_step, tapped

_LAGS = 2
_RIDGES = (1e-4, 0.01, 0.1, 1.0, 1e4)  # on the other signals
_LIGHT_RIDGE = 1e-3  # at the most, on a signal's own past and on the inputs
_DRIFTING = 0.25  # of a signal's variance, left unexplained between fifths of the log


@dataclass(frozen=True)
class Learned:
    regression: Regression
    residuals: Floats  # each row's, by a fit that did not see its fifth of the log
    drifting: Mask


@dataclass(frozen=True)
class _Regressors:
    """Three blocks: the earlier readings, this step's and earlier inputs, and a constant.

    A signal that drifts will leave the range of the log, so its changes stand in for its levels.
    """

    table: Floats  # standardised
    means: Floats
    scales: Floats
    drifting: Mask

    @classmethod
    def of(cls, values: Floats, inputs: Floats, drifting: Mask) -> "_Regressors":
        rows = len(values)
        earlier = tapped(values, _LAGS + 1, delay=1).reshape(rows, _LAGS + 1, -1)
        past = (earlier[:, :-1] - drifting * earlier[:, 1:]).reshape(rows, -1)
        raw = np.hstack([past, tapped(inputs, _LAGS + 1)])
        means, scales = raw.mean(axis=0), np.where(np.ptp(raw, axis=0) > 0, raw.std(axis=0), np.inf)
        return cls(np.hstack([(raw - means) / scales, np.ones((rows, 1))]), means, scales, drifting)

    def penalties(self, signal: int, ridge: float) -> Floats:
        past = np.full((_LAGS, len(self.drifting)), ridge)
        past[:, signal] = min(ridge, _LIGHT_RIDGE)
        inputs = np.full(len(self.means) - past.size, min(ridge, _LIGHT_RIDGE))
        constant = 1e4 if self.drifting[signal] else 1e-9  # a trend in the log is not a promise
        return np.concatenate([past.ravel(), inputs, [constant]])

    def plain_weights(self, fitted: Floats) -> Floats:
        """From weights on this table to those of a `Regression`, which has one more lag."""
        count = len(self.drifting)
        raw = fitted[:-1] / self.scales[:, None]
        on_past, on_inputs = raw[: _LAGS * count].reshape(_LAGS, count, count), raw[_LAGS * count :]
        on_readings = np.zeros((_LAGS + 1, count, count))
        on_readings[:-1] += on_past
        on_readings[1:] -= self.drifting[:, None] * on_past
        on_readings[0] += np.diag(self.drifting)  # what was fitted of these is their change
        on_oldest_inputs = np.zeros((len(on_inputs) // (_LAGS + 1), count))
        constant = fitted[-1] - self.means @ raw
        return np.vstack([on_readings.reshape(-1, count), on_inputs, on_oldest_inputs, constant])


def learn_regression(
    readings: Floats,
    inputs: Floats,
    names: tuple[str, ...],
    input_names: tuple[str, ...],
    settled: Mask | None = None,
) -> Learned:
    """`settled` marks the rows whose earlier rows are truly the steps before them."""
    settled = np.arange(len(readings)) > _LAGS if settled is None else settled
    usual, scale = np.nanmean(readings, axis=0), np.nanstd(readings, axis=0)
    values = _held_or(readings, usual)
    drifting = _drifting(values / scale, inputs)
    regressors, folds = _Regressors.of(values, inputs, drifting), folds_of(len(readings))
    targets = readings - drifting * tapped(values, 1, delay=1)
    fitted, residuals = [], np.full(readings.shape, np.nan)
    known, parts, grams = ~settled, list[Floats](), np.zeros(0)
    for i, target in enumerate(targets.T):
        if not np.array_equal(usable := settled & ~np.isnan(target), known):  # else as the last's
            known, parts = usable, [regressors.table[usable & (folds == f)] for f in range(FOLDS)]
            grams = np.array([x.T @ x for x in parts])
        wanted = [target[usable & (folds == f)] for f in range(FOLDS)]
        penalties = [len(readings) * regressors.penalties(i, ridge) for ridge in _RIDGES]
        weights, residuals[usable, i] = _best_ridge(parts, grams, wanted, penalties)
        fitted.append(weights)
    grain = np.array([finest_step(column) for column in readings.T]) / np.sqrt(12)
    sd = np.maximum(np.sqrt(np.nanmean(residuals**2, axis=0)), np.minimum(grain, scale))
    weights = regressors.plain_weights(np.transpose(fitted))
    regression = Regression(
        names, input_names, _LAGS + 1, weights, usual, np.maximum(sd, 1e-4 * scale)
    )
    return Learned(regression, residuals, drifting)


def predictions(regression: Regression, readings: Floats, inputs: Floats) -> Floats:
    """Of every row of a log, as the gateway would make them."""
    earlier = tapped(_held_or(readings, regression.usual), regression.lags, delay=1)
    known = np.hstack([earlier, tapped(inputs, regression.lags + 1), np.ones((len(inputs), 1))])
    predicted: Floats = known @ regression.weights
    return predicted


def lasting_changes(regression: Regression) -> Floats:
    """Row i is what a bias of 1 on reading i adds to the residuals, once it is in every lag."""
    count = len(regression.readings)
    lagged = regression.weights[: regression.lags * count].reshape(-1, count, count)
    lasting: Floats = np.eye(count) - lagged.sum(axis=0)
    return lasting


def _held_or(readings: Floats, usual: Floats) -> Floats:
    return np.where(np.isnan(known := held(readings)), usual, known)


def _drifting(values: Floats, inputs: Floats) -> Mask:
    drive = np.hstack([tapped(inputs, _LAGS + 1), np.ones((len(inputs), 1))])
    undriven = values - drive @ np.linalg.lstsq(drive, values, rcond=None)[0]
    drifting: Mask = block_means(undriven, FOLDS).var(axis=0) > _DRIFTING
    return drifting


def _best_ridge(
    parts: list[Floats], grams: Floats, targets: list[Floats], penalties: list[Floats]
) -> tuple[Floats, Floats]:
    """The weights, and the residuals of each fold by a fit to the others."""
    crosses = np.array([y @ x for x, y in zip(parts, targets, strict=True)])
    tried = []
    for penalty in penalties:
        gram, cross = grams.sum(axis=0) + np.diag(penalty), crosses.sum(axis=0)
        others = np.linalg.solve(gram - grams, (cross - crosses)[..., None])[..., 0]
        left = np.concatenate([y - x @ w for x, y, w in zip(parts, targets, others, strict=True)])
        tried.append((np.linalg.solve(gram, cross), left))
    return min(tried, key=lambda each: each[1] @ each[1])
