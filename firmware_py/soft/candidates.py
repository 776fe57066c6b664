"""Candidates: Kalman filters on the weights of one regression, which adapt at different rates.

Each takes a lab result to be

    share * base + weights . (features @ basis) + offset + transients + noise

where `base` is the estimate of the asset's own model, if it has one. The weights and the offset
wander. A transient is an upset that the features do not show, and fades with its time constant.
Time is counted in intervals, the usual time between two lab samples.

The variance of each state rises towards a ceiling, not without end, so a weight that the features
do not excite for a year is no wilder at the end of it than before the fit.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import BELIEF, Gaussian
from firmware_py.core.snapshot import Snapshot

TRANSIENT_INTERVALS = np.array([0.5, 3.0, 20.0])
TRANSIENTS = len(TRANSIENT_INTERVALS)
_OFFSET = -1 - TRANSIENTS  # a state is the weights, then the offset, then the transients
_WEIGHTS_JUMP = 0.1  # beside the offset: one result cannot say which weight it was


@dataclass(frozen=True)
class Regression:
    """The candidates that share a basis, as they start. Only the ratios of variances matter."""

    names: tuple[str, ...]  # of the candidates
    share: float
    basis: Floats  # (features, weights)
    mean: Floats  # (candidates, states)
    covariance: Floats  # (candidates, states, states)
    ceiling: Floats  # (candidates, states)
    drift: Floats  # (candidates, states): the variance gained in an interval, far under the ceiling
    noise: Floats  # (candidates,)

    def check(self, features: int) -> None:
        """Raises ValueError."""
        count, weights = len(self.names), self.basis.shape[-1]
        size = weights + 1 + TRANSIENTS
        arrays = (self.basis, self.mean, self.covariance, self.ceiling, self.drift, self.noise)
        shapes = [(features, weights), (count, size), (count, size, size)]
        if [each.shape for each in arrays] != [*shapes, (count, size), (count, size), (count,)]:
            raise ValueError("its arrays do not fit each other")
        if not all(np.isfinite(each).all() for each in arrays):
            raise ValueError("it has numbers that are not finite")
        if min(self.noise.min(), self.ceiling.min()) <= 0 or self.drift.min() < 0:
            raise ValueError("its variances must be above 0")


@dataclass(frozen=True)
class Pace:
    """What one candidate assumes. Each is a variance; those of a drift are for one interval."""

    noise: float
    offset_drift: float = 0.0
    weight_drift: float = 0.0  # as a share of a weight's variance before any result
    transients: tuple[float, ...] = (0.0,) * TRANSIENTS


def untaught(
    paces: dict[str, Pace], basis: Floats, offset_variance: float, share: float = 0.0
) -> Regression:
    """Before any result. `basis` is scaled so that each weight then has a variance of 1."""
    weights, start, ceiling, drift = np.ones(basis.shape[1]), [], [], []
    for pace in paces.values():
        transients = np.maximum(pace.transients, 1e-9 * pace.noise)
        start.append(np.diag([*weights, offset_variance, *transients]))
        widest_offset = max(offset_variance, 1e3 * pace.offset_drift, 1e3 * pace.noise)
        ceiling.append([*weights * max(1.0, 30 * pace.weight_drift), widest_offset, *transients])
        fading = 2 * transients / TRANSIENT_INTERVALS
        drift.append([*weights * pace.weight_drift, pace.offset_drift, *fading])
    return Regression(
        names=tuple(paces),
        share=share,
        basis=basis,
        mean=np.zeros(np.shape(drift)),
        covariance=np.array(start),
        ceiling=np.array(ceiling),
        drift=np.array(drift),
        noise=np.array([pace.noise for pace in paces.values()]),
    )


class Candidates:
    """The belief is of the moment at which the newest sample was drawn."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        self.belief = Gaussian(regression.mean.copy(), regression.covariance.copy())
        self._rate = regression.drift / regression.ceiling / 2
        # A candidate takes the plant to jump in the ways in which it takes it to drift.
        self._jumps = np.zeros_like(regression.drift)
        self._jumps[:, :_OFFSET] = _WEIGHTS_JUMP * regression.drift[:, :_OFFSET]
        self._jumps[:, _OFFSET] = regression.drift[:, _OFFSET] + 1e-9 * regression.noise
        self._diagonal = np.arange(regression.mean.shape[1])

    def coefficients(self) -> Floats:
        """A row for each candidate: on the base, the features, a 1 and each transient's fade."""
        mean, regression = self.belief.mean, self.regression
        share = np.full((len(mean), 1), regression.share)
        return np.hstack([share, mean[:, :_OFFSET] @ regression.basis.T, mean[:, _OFFSET:]])

    def wait(self, intervals: float) -> None:
        belief, kept = self.belief, np.exp(-intervals * self._rate)
        belief.mean[:, -TRANSIENTS:] *= kept[:, -TRANSIENTS:]
        belief.covariance *= kept[:, :, None] * kept[:, None, :]
        gained = -np.expm1(-2 * intervals * self._rate) * self.regression.ceiling
        belief.covariance[:, self._diagonal, self._diagonal] += gained

    def learn(
        self, base: float, features: Floats, lab: float, behind: float, blur: float, jump: float
    ) -> None:
        """Take in a sample that was drawn `behind` intervals before the newest.

        `blur` is added to its variance, and `jump` to that of the estimate. Both are multiples of
        the variance with which a candidate expects it.
        """
        regression, belief = self.regression, self.belief
        row = np.concatenate([features @ regression.basis, [1.0], fades(behind)])
        noise = regression.noise
        if behind:
            wandered = -np.expm1(-2 * behind * self._rate) * regression.ceiling
            noise = noise + wandered[:, :-TRANSIENTS] @ row[:-TRANSIENTS] ** 2
            noise = noise + wandered[:, -TRANSIENTS:].sum(axis=1)
        if blur or jump:
            expected = belief.covariance @ row @ row + noise
            opened = self._jumps * (jump * expected / (self._jumps @ row**2))[:, None]
            belief.covariance[:, self._diagonal, self._diagonal] += opened
            noise = noise + blur * expected
        left = np.full((len(noise), 1), lab - regression.share * base)
        belief.update(row[None], noise[:, None, None], left)
        # In one order in memory, so that a restored filter rounds as this one does.
        belief.mean = np.ascontiguousarray(belief.mean)
        belief.covariance = np.ascontiguousarray(belief.covariance)

    def snapshot(self) -> Snapshot:
        return BELIEF.take(self.belief)

    def restore(self, snapshot: Snapshot) -> None:
        BELIEF.put(self.belief, snapshot)


def fades(intervals: float) -> Floats:
    """What is left of each transient."""
    left: Floats = np.exp(-intervals / TRANSIENT_INTERVALS)
    return left
