"""Dynamic linear models: Kalman filters on the weights of one regression, at different rates.

Each takes a lab result, or its logarithm, to be

    share * base + weights . (features @ basis) + offset + transients + noise

where `base` is the estimate of the asset's own model, if it has one. The weights and the offset
are random walks. The variance of each state rises towards a ceiling, not without end, so a weight
that the features do not excite for a year is no wilder at the end of it than before the fit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, some
from firmware_py.core.gaussian import BELIEF, Gaussian
from firmware_py.core.snapshot import Snapshot
from firmware_py.soft.lesson import ENDED, TRANSIENT_INTERVALS, TRANSIENTS, Lesson, fades
from firmware_py.soft.settings import DEFAULTS, Settings


@dataclass(frozen=True)
class Regression:
    """The candidates that share a basis, as they start. Only the ratios of variances matter.

    A state is the weights, then the offset, then the transients.
    """

    names: tuple[str, ...]  # of the candidates
    share: float
    basis: Floats  # (features, weights)
    mean: Floats  # (candidates, states)
    covariance: Floats  # (candidates, states, states)
    ceiling: Floats  # (candidates, states)
    drift: Floats  # (candidates, states): the variance gained in an interval, far under the ceiling
    noise: Floats  # (candidates,)
    logarithmic: bool = False

    def check(self, features: int) -> None:
        """Raises ValueError."""
        count, weights = len(self.names), self.basis.shape[-1]
        size = weights + 1 + TRANSIENTS
        arrays = (self.basis, self.mean, self.covariance, self.ceiling, self.drift, self.noise)
        shapes = [(features, weights), (count, size), (count, size, size)]
        if [array.shape for array in arrays] != [*shapes, (count, size), (count, size), (count,)]:
            raise ValueError("its arrays do not fit each other")
        if not all(np.isfinite(array).all() for array in arrays):
            raise ValueError("it has numbers that are not finite")
        if min(self.noise.min(), self.ceiling.min()) <= 0 or self.drift.min() < 0:
            raise ValueError("its variances must be above 0")


@dataclass(frozen=True)
class ProcessNoise:
    """What one candidate assumes. Each is a variance; those of a drift are for one interval."""

    noise: float  # of a result
    offset_drift: float = 0.0
    weight_drift: float = 0.0  # as a share of a weight's variance before any result
    transients: tuple[float, ...] = (0.0,) * TRANSIENTS
    batch_drift: float | None = None  # of the slowest transient, if that is a batch's offset


def untaught(
    candidates: dict[str, ProcessNoise], basis: Floats, offset_variance: float, share: float = 0.0
) -> Regression:
    """Before any result. `basis` is scaled so that each weight then has a variance of 1."""
    weights, start, ceiling, drift = np.ones(basis.shape[1]), [], [], []
    for own in candidates.values():
        transients = np.maximum(own.transients, 1e-9 * own.noise)
        start.append(np.diag([*weights, offset_variance, *transients]))
        widest_offset = max(offset_variance, 1e3 * own.offset_drift, 1e3 * own.noise)
        ceiling.append([*weights * max(1.0, 30 * own.weight_drift), widest_offset, *transients])
        renewal = 2 * transients / TRANSIENT_INTERVALS
        if own.batch_drift is not None:
            renewal[-1] = own.batch_drift
        drift.append([*weights * own.weight_drift, own.offset_drift, *renewal])
    return Regression(
        names=tuple(candidates),
        share=share,
        basis=basis,
        mean=np.zeros(np.shape(drift)),
        covariance=np.array(start),
        ceiling=np.array(ceiling),
        drift=np.array(drift),
        noise=np.array([own.noise for own in candidates.values()]),
    )


def _mirrored(covariances: Floats) -> Floats:
    """From their upper triangles, and in the order in memory that `_variances` needs."""
    return np.ascontiguousarray(np.triu(covariances) + np.triu(covariances, 1).swapaxes(1, 2))


class FilterBank:
    """The belief is of the moment at which the newest sample was drawn."""

    def __init__(self, regression: Regression, settings: Settings = DEFAULTS) -> None:
        self.regression = regression
        self.belief = Gaussian(regression.mean.copy(), _mirrored(regression.covariance))
        self._rate = regression.drift / regression.ceiling / 2
        self._offset = offset = regression.basis.shape[1]
        self._transients = slice(offset + 1, None)
        # A candidate takes the plant to jump in the ways in which it takes it to drift.
        self._jumps = np.zeros_like(regression.drift)
        self._jumps[:, :offset] = settings.weights_jump * regression.drift[:, :offset]
        self._jumps[:, offset] = regression.drift[:, offset] + 1e-9 * regression.noise
        self._diagonal = np.arange(regression.mean.shape[1])
        self._shares = np.full((len(regression.names), 1), regression.share)

    def coefficients(self) -> Floats:
        """A row for each candidate: on the base, the features, a 1 and each transient's fade."""
        mean, regression = self.belief.mean, self.regression
        on_features = mean[:, : self._offset] @ regression.basis.T
        return np.concatenate((self._shares, on_features, mean[:, self._offset :]), axis=1)

    def learn(self, base: float, features: Floats, lesson: Lesson) -> None:
        regression, belief, behind = self.regression, self.belief, max(-lesson.ahead, 0.0)
        if lesson.ahead > 0:
            self._wait(lesson.ahead, lesson.new_batch)
        left = ENDED if behind and lesson.new_batch else fades(behind, bool(lesson.batch))
        row = np.concatenate([features @ regression.basis, [1.0], left])
        noise = regression.noise
        if behind:
            wandered = self._gained(self._decays(behind, lesson.new_batch))
            lasting = self._offset + 1
            noise = noise + wandered[:, :lasting] @ row[:lasting] ** 2
            noise = noise + wandered[:, self._transients].sum(axis=1)
        blur = lesson.blur + (lesson.blindness if self._offset else 0.0)
        if blur or lesson.jump:
            expected = belief.covariance @ row @ row + noise
            if lesson.batch:  # the jump is this batch's own, so the slowest transient takes it
                opened = np.outer(lesson.jump * expected * row[-1], self._diagonal == len(row) - 1)
            else:
                opened = self._jumps * (lesson.jump * expected / (self._jumps @ row**2))[:, None]
            self._variances()[:] += opened
            noise = noise + blur * expected
        value = lesson.logarithm if regression.logarithmic else lesson.value
        self._update(row, noise, value - regression.share * base)

    def _update(self, row: Floats, noise: Floats, value: float) -> None:
        """Kalman's update by one reading, in place. It keeps the covariance exactly symmetric."""
        belief = self.belief
        cross = belief.covariance @ row
        sd = np.sqrt(cross @ row + noise)
        cross /= sd[:, None]
        belief.mean += cross * ((value - belief.mean @ row) / sd)[:, None]
        belief.covariance -= cross[:, :, None] * cross[:, None, :]
        if some(self._variances() < 0):
            belief.repair()
            belief.covariance = _mirrored(belief.covariance)

    def _variances(self) -> Floats:
        """A view of the diagonals, which can be written to."""
        covariance = self.belief.covariance
        return covariance.reshape(len(covariance), -1)[:, :: covariance.shape[1] + 1]

    def _decays(self, intervals: float, new_batch: bool) -> Floats:
        """The exponent by which each state forgets, in that time."""
        decays = intervals * self._rate
        if new_batch:
            decays[:, self._transients] = math.inf
        return decays

    def _gained(self, decays: Floats) -> Floats:
        gained: Floats = -np.expm1(-2 * decays) * self.regression.ceiling
        return gained

    def _wait(self, intervals: float, new_batch: bool) -> None:
        decays = self._decays(intervals, new_batch)
        belief, kept = self.belief, np.exp(-decays)
        belief.mean[:, self._transients] *= kept[:, self._transients]
        belief.covariance *= kept[:, :, None] * kept[:, None, :]
        self._variances()[:] += self._gained(decays)

    def snapshot(self) -> Snapshot:
        """A covariance is symmetric, so its lower triangle is left as zeros, which compress."""
        return BELIEF.take(replace(self.belief, covariance=np.triu(self.belief.covariance)))

    def restore(self, snapshot: Snapshot) -> None:
        BELIEF.put(self.belief, snapshot)
        self.belief.covariance = _mirrored(self.belief.covariance)
