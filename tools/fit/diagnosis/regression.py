"""A one-step prediction from a healthy log alone: each signal regressed on the recent past."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis.predictor import Regression
from tools.data.grid import held
from tools.fit.diagnosis.settings import DEFAULTS, FitSettings
from tools.fit.diagnosis.spread import FOLDS, block_means, chunks, folds_of
from tools.fit.moments import tapped

_LAGS = 2
_RIDGES = (1e-4, 0.01, 0.1, 1.0, 1e4)  # on the other signals
_SLIGHT = 0.1  # of its least sd: a signal that varies less is not blown up to a regressor
_LIGHT_RIDGE = 1e-3  # at the most, on a signal's own past and on the inputs


@dataclass(frozen=True)
class Learned:
    regression: Regression
    residuals: Floats  # each row's, by a fit that did not see its fifth of the log
    drifting: Mask


class _Regressors:
    """Three blocks: the earlier readings, this step's and earlier inputs, and a constant.

    A signal that drifts will leave the range of the log, so its changes stand in for its levels.
    """

    def __init__(self, values: Floats, inputs: Floats, drifting: Mask, floor: Floats) -> None:
        self._values, self._inputs, self.drifting = values, inputs, drifting
        self._past = _LAGS * len(drifting)
        parts = [np.arange(len(values))[rows] for rows in chunks(len(values))]
        first = self._raw(parts[0][:1])
        sums = sum(
            np.array([own.sum(axis=0), (own * own).sum(axis=0)])
            for own in (self._raw(rows) - first for rows in parts)
        )
        shift, squares = np.asarray(sums) / len(values)
        self.means, sd = first[0] + shift, np.sqrt(np.maximum(squares - shift**2, 0.0))
        self.scales = np.where(sd > 0, sd, np.inf)
        self.scales[: self._past] = np.maximum(self.scales[: self._past], np.tile(floor, _LAGS))

    def _raw(self, rows: Integers) -> Floats:
        earlier = _taps(self._values, rows - 1, _LAGS + 1)
        past = earlier[:, :-1] - self.drifting * earlier[:, 1:]
        inputs = _taps(self._inputs, rows, _LAGS + 1)
        return np.hstack([past.reshape(len(rows), -1), inputs.reshape(len(rows), -1)])

    def table(self, rows: Integers) -> Floats:
        """Standardised."""
        return np.hstack([(self._raw(rows) - self.means) / self.scales, np.ones((len(rows), 1))])

    def targets(self, readings: Floats, rows: Integers) -> Floats:
        return np.asarray(readings[rows] - self.drifting * _taps(self._values, rows - 1, 1)[:, 0])

    def penalties(self, ridge: float) -> Floats:
        """Those that all signals share."""
        inputs = np.full(len(self.means) - self._past, min(ridge, _LIGHT_RIDGE))
        return np.concatenate([np.full(self._past, ridge), inputs, [1e-9]])

    def exceptions(self, signals: Integers, ridge: float) -> tuple[Integers, Floats]:
        """(signals, lags + 1): the columns in which each has another penalty, and how much more."""
        own_past = signals[:, None] + len(self.drifting) * np.arange(_LAGS)
        columns = np.column_stack([own_past, np.full(len(signals), len(self.means))])
        more = np.full(columns.shape, min(ridge, _LIGHT_RIDGE) - ridge)
        more[:, -1] = 1e4 * self.drifting[signals]  # a trend in the log is not a promise
        return columns, more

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
    least_sd: Floats | float = 0.0,
    settings: FitSettings = DEFAULTS,
) -> Learned:
    """`settled` marks the rows whose earlier rows are truly the steps before them."""
    settled = np.arange(len(readings)) > _LAGS if settled is None else settled
    usual, scale = np.nanmean(readings, axis=0), np.nanstd(readings, axis=0)
    scale = np.maximum(scale, least_sd)
    values = _held_or(readings, usual)
    drifting = _slow_variance(values, inputs) / scale**2 > settings.drifting_share
    floor = _SLIGHT * least_sd * np.ones(len(scale))
    regressors = _Regressors(values, inputs, drifting, floor)
    fitted, residuals = _best_ridges(regressors, readings, settled)
    sd = np.maximum(np.sqrt(np.nanmean(residuals**2, axis=0)), least_sd)
    weights = regressors.plain_weights(fitted)
    regression = Regression(
        names, input_names, _LAGS + 1, weights, usual, np.maximum(sd, 1e-4 * scale)
    )
    return Learned(regression, residuals, drifting)


def predictions(regression: Regression, readings: Floats, inputs: Floats) -> Floats:
    """Of every row of a log, as the gateway would make them."""
    values, predicted = _held_or(readings, regression.usual), np.empty_like(readings)
    for part in chunks(len(values)):
        rows = np.arange(part.start, part.stop)
        taps = _taps(values, rows - 1, regression.lags), _taps(inputs, rows, regression.lags + 1)
        known = np.hstack([own.reshape(len(rows), -1) for own in taps])
        predicted[part] = known @ regression.weights[:-1] + regression.weights[-1]
    return predicted


def lasting_changes(regression: Regression) -> Floats:
    """Row i is what a bias of 1 on reading i adds to the residuals, once it is in every lag."""
    count = len(regression.readings)
    lagged = regression.weights[: regression.lags * count].reshape(-1, count, count)
    lasting: Floats = np.eye(count) - lagged.sum(axis=0)
    return lasting


def _taps(values: Floats, rows: Integers, count: int) -> Floats:
    """(rows, count, N): each with those before it. The first row stands in for earlier ones."""
    return np.asarray(values[np.maximum(rows[:, None] - np.arange(count), 0)])


def _held_or(readings: Floats, usual: Floats) -> Floats:
    if not np.isnan(readings).any():
        return readings
    return np.where(np.isnan(known := held(readings)), usual, known)


def _slow_variance(values: Floats, inputs: Floats) -> Floats:
    """Between fifths of the log, of what the inputs do not explain."""
    drive = np.hstack([tapped(inputs, _LAGS + 1), np.ones((len(inputs), 1))])
    weights = np.linalg.pinv(drive, 1e-12) @ values
    return np.asarray(
        (block_means(values, FOLDS) - block_means(drive, FOLDS) @ weights).var(axis=0)
    )


def _best_ridges(regressors: _Regressors, readings: Floats, settled: Mask) -> tuple[Floats, Floats]:
    """Each signal's weights with its best ridge, and its residuals by fits to the other folds."""
    folds, size, width = folds_of(len(readings)), readings.shape[1], len(regressors.means) + 1
    places = [np.flatnonzero(settled & (folds == fold)) for fold in range(FOLDS)]
    parts = [(fold, own[rows]) for fold, own in enumerate(places) for rows in chunks(len(own))]
    crosses = np.zeros((FOLDS, width, size))
    for fold, rows in parts:
        crosses[fold] += regressors.table(rows).T @ np.nan_to_num(
            regressors.targets(readings, rows)
        )
    alike, weights = defaultdict(list), np.zeros((FOLDS + 1, width, size))
    for signal, column in enumerate(readings.T):
        alike[np.packbits(np.isnan(column) & settled).tobytes()].append(signal)
    whole = _grams(regressors, places)
    for signals in map(np.array, alike.values()):
        holes = np.isnan(readings[:, signals[0]])
        if holes.mean() < 0.5:
            grams = whole - _grams(regressors, [own[holes[own]] for own in places])
        else:
            grams = _grams(regressors, [own[~holes[own]] for own in places])
        weights[..., signals] = _best_of(
            regressors, signals, grams, crosses[..., signals], len(holes)
        )
    residuals = np.full(readings.shape, np.nan)
    for fold, rows in parts:
        residuals[rows] = (
            regressors.targets(readings, rows) - regressors.table(rows) @ weights[fold]
        )
    return weights[-1], residuals


