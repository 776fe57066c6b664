"""A step of the RWGS network beside filterpy's UKF on the same functions."""

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from firmware_py.dbn import NetworkFilter
from firmware_py.plants.rwgs import network
from tests.support.rwgs import USUAL, drawn_from, tracked
from tests.support.timing import quickest

pytestmark = pytest.mark.study
STEPS = 20


def unscented(net, columns):
    """The process noise is added, with its covariance worked out once, which favours the UKF."""
    slices = NetworkFilter(net, ["h2_fraction"]).slices
    plan, states, size = slices.plan, len(slices.plan.states), len(slices.names)
    places, rows = np.transpose(
        [(i, plan.row_of[n]) for i, n in enumerate(slices.names) if n in plan.row_of]
    )
    observation, _, noise = slices.sensors(USUAL)

    def moved(x, _):
        after = np.empty(size)
        after[places] = plan.evaluate(x[:states, None], USUAL)[rows, 0]
        after[states : slices.size] = slices.contraction * x[states : slices.size]
        return after

    points = MerweScaledSigmaPoints(size, alpha=0.25, beta=2.0, kappa=0.0)
    ukf = UnscentedKalmanFilter(size, len(noise), 1, lambda x: observation @ x, moved, points)
    start = np.tile(slices.start_mean[:states, None], len(plan.row_of) + 1)
    nudged = plan.evaluate(start, USUAL, np.eye(len(plan.row_of), len(plan.row_of) + 1))[rows]
    loadings = nudged[:, :-1] - nudged[:, -1:]
    ukf.Q = np.diag(np.pad(1 - slices.contraction**2, (states, size - slices.size)) + 1e-8)
    ukf.Q[np.ix_(places, places)] += loadings @ loadings.T
    ukf.x, ukf.R = np.pad(slices.start_mean, (0, size - slices.size)), np.diag(noise**2)
    ukf.P = np.diag(np.pad(slices.start_sd**2, (0, size - slices.size), constant_values=1))
    for row in np.transpose([columns[each.tag] for each in net.sensors]):
        ukf.predict()
        ukf.update(row)
    return ukf.x[slices.names.index("h2_fraction")]


def test_a_step_beside_filterpys_ukf():
    _, columns = drawn_from(net := network(faults=False), 0, STEPS)
    works = (
        lambda: tracked(NetworkFilter(net, ["h2_fraction"]), columns)[0, -1],
        lambda: unscented(net, columns),
        lambda: tracked(NetworkFilter(network(), ["h2_fraction"]), columns),
    )
    assert works[0]() == pytest.approx(works[1](), abs=0.005)
    ours, peer, mixture = quickest(*works) / STEPS * 1e3
    print(
        f"\n{ours:.2f} ms a step against {peer:.1f}: {peer / ours:.0f} times; "
        f"{mixture:.2f} with faults"
    )
