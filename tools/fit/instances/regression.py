"""The fixed-effects regression that tells a machine's offsets from the effect of its inputs.

A pump that draws more current because it works harder has no offset. So the effect of the inputs is
learned from the changes within each machine (the "within" estimator), and a machine's offset is
the mean of what that leaves. The ridge penalty, and whether the effect is curved, are chosen by
blocked cross-validation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.stages.offsets import rbf_features

_FOLDS = 5
_RIDGES = np.geomspace(1e-6, 1e2, 9)  # a row, on features of unit variance
_KNOTS = 32
_WORTH_CURVING = 0.7  # of the straight fit's error; a curve can mistake an offset for an effect


@dataclass(frozen=True)
class Observations:
    """Of one machine, with no value missing."""

    inputs: Floats  # (rows, lags, P): each input as it is, and then through ever slower lags
    targets: Floats  # (rows, M)


@dataclass(frozen=True)
class PooledRegression:
    centre: Floats  # (P,)
    scale: Floats  # (P,)
    knots: Floats  # (K, P)
    weights: Floats  # (lags * P + K, M)

    def features(self, inputs: Floats) -> Floats:
        scaled = (inputs - self.centre) / self.scale
        return np.hstack([scaled.reshape(len(scaled), -1), rbf_features(scaled[:, 0], self.knots)])

    def residuals(self, seen: Observations) -> Floats:
        """(rows, M). Their mean is the machine's level."""
        residuals: Floats = seen.targets - self.features(seen.inputs) @ self.weights
        return residuals

    def steady_weights(self) -> Floats:
        """(P + K, M), for inputs that have settled."""
        count, lagged = len(self.centre), len(self.weights) - len(self.knots)
        shape = (lagged // max(count, 1), count, self.weights.shape[1])
        return np.vstack([self.weights[:lagged].reshape(shape).sum(axis=0), self.weights[lagged:]])


def pooled_regression(machines: Sequence[Observations], may_curve: bool) -> PooledRegression:
    present = np.vstack([seen.inputs[:, 0] for seen in machines])
    centre, scale = present.mean(axis=0), present.std(axis=0)
    scale = np.where(scale > 1e-9 * np.abs(centre), scale, 1.0)
    no_weights = np.zeros((0, machines[0].targets.shape[1]))
    straight = PooledRegression(centre, scale, np.zeros((0, len(centre))), no_weights)
    if not len(centre):
        return straight
    weights, errors = _ridge(straight, machines)
    if not may_curve:
        return PooledRegression(centre, scale, straight.knots, weights)
    curved = PooledRegression(centre, scale, _knots((present - centre) / scale), no_weights)
    curved_weights, curved_errors = _ridge(curved, machines)
    if not (curves := curved_errors < _WORTH_CURVING * errors).any():
        return PooledRegression(centre, scale, straight.knots, weights)
    weights = np.pad(weights, ((0, len(curved.knots)), (0, 0)))
    return PooledRegression(centre, scale, curved.knots, np.where(curves, curved_weights, weights))


def _knots(scaled: Floats) -> Floats:
    """Farthest-point sampling, which gives each regime a knot however rare it is."""
    rows = scaled[:: max(len(scaled) // 5000, 1)]
    chosen, distances = [], (rows**2).sum(axis=1)
    for _ in range(_KNOTS):
        chosen.append(knot := rows[distances.argmax()])
        distances = np.minimum(distances, ((rows - knot) ** 2).sum(axis=1))
    return np.unique(chosen, axis=0)


def _ridge(form: PooledRegression, machines: Sequence[Observations]) -> tuple[Floats, Floats]:
    """The weights (features, M), and each target's cross-validated sum of squared errors."""
    size, count = form.features(machines[0].inputs[:1]).shape[1], len(form.weights.T)
    moments, rows = np.zeros((_FOLDS, size + count, size + count)), 0
    for seen in machines:
        both = np.hstack([form.features(seen.inputs), seen.targets])
        rows += len(both)
        for fold, block in enumerate(np.array_split(both - both.mean(axis=0), _FOLDS)):
            moments[fold] += block.T @ block
    total, errors = moments.sum(axis=0), np.zeros((len(_RIDGES), count))
    for held in moments:
        for i, weights in enumerate(_solutions(total - held, size, rows)):
            errors[i] += held.diagonal()[size:] - 2 * (held[:size, size:] * weights).sum(axis=0)
            errors[i] += (held[:size, :size] @ weights * weights).sum(axis=0)
    best = errors.argmin(axis=0)
    return _solutions(total, size, rows)[best, :, np.arange(count)].T, errors.min(axis=0)


def _solutions(moments: Floats, size: int, rows: int) -> Floats:
    """(ridges, features, M)."""
    variances, axes = np.linalg.eigh(moments[:size, :size])
    shrunk = axes.T @ moments[:size, size:] / (variances[:, None] + rows * _RIDGES[:, None, None])
    solutions: Floats = axes @ shrunk
    return solutions
