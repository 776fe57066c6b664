"""The Gaussian core: the one Kalman prediction and update, for every filter that needs them.

A `Gaussian` is a mean (..., n) and a covariance (..., n, n). Leading axes broadcast, so the same
code steps one filter or a bank of them. Nothing here adds or compares with an absolute number:
tolerances are relative to each state's own variance, so results do not depend on units.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.arrays import Floats, some

_EIGENVALUE_TOLERANCE = 1e-9  # of the correlation matrix, hence free of units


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
    sd = np.sqrt(diagonal(covariance))
    scale: Floats = sd[..., :, None] * sd[..., None, :]
    return np.linalg.inv(covariance / scale) / scale


def repaired(covariance: Floats) -> Floats | None:
    """The covariance with its negative directions removed, or None if it has none."""
    sd = np.sqrt(np.abs(diagonal(covariance)))
    sd = np.where(sd > 0, sd, 1.0)
    scale = sd[..., :, None] * sd[..., None, :]
    values, vectors = np.linalg.eigh(covariance / scale)
    if values.min() >= -_EIGENVALUE_TOLERANCE:
        return None
    kept = vectors * np.maximum(values, 0.0)[..., None, :]
    return symmetric(kept @ transposed(vectors) * scale)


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
        self.mean = (transition @ self.mean[..., None])[..., 0]
        if drive is not None:
            self.mean = self.mean + drive
        self.covariance = transition @ self.covariance @ transposed(transition) + noise

    def project(self, observation: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Mean (..., m) and covariance (..., m, m) of y = observation x + w."""
        mean = (observation @ self.mean[..., None])[..., 0]
        return mean, observation @ self.covariance @ transposed(observation) + noise

    def update(self, observation: Floats, noise: Floats, readings: Floats) -> None:
        """Take in readings (..., m) of y = observation x + w."""
        cross = self.covariance @ transposed(observation)
        gain = cross @ inverse(observation @ cross + noise)
        innovation = readings[..., None] - observation @ self.mean[..., None]
        self.mean = self.mean + (gain @ innovation)[..., 0]
        # Joseph's form, factored: a wide belief meets sharp readings after every long gap, and
        # the short form would then be a small difference of large numbers.
        reduced = self.covariance - gain @ transposed(cross)
        left_over = gain @ noise - reduced @ transposed(observation)
        self.covariance = symmetric(reduced + left_over @ transposed(gain))
        if some(diagonal(self.covariance) < 0):
            self.repair()

    def repair(self) -> None:
        """Restore positive semi-definiteness if it was lost. Costs an eigendecomposition."""
        mended = repaired(symmetric(self.covariance))
        if mended is not None:
            self.covariance = mended
            self.repairs += 1
