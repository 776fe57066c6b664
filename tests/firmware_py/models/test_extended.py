import math

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from firmware_py import AssumedModel, State
from firmware_py.models.extended import ExtendedFilter
from firmware_py.models.schedule import scheduled


def pendulum(sine, **options):
    return AssumedModel(
        states={"angle": State(0.01, 0.5), "rate": State(0.05, 0.5)},
        inputs=["torque"],
        readings={"reach": 0.05},
        step=lambda x, u: (x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - sine(x[0]))),
        observe=lambda x, u: [sine(x[0])],
        start=lambda u: (0.3, 0.0),
        **options,
    )


@pytest.mark.parametrize("model", [pendulum(np.sin), pendulum(math.sin, vectorised=False)])
def test_it_agrees_with_filterpy_for_arrays_and_for_a_black_box(model):
    ours, theirs, rng = ExtendedFilter(model), ExtendedKalmanFilter(2, 1), np.random.default_rng(0)
    theirs.x, theirs.P, theirs.R = np.array([0.3, 0.0]), np.eye(2) / 4, np.array([[0.05**2]])
    for torque, reach in rng.normal(size=(50, 2, 1)) * 0.2:
        ours.predict(torque, 1)
        ours.update(reach, np.array([True]))
        (a, w), slopes = theirs.x, np.array([[1, 0.1], [-0.1 * math.cos(theirs.x[0]), 1]])
        theirs.x = np.array([a + 0.1 * w, w + 0.1 * (torque[0] - math.sin(a))])
        theirs.P = slopes @ theirs.P @ slopes.T + np.diag([0.01, 0.05]) ** 2
        theirs.update(reach, lambda x: np.array([[math.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
    np.testing.assert_allclose(ours.estimate().mean, theirs.x, atol=1e-6)
    np.testing.assert_allclose(ours.estimate().sd ** 2, np.diag(theirs.P), rtol=1e-5)


def test_a_schedule_is_exact_at_its_points_and_blends_their_tangents_between():
    knots = np.array([[1.0], [2.0], [3.0]])
    step = scheduled(lambda x, u: [x[0] ** 2 + u[0]], knots, 0 * knots, along=0)
    found = step(np.array([[1.0, 2.5, 4.0]]), np.array([[0.0, 1.0, 0.0]]))
    np.testing.assert_allclose(found, [[1.0, 7.0, 15.0]], atol=1e-4)
