import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

from firmware_py.core.cubature import nearest_covariance, rule


def moment_errors(precision, dimensions, degree):
    cubature = rule(precision, dimensions)
    for axes in itertools.combinations_with_replacement(range(dimensions), degree):
        powers = np.bincount(np.array(axes, dtype=int), minlength=dimensions)
        exact = math.prod(0 if n % 2 else math.prod(range(1, n, 2)) for n in powers)
        yield abs(cubature.weights @ np.prod(cubature.points.T**powers, axis=1) - exact)


@pytest.mark.parametrize("dimensions", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("precision", [3, 5, 7])
def test_a_rule_is_exact_up_to_its_degree_and_not_beyond(precision, dimensions):
    for degree in range(precision + 1):
        assert max(moment_errors(precision, dimensions, degree)) < 1e-8
    # On one axis, five points happen to be Gauss and Hermite's, and so do better.
    beyond = {3: 6, 5: 6, 7: 10}[precision] if dimensions == 1 else precision + 1
    assert max(moment_errors(precision, dimensions, beyond)) > 0.1


@pytest.mark.parametrize("d", [3, 5, 10])
def test_the_point_counts_are_the_papers(d):
    counts = [len(rule(precision, d).weights) for precision in (3, 5, 7)]
    assert counts == [2 * d + 1, 2 * d**2 + 1, (4 * d**3 + 8 * d) // 3 + 1]


@pytest.mark.parametrize("seed", range(5))
def test_the_repair_is_what_an_optimiser_finds(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 5))
    parents, cross = root @ root.T, rng.normal(size=3)
    variance = 0.3 * cross @ np.linalg.solve(parents, cross)
    given = np.append(cross, variance)
    best = minimize(
        lambda x: ((x - given) ** 2).sum(),
        given,
        constraints={
            "type": "ineq",
            "fun": lambda x: x[3] - x[:3] @ np.linalg.solve(parents, x[:3]),
        },
        tol=1e-13,
    )
    np.testing.assert_allclose(
        np.append(*nearest_covariance(parents, cross, variance)), best.x, atol=1e-5
    )
    assert nearest_covariance(parents, cross, 4 * variance)[1] == 4 * variance
