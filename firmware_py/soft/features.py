"""From the inputs' past to the features of a regression.

A term is one input through a dead time and a first-order lag. A radial basis function (RBF) is a
Gaussian kernel over some of the terms, and a weighted sum of those is a nonlinear regression.
"""

import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.core.snapshot import Kept, Snapshot

MOST_REACH_STEPS = 20_000
FOR_EVER = 1e12  # steps: the gap before the first row


@dataclass(frozen=True)
class Terms:
    """Each array has an entry for each term."""

    input: Integers
    dead_steps: Integers
    lag_steps: Floats

    @property
    def reach(self) -> int:
        """The steps after which an input's value no longer shows in any term."""
        return 1 + math.ceil(float((self.dead_steps + 4 * self.lag_steps).max()))

    def check(self, inputs: int) -> None:
        """Raises ValueError."""
        shapes = {array.shape for array in (self.input, self.dead_steps, self.lag_steps)}
        if shapes != {(self.input.size,)} or not self.input.size:
            raise ValueError("its terms do not fit each other")
        lowest = min(self.input.min(), self.dead_steps.min(), self.lag_steps.min())
        if lowest < 0 or self.input.max() >= inputs or self.reach > MOST_REACH_STEPS:
            raise ValueError("a term has an input or a lag that cannot be")


@dataclass(frozen=True)
class RbfFeatures:
    terms: Integers  # those that they lie over
    inverse_lengths: Floats  # 1 over the length scale along each such term
    centres: Floats  # (functions, those terms), in length scales

    def check(self, terms: int) -> None:
        """Raises ValueError."""
        if not len(self.centres):
            return
        fitting = self.terms.shape == self.inverse_lengths.shape == self.centres.shape[1:]
        if not fitting or not ((self.terms >= 0) & (self.terms < terms)).all():
            raise ValueError("its RBF features do not fit its terms")


class SquaredDistances:
    """From one point to many, times a factor. It is a single product: |x|² - 2 x.c + |c|²."""

    def __init__(self, centres: Floats, factor: float = 1.0) -> None:
        ones, squares = np.ones(len(centres)), np.einsum("ij,ij->i", centres, centres)
        self._matrix = factor * np.column_stack([-2 * centres, ones, squares])
        self._vector = np.ones(self._matrix.shape[1])
        self.point = self._vector[:-2]  # for the caller to fill

    def __call__(self) -> Floats:
        self._vector[-2] = self.point.dot(self.point)
        squares: Floats = self._matrix.dot(self._vector)
        return squares


class RbfLayer:
    """The features of one step: the terms, and after them the height of each function."""

    def __init__(self, rbf: RbfFeatures, terms: int) -> None:
        self._rbf, self._exponents = rbf, SquaredDistances(rbf.centres, -0.5)
        self._features = np.zeros(terms + len(rbf.centres))
        self._terms, self._heights = self._features[:terms], self._features[terms:]

    def features(self, terms: Floats) -> Floats:
        self._terms[:] = terms
        np.multiply(terms[self._rbf.terms], self._rbf.inverse_lengths, self._exponents.point)
        np.exp(self._exponents(), self._heights)
        return self._features


def kept_a_step(lag_steps: Floats) -> Floats:
    return np.exp(-1 / np.maximum(lag_steps, 1e-3))


def bridge(before: Floats, after: Floats, steps: float, persistence: Floats, most: int) -> Floats:
    """The likeliest inputs between two that are `steps` apart: the last `most` rows of them.

    They are joined by nearly a line if the gap is short, and fall to their means if it is long.
    """

    def share(away: Floats) -> Floats:
        near: Floats = persistence**away - persistence ** (2 * steps - away)
        return near / (1 - persistence ** (2 * steps))

    left = np.arange(min(steps - 1.0, most), 0, -1)[:, None]
    return share(steps - left) * before + share(left) * after


class Lags:
    """The terms, step by step."""

    _KEPT = Kept(ring="_ring", newest="_newest", values="_values", started="_started")

    def __init__(self, terms: Terms, persistence: Floats) -> None:
        self._persistence, self._reach = persistence, terms.reach
        self._ring = np.zeros((terms.dead_steps.max() + 1, len(persistence)))
        self._places = terms.input - terms.dead_steps * len(persistence)  # from the newest row
        self._inputs = terms.input
        self._gain = 1 - kept_a_step(terms.lag_steps)
        self._values = np.zeros(len(terms.input))
        self._newest, self._started = 0, False

    def step(self, inputs: Floats, steps: int) -> Floats:
        if steps > 1 or not self._started:
            before, gap = self._ring[self._newest], steps if self._started else FOR_EVER
            for guessed in bridge(before, inputs, gap, self._persistence, self._reach):
                self._push(guessed)
            self._started = True
        self._push(inputs)
        return self._values

    def restart(self, inputs: Floats) -> Floats:
        """In place of a step: a new batch owes nothing to the inputs of the last."""
        self._ring[:], self._started = inputs, True
        self._values = inputs[self._inputs]
        return self._values

    def _push(self, inputs: Floats) -> None:
        self._newest = (self._newest + 1) % len(self._ring)
        self._ring[self._newest] = inputs
        change = self._ring.take(self._places + self._newest * len(inputs))  # below 0 it wraps
        change -= self._values
        change *= self._gain
        self._values += change

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
