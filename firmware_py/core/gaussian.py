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
    return 0.5 * (matrices + transposed(matrices))


def inverse(covariance: Floats) -> Floats:
    """Invert through the correlation matrix, so that mixed units cost no precision."""
    if covariance.shape[-1] == 1:
        return 1.0 / covariance
    if covariance.shape == (2, 2):
        (a, b), (_, d) = covariance.tolist()
        if a > 0 and d > 0 and (left := 1 - (b / a) * (b / d)) > 0:
            off = -b / a / d / left
            return np.array([[1 / a / left, off], [off, 1 / d / left]])
    sd = np.sqrt(diagonal(covariance))
    scale: Floats = sd[..., :, None] * sd[..., None, :]
    return np.linalg.inv(covariance / scale) / scale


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


def _correlation_eigen(covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """The sd of each state, and the eigenvalues and eigenvectors of their correlation."""
    sd = np.sqrt(np.abs(diagonal(covariance)))
    sd = np.where(sd > 0, sd, 1.0)
    return sd, *np.linalg.eigh(covariance / (sd[..., :, None] * sd[..., None, :]))


def square_root(covariance: Floats) -> Floats:
    """L such that L L' is the covariance less any negative directions. It may be singular."""
    sd, values, vectors = _correlation_eigen(covariance)
    return sd[..., :, None] * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def repaired(covariance: Floats) -> Floats | None:
    """The covariance with its negative directions removed, or None if it has none."""
    if _correlation_eigen(covariance)[1].min() >= -_EIGENVALUE_TOLERANCE:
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


@dataclass(slots=True)
class Gaussian:
    """A belief about a state. `repairs` counts the times its covariance had to be mended."""

    mean: Floats
    covariance: Floats
    repairs: int = 0

    def predict(self, transition: Floats, noise: Floats, drive: Floats | None = None) -> None:
        """Step through x' = transition x + drive + v, where v has covariance `noise`."""
        times = self._product(transition)
        self.mean = times(transition, self.mean[..., None])[..., 0]
        if drive is not None:
            self.mean = self.mean + drive
        self.covariance = times(times(transition, self.covariance), transposed(transition)) + noise

    def project(self, observation: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Mean (..., m) and covariance (..., m, m) of y = observation x + w."""
        times = self._product(observation)
        mean = times(observation, self.mean[..., None])[..., 0]
        return mean, times(times(observation, self.covariance), transposed(observation)) + noise

    def _product(self, matrices: Floats) -> Callable[[Floats, Floats], Floats]:
        """On small matrices `dot` takes half the time of `@`, but it does not broadcast."""
        return np.ndarray.dot if matrices.ndim + self.covariance.ndim == 4 else np.matmul

    def update(self, observation: Floats, noise: Floats, readings: Floats) -> None:
        """Take in readings (..., m) of y = observation x + w."""
        if observation.shape[:-1] == (1,):
            self._update_one(observation[0], noise[..., 0, 0], readings[..., 0])
        else:
            self._update_many(observation, noise, readings)
        if some(diagonal(self.covariance) < 0):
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

    def _update_many(self, observation: Floats, noise: Floats, readings: Floats) -> Floats:
        """Returns the gain."""
        times, sideways = self._product(observation), transposed(observation)
        times = times if noise.ndim + readings.ndim == 3 else np.matmul
        cross = times(self.covariance, sideways)
        gain = times(cross, inverse(times(observation, cross) + noise))
        innovation = readings[..., None] - times(observation, self.mean[..., None])
        self.mean = self.mean + times(gain, innovation)[..., 0]
        # Joseph's form, factored: a wide belief meets sharp readings after every long gap, and
        # the short form would then be a small difference of large numbers.
        reduced = self.covariance - times(gain, transposed(cross))
        reduced += times(times(gain, noise) - times(reduced, sideways), transposed(gain))
        self.covariance = symmetric(reduced)
        return gain

    def repair(self) -> None:
        """Restore positive semi-definiteness if it was lost. Costs an eigendecomposition."""
        mended = repaired(symmetric(self.covariance))
        if mended is not None:
            self.covariance = mended
            self.repairs += 1
