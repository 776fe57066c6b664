"""The windowed Gaussian process, beside the textbook's formula."""

import numpy as np
import pytest

from firmware_py.soft.candidates import Candidates
from firmware_py.soft.gaussian_process import Process, empty_window
from firmware_py.soft.lesson import Lesson, fades

WINDOW, NOISE, CURVATURE, DRIFT, SLOPE = 12, 0.05, 2.0, 0.02, 0.3
TRANSIENTS, TIME_CONSTANTS = np.array([0.1, 0.2, 0.3]), np.array([0.5, 3.0, 20.0])


def kernel(one, other):
    """Between two rows of two features and a time."""
    distance, apart = np.linalg.norm(one[:2] - other[:2]), abs(one[2] - other[2])
    return (
        CURVATURE * (1 + distance) * np.exp(-distance)
        + SLOPE**2 * one[:2] @ other[:2]
        + TRANSIENTS @ np.exp(-apart / TIME_CONSTANTS)
        + DRIFT * min(one[2], other[2])
        + 1e6  # a mean of which nothing is known
    )


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("results", [5, 30])
def test_it_gives_the_posterior_mean_of_the_results_in_its_window(results, logarithmic):
    rng = np.random.default_rng(0)
    waits = rng.uniform(0.5, 2, results + 1)
    rows = np.column_stack([rng.normal(size=(results + 1, 2)), waits.cumsum()])
    values = 5 + np.sin(2 * rows[:, 0]) + rows[:, 1]
    window = empty_window(WINDOW, 2, 2)
    process = Process(
        "", logarithmic, np.eye(2), SLOPE * np.eye(2), CURVATURE, NOISE, DRIFT, TRANSIENTS, *window
    )
    candidates = Candidates((process,), ())

    def regressors(i):
        return np.array([0.0, *rows[i, :2], 1.0, *fades(waits[i])])

    for i in range(results):
        lesson = Lesson(values[i], np.log(values[i]), waits[i], 0.0, False, 0.0, 0.0, 0.0)
        candidates.learn(regressors(i), lesson)

    kept, targets = rows[:-1][-WINDOW:], (np.log(values) if logarithmic else values)[:-1][-WINDOW:]
    gram = np.array([[kernel(a, b) for a in kept] for b in kept]) + NOISE * np.eye(len(kept))
    mean = [kernel(rows[-1], row) for row in kept] @ np.linalg.solve(gram, targets)
    expected = np.exp(mean) if logarithmic else mean
    assert candidates.predict(regressors(results)) == [pytest.approx(expected, rel=1e-5)]
