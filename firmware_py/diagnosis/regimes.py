"""How the signals depend on the inputs where that is not linear: a normalised RBF network.

Each centre is a regime that the fit found (Moody and Darken 1989). A row's healthy value is a
linear function of the inputs plus a blend of the offsets of the regimes near it, and its spread is
a blend of theirs.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.diagnosis.knowledge import check_shapes


def _exponents(inputs: Floats, centres: Floats, inverse_lengths: Floats) -> Floats:
    """Of the kernels, less a term that is the same for every centre."""
    weighted = centres * inverse_lengths**2
    exponents: Floats = inputs @ weighted.T - 0.5 * (weighted * centres).sum(axis=1)
    return exponents


def memberships(inputs: Floats, centres: Floats, inverse_lengths: Floats) -> Floats:
    """(..., C), adding up to 1: Gaussian kernels of the distance from each centre."""
    exponents = _exponents(inputs, centres, inverse_lengths)
    kernels = np.exp(exponents - exponents.max(axis=-1, keepdims=True))
    shares: Floats = kernels / kernels.sum(axis=-1, keepdims=True)
    return shares


@dataclass(frozen=True)
class Regimes:
    """C regimes, U inputs, N readings. A reading that is linear has offsets of 0, scales of 1."""

    origin: Floats  # (U,), from which the inputs are counted
    centres: Floats  # (C, U)
    inverse_lengths: Floats  # (U,)
    slopes: Floats  # (U, N)
    offsets: Floats  # (C, N)
    scales: Floats  # (C, N): the spread there, as a multiple of the usual one

    def check(self, n: int, u: int) -> None:
        """Raises ValueError."""
        c = max(len(self.centres), 1)
        shapes = {"centres": (c, u), "slopes": (u, n), "offsets": (c, n), "scales": (c, n)}
        check_shapes(self, {**shapes, "origin": (u,), "inverse_lengths": (u,)})
        if self.scales.min() <= 0:
            raise ValueError("scales must be above 0")

    def aside(self, inputs: Floats) -> Floats:
        """The inputs (..., U) less the nearest centre, which is large between two regimes."""
        inputs = inputs - self.origin
        nearest = _exponents(inputs, self.centres, self.inverse_lengths).argmax(axis=-1)
        aside: Floats = inputs - self.centres[nearest]
        return aside

    def at(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The offsets and scales (..., N) for inputs (..., U)."""
        inputs = inputs - self.origin
        shares = memberships(inputs, self.centres, self.inverse_lengths)
        return inputs @ self.slopes + shares @ self.offsets, shares @ self.scales
