"""Ratios to filterpy and pykalman, on the same model and data, once their answers agree."""

import numpy as np
import pytest
from pykalman import KalmanFilter

from firmware_py.switching import SwitchingFilter
from tests.support import exchanger
from tests.support.jump_model import drawn, jump_model
from tests.support.timing import at_least, quickest
from tools.fit.switching.data import Data, Regressors, Structure, initial_covariance
from tools.fit.switching.em import expectation, maximisation, refine
from tools.fit.switching.regimes import least_squares

pytestmark = pytest.mark.study


@pytest.mark.parametrize(("order", "floor"), [(1, 8), (2, 7), (5, 4.5)])
def test_a_look_ahead_step_beside_filterpys_imm(order, floor):
    inputs, readings, _ = drawn(model := jump_model(5, order, 0.99), 300, 0)
    works = (
        lambda: exchanger.tracked(SwitchingFilter(model), inputs, readings),
        lambda: exchanger.imm_tracked(model, inputs, readings),
    )
    assert np.abs(works[0]() - works[1]()).mean() < 0.02
    ours, peer = quickest(*works) / 300 * 1e6
    print(f"\n{order} states: {ours:.0f} us a step against {peer:.0f}")
    at_least(f"times faster than filterpy's IMM, at order {order}", peer / ours, floor, aim=15)


@pytest.mark.parametrize(("order", "floor"), [(1, 70), (2, 22)])
def test_an_em_iteration_beside_pykalmans(order, floor):
    inputs, readings, path = drawn(jump_model(1, order), 2000, 0)
    regressors = Regressors(data := Data.scaled(inputs, readings), Structure(order, 1, (1,)))
    regimes = refine(regressors, least_squares(regressors, np.ones((2000, 1))), path, 0).regimes
    transitions, noises = regimes.system()
    drives = np.zeros((2000, order))
    drives[:, :1] = regressors.x[:, order:] @ regimes.coefficients[0, order:]
    start = (np.zeros(order), initial_covariance(order, 1))
    system = (
        transitions[0],
        np.eye(1, order),
        noises[0],
        np.diag(regimes.sensor_variances),
        drives,
        np.zeros(1),
        *start,
    )
    masked = np.ma.masked_invalid(np.vstack([[np.nan], data.outputs]))
    np.testing.assert_allclose(
        expectation(regressors, regimes, path).means,
        KalmanFilter(*system).smooth(masked)[0],
        atol=1e-8,
    )
    learned = ["transition_matrices", "transition_covariance", "observation_covariance"]
    ours, peer = 1e3 * quickest(
        lambda: maximisation(regressors, regimes, path, expectation(regressors, regimes, path)),
        lambda: KalmanFilter(*system).em(masked, n_iter=1, em_vars=learned),
        turns=3,
    )
    print(f"\n{order} states, 2,000 rows: {ours:.1f} ms against {peer:.0f}")
    at_least(f"times faster than pykalman's EM, at order {order}", peer / ours, floor, aim=30)
