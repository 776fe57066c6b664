"""Gaussian moments of a nonlinear function from a few of its values (Lerner et al., section 5).

A rule of precision p is exact for every polynomial up to that degree. The rules are McNamee and
Stenger's: fully symmetric sets of points, whose weights follow from the Gaussian's moments.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from firmware_py.core.arrays import Floats

LINEARISED = 1  # as a precision: the extended Kalman filter's approximation
_ROOT_3, _INNER, _OUTER = math.sqrt(3), math.sqrt(3 - math.sqrt(6)), math.sqrt(3 + math.sqrt(6))
_GENERATORS: dict[int, tuple[tuple[float, ...], ...]] = {
    LINEARISED: ((), (1e-4,)),
    3: ((), (_ROOT_3,)),
    5: ((), (_ROOT_3,), (_ROOT_3,) * 2),
    7: ((), (_INNER,), (_OUTER,), (_INNER,) * 2, (_OUTER,) * 2, (_OUTER,) * 3),
}
_EVEN_MONOMIALS = ((), (2,), (4,), (2, 2), (4, 2), (2, 2, 2))  # by symmetry, no others are needed
PRECISIONS = tuple(_GENERATORS)


@dataclass(frozen=True)
class Rule:
    """For a unit Gaussian. The first point is the centre."""

    points: Floats  # (dimensions, count)
    weights: Floats  # (count,); some may be negative
    slopes: Floats  # (count, dimensions): takes values to their covariance with each dimension
    linear: bool


@cache
def rule(precision: int, dimensions: int) -> Rule:
    sets = [
        _orbit(generator, dimensions)
        for generator in _GENERATORS[precision]
        if len(generator) <= dimensions
    ]
    powers = [
        monomial
        for monomial in _EVEN_MONOMIALS
        if len(monomial) <= dimensions and sum(monomial) <= max(precision, 2)
    ]
    if precision == 5:
        powers.remove((4,))  # the generator is chosen to get this one right
    sums = [[np.prod(s[:, : len(p)] ** np.array(p), axis=1).sum() for s in sets] for p in powers]
    moments = [math.prod(math.prod(range(1, n, 2)) for n in monomial) for monomial in powers]
    weights = np.linalg.solve(np.array(sums), np.array(moments, dtype=float)).repeat(
        [len(points) for points in sets]
    )
    points = np.vstack(sets)
    slopes = points * weights[:, None]
    if precision == LINEARISED:
        weights = np.eye(len(points))[0]
    return Rule(points.T.copy(), weights.astype(float), slopes, precision == LINEARISED)


def _orbit(generator: tuple[float, ...], dimensions: int) -> Floats:
    points = []
    for axes in itertools.combinations(range(dimensions), len(generator)):
        for signs in itertools.product((1, -1), repeat=len(generator)):
            points.append(point := np.zeros(dimensions))
            point[list(axes)] = np.multiply(generator, signs)
    return np.array(points)


def nearest_covariance(
    parents: Floats, cross: Floats, variance: float, margin: float = 0.0
) -> tuple[Floats, float]:
    """The legal covariance with the parents, and variance, that are nearest those given.

    Negative weights can make an estimate illegal. Eqs. 4 and 5 mend it, and their Lagrange
    multiplier is the root of a falling function, which bisection finds.
    """
    values, vectors = np.linalg.eigh(parents)
    along = vectors.T @ cross

    def excess(multiplier: float) -> float:
        shrunk = along / (1 + multiplier / values)
        return float((shrunk**2 / values).sum()) - variance - multiplier / 2 + margin

    low, high = 0.0, 2 * excess(0.0)
    if high <= 0:
        return cross, variance
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return vectors @ (along / (1 + high / values)), variance + high / 2