def _grams(regressors: _Regressors, places: list[Integers]) -> Floats:
    grams = np.zeros((len(places), *[len(regressors.means) + 1] * 2))
    for gram, own in zip(grams, places, strict=True):
        for rows in chunks(len(own)):
            table = regressors.table(own[rows])
            gram += table.T @ table
    return grams


def _best_of(
    regressors: _Regressors, signals: Integers, grams: Floats, crosses: Floats, rows: int
) -> Floats:
    """(folds + 1, regressors, signals): the weights without each fold, and then with them all."""
    others = [np.concatenate([a.sum(axis=0) - a, [a.sum(axis=0)]]) for a in (grams, crosses)]
    tried = []
    for ridge in _RIDGES:
        columns, more = regressors.exceptions(signals, ridge)
        shared = others[0] + np.diag(rows * regressors.penalties(ridge))
        tried.append(_solved(shared, others[1], columns, rows * more))
    weights = np.array(tried)
    unseen = weights[:, :FOLDS]
    errors = (unseen * (grams @ unseen - 2 * crosses)).sum(axis=(1, 2))  # less a constant
    best = errors.argmin(axis=0)[None, None, None]
    return np.asarray(np.take_along_axis(weights, best, axis=0)[0])


def _solved(shared: Floats, crosses: Floats, columns: Integers, more: Floats) -> Floats:
    """Each signal's normal equations differ from the shared ones in a few diagonal entries, so one
    factorisation serves them all (the Woodbury identity).
    """
    folds, width, count = crosses.shape
    units = np.broadcast_to(np.eye(width)[:, columns.ravel()], (folds, width, columns.size))
    found = np.linalg.solve(shared, np.concatenate([crosses, units], axis=2))
    weights, inverse = (
        found[..., :count].copy(),
        found[..., count:].reshape(folds, width, count, -1),
    )
    for i, (own, extra) in enumerate(zip(columns, more, strict=True)):
        small = np.eye(len(own)) + extra[:, None] * inverse[:, :, i][:, own]
        pulls = np.linalg.solve(small, (extra * weights[:, own, i])[..., None])
        weights[..., i] -= (inverse[:, :, i] @ pulls)[..., 0]
    return weights
