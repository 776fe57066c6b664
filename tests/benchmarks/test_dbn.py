"""A step of the RWGS network beside two UKFs on the same functions."""

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from firmware_py.dbn import NetworkFilter
from firmware_py.plants.rwgs import network
from tests.support.rwgs import USUAL, drawn_from, tracked
from tests.support.timing import at_least, at_most, quickest

pytestmark = pytest.mark.study
STEPS = 20


class Joint:
    """The network as one function for a UKF, with its process noise worked out once and added."""

    def __init__(self, net):
        self.slices = slices = NetworkFilter(net, ["h2_fraction"]).slices
        plan, states, size = slices.plan, len(slices.plan.states), len(slices.names)
        self.places, self.rows = np.transpose(
            [(i, plan.row_of[n]) for i, n in enumerate(slices.names) if n in plan.row_of]
        )
        self.observation, _, noise = slices.sensors(USUAL)
        start = np.tile(slices.start_mean[:states, None], len(plan.row_of) + 1)
        draws = np.eye(len(plan.row_of), len(plan.row_of) + 1)
        nudged = plan.evaluate(start, USUAL, draws)[self.rows]
        loadings = nudged[:, :-1] - nudged[:, -1:]
        others = size - slices.size
        self.process = np.diag(np.pad(1 - slices.contraction**2, (states, others)) + 1e-8)
        self.process[np.ix_(self.places, self.places)] += loadings @ loadings.T
        self.noise, self.mean = np.diag(noise**2), np.pad(slices.start_mean, (0, others))
        self.covariance = np.diag(np.pad(slices.start_sd**2, (0, others), constant_values=1))

    def moved(self, points):
        """Each is a column."""
        slices, states = self.slices, len(self.slices.plan.states)
        after = np.empty((len(slices.names), points.shape[1]))
        after[self.places] = slices.plan.evaluate(points[:states], USUAL)[self.rows]
        after[states : slices.size] = slices.contraction[:, None] * points[states : slices.size]
        return after


def filterpys(joint, readings):
    size = len(joint.mean)
    points = MerweScaledSigmaPoints(size, alpha=0.25, beta=2.0, kappa=0.0)
    functions = lambda x: joint.observation @ x, lambda x, _: joint.moved(x[:, None])[:, 0]
    ukf = UnscentedKalmanFilter(size, len(joint.noise), 1, *functions, points)
    ukf.x, ukf.P, ukf.Q, ukf.R = joint.mean, joint.covariance, joint.process, joint.noise
    for row in readings:
        ukf.predict()
        ukf.update(row)
    return ukf.x[joint.slices.names.index("h2_fraction")]


def vectorised(joint, readings):
    """All the points in one call, and the linear sensors by a plain Kalman update."""
    size, h, x, p = joint.slices.size, joint.observation, joint.mean, joint.covariance
    unit = np.sqrt(3) * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])
    weights = np.append(1 - size / 3, np.full(2 * size, 1 / 6))
    for row in readings:
        points = joint.moved(x[:size, None] + np.linalg.cholesky(p[:size, :size]) @ unit)
        x, away = points @ weights, points[:, 1:] - points[:, :1]
        p = away @ away.T / 6 + joint.process
        gain = np.linalg.solve(h @ p @ h.T + joint.noise, h @ p).T
        x, p = x + gain @ (row - h @ x), p - gain @ h @ p
    return x[joint.slices.names.index("h2_fraction")]


def test_a_step_beside_a_vectorised_ukf_and_filterpys():
    _, columns = drawn_from(net := network(faults=False), 0, STEPS)
    joint, readings = Joint(net), np.transpose([columns[sensor.tag] for sensor in net.sensors])

    def ours(tracker):
        fresh = tracker.snapshot()
        return lambda: tracker.restore(fresh) or tracked(tracker, columns)[0, -1]

    works = (
        ours(NetworkFilter(net, ["h2_fraction"])),
        lambda: vectorised(joint, readings),
        lambda: filterpys(joint, readings),
        ours(NetworkFilter(network(), ["h2_fraction"])),
    )
    assert [works[1](), works[2]()] == pytest.approx([works[0]()] * 2, abs=0.005)
    own, plain, looped, mixture = quickest(*works) / STEPS * 1e3
    print(
        f"\n{own:.2f} ms a step, and {mixture:.2f} with faults; a vectorised UKF {plain:.2f}, "
        f"filterpy's {looped:.1f}"
    )
    at_least("times faster than filterpy's UKF, for an RWGS step", looped / own, 10)
    at_most("an RWGS step, over a vectorised UKF's", own / plain, 3.3, aim=1)
