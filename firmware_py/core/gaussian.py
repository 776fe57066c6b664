"""The Gaussian core: the one Kalman prediction and update, for every filter that needs them.

A `Gaussian` is a mean (..., n) and a covariance (..., n, n). Leading axes broadcast, so the same
code steps one filter or a bank of them. Nothing here adds or compares with an absolute number:
tolerances are relative to each state's own variance, so results do not depend on units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, some
from firmware_py.core.snapshot import Kept

_EIGENVALUE_TOLERANCE = 1e-9  # of the correlation matrix, hence free of units
BELIEF = Kept(mean="mean", covariance="covariance", repairs="repairs")  # of a `Gaussian`


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: Floats) -> Floats:
    return matrices.diagonal(0, -2, -1)


def symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.swapaxes(-1, -2)) * 0.5


def inverse(covariance: Floats) -> Floats:
    """Invert through the correlation matrix, so that mixed units cost no precision."""
    if covariance.shape[-1] == 1:
        return 1.0 / covariance
    if covariance.shape == (2, 2):
        (a, b), (_, d) = covariance.tolist()
        if a > 0 and d > 0 and (left := 1 - (b / a) * (b / d)) > 0:
            off = -b / a / d / left
            return np.array([[1 / a / left, off], [off, 1 / d / left]])
    if covariance.shape == (3, 3) and (found := _inverse_of_three(covariance)) is not None:
        return found
    sd = np.sqrt(diagonal(covariance))
    scale: Floats = sd[..., :, None] * sd[..., None, :]
    return np.linalg.inv(covariance / scale) / scale


def _inverse_of_three(covariance: Floats) -> Floats | None:
    """By L D L' on floats, in a quarter of LAPACK's time. None unless it is positive definite."""
    (a, b, c), (_, d, e), (_, _, f) = covariance.tolist()
    if not a > 0:
        return None
    l21, l31 = b / a, c / a
    if not (second := d - l21 * b) > 0:
        return None
    l32 = (e - l31 * b) / second
    if not (third := f - l31 * c - l32 * l32 * second) > 0:
        return None
    m31 = l21 * l32 - l31  # the corner of the inverse of L
    p33, p23, p13 = 1 / third, -l32 / third, m31 / third
    p22, p12 = 1 / second - l32 * p23, -l21 / second + m31 * p23
    p11 = 1 / a + l21 * l21 / second + m31 * p13
    return np.array((p11, p12, p13, p12, p22, p23, p13, p23, p33)).reshape(3, 3)


def log_density(deviations: Floats, covariance: Floats) -> Floats:
    """Of Gaussians at (..., m) from their means, without the constant -m/2 log(2 pi)."""
    if covariance.shape[-1] == 1:
        variance = covariance[..., 0, 0]
        density: Floats = -0.5 * (deviations[..., 0] ** 2 / variance + np.log(variance))
        return density
    root = np.asarray(np.linalg.cholesky(covariance), dtype=float)
    white = np.linalg.solve(root, deviations[..., None])[..., 0]
    total: Floats = -0.5 * (white * white).sum(axis=-1) - np.log(diagonal(root)).sum(axis=-1)
    return total


def _scaled_eigen(covariance: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """The sd of each state, and the eigenvalues and eigenvectors in units of those."""
    sd = np.sqrt(np.abs(variances))
    sd = np.where(sd > 0, sd, 1.0)
    return sd, *np.linalg.eigh(covariance / (sd[..., :, None] * sd[..., None, :]))


def square_root(covariance: Floats, variances: Floats | None = None) -> Floats:
    """L such that L L' is the covariance less any negative directions. It may be singular.

    Those are found in units of `variances`, which are its own unless given.
    """
    variances = diagonal(covariance) if variances is None else variances
    sd, values, vectors = _scaled_eigen(covariance, variances)
    return sd[..., :, None] * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def repaired(covariance: Floats) -> Floats | None:
    """The covariance with its negative directions removed, or None if it has none."""
    if _scaled_eigen(covariance, diagonal(covariance))[1].min() >= -_EIGENVALUE_TOLERANCE:
        return None
    root = square_root(covariance)
    return symmetric(root @ transposed(root))


def repeated(transition: Floats, noise: Floats, steps: int) -> tuple[Floats, Floats, Floats]:
    """`steps` steps of x' = A x + d + v as one, in O(log steps) work.

    Returns the transition, the matrix that accumulates a constant drive d, and the noise.
    """
    total, drive, spread = np.eye(len(transition)), np.zeros_like(transition), np.zeros_like(noise)
    accumulate = np.eye(len(transition))
    while True:
        if steps & 1:
            total = transition @ total
            drive = transition @ drive + accumulate
            spread = transition @ spread @ transition.T + noise
        steps >>= 1
        if not steps:
            return total, drive, spread
        accumulate = transition @ accumulate + accumulate
        noise = transition @ noise @ transition.T + noise
        transition = transition @ transition


def _applied(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


# A matrix times a matrix, and times a vector. On small ones `dot` takes half the time of `@`, but
# it does not broadcast.
_Product = Callable[[Floats, Floats], Floats]
_OF_ONE: tuple[_Product, _Product] = np.ndarray.dot, np.ndarray.dot
_OF_A_BANK: tuple[_Product, _Product] = np.matmul, _applied


@dataclass(slots=True)
class Gaussian:
    """A belief about a state. `repairs` counts the times its covariance had to be mended."""

    mean: Floats
    covariance: Floats
    repairs: int = 0

    def predict(self, transition: Floats, noise: Floats, drive: Floats | None = None) -> None:
        """Step through x' = transition x + drive + v, where v has covariance `noise`."""
        self.mean, self.covariance = self.project(transition, noise)
        if drive is not None:
            self.mean = self.mean + drive

    def project(self, observation: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Mean (..., m) and covariance (..., m, m) of y = observation x + w."""
        if observation.ndim + self.covariance.ndim + self.mean.ndim == 5:  # no bank
            spread = observation.dot(self.covariance).dot(observation.T)
            return observation.dot(self.mean), spread + noise
        spread = observation @ self.covariance @ transposed(observation)
        return _applied(observation, self.mean), spread + noise

    def update(self, observation: Floats, noise: Floats, readings: Floats) -> None:
        """Take in readings (..., m) of y = observation x + w."""
        if observation.shape[:-1] == (1,):
            self._update_one(observation[0], noise[..., 0, 0], readings[..., 0])
        else:
            self._update_many(observation, noise, readings)
        variances = self.covariance.diagonal(0, -2, -1)
        if min(variances.tolist()) < 0 if variances.ndim == 1 else some(variances < 0):
            self.repair()

    def _update_one(self, observation: Floats, noise: Floats, reading: Floats) -> None:
        """One reading needs no inverse, which makes the short form both safe and much quicker."""
        mean, covariance = self.mean.T, self.covariance.T  # a bank's axes last, to broadcast
        cross = observation.dot(covariance.reshape(len(mean), -1)).reshape(mean.shape)
        sd = np.sqrt(cross.T.dot(observation) + noise).T
        cross /= sd
        self.mean = (mean + cross * ((reading - self.mean.dot(observation)).T / sd)).T
        self.covariance = (
            0.5 * (covariance + covariance.swapaxes(0, 1)) - cross[:, None] * cross
        ).T

    def _update_many(self, observation: Floats, noise: Floats, readings: Floats) -> None:
        mean, covariance, sideways = self.mean, self.covariance, observation.swapaxes(-1, -2)
        banked = observation.ndim + covariance.ndim + noise.ndim + mean.ndim + readings.ndim > 8
        times, applied = _OF_A_BANK if banked else _OF_ONE
        cross = times(covariance, sideways)
        gain = times(cross, inverse(times(observation, cross) + noise))
        self.mean = mean + applied(gain, readings - applied(observation, mean))
        # Joseph's form, factored: a wide belief meets sharp readings after every long gap, and
        # the short form would then be a small difference of large numbers.
        reduced = covariance - times(gain, cross.swapaxes(-1, -2))
        reduced += times(times(gain, noise) - times(reduced, sideways), gain.swapaxes(-1, -2))
        self.covariance = symmetric(reduced)

    def repair(self) -> None:
        """Restore positive semi-definiteness if it was lost. Costs an eigendecomposition."""
        mended = repaired(symmetric(self.covariance))
        if mended is not None:
            self.covariance = mended
            self.repairs += 1
