from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.support.jump_model import drawn, jump_model
from tools.fit.linear import ridge_run
from tools.fit.switching.both_ways import fitted_both_ways
from tools.fit.switching.data import Data, Regressors, Structure, to_model
from tools.fit.switching.free_run import free_errors, run_free, settling
from tools.fit.switching.model import tracked
from tools.fit.switching.plain import plain_model
from tools.fit.switching.regimes import least_squares


def noisy_lag():
    """Least squares on these readings shrinks the pole, and so runs free badly."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(60, 1)).repeat(20, axis=0)
    outputs = lfilter([0.05], [1, -0.95], inputs, axis=0) + 0.15 * rng.normal(size=inputs.shape)
    return inputs, outputs, Data.scaled(inputs, outputs)


def blind(outputs, after):
    return np.where(np.arange(len(outputs))[:, None] < after, outputs, np.nan)


def two_modes():
    inputs, readings, path = drawn(jump_model(), 600, 0)
    data = Data.scaled(inputs, readings)
    regressors = Regressors(data, Structure(order=2, taps=1, dead=(0,), slack=3))
    return inputs, readings, path, regressors, least_squares(regressors, np.eye(2)[path])


def test_the_quick_free_run_is_the_filters():
    inputs, readings, _, regressors, regimes = two_modes()
    data = regressors.data
    model = to_model(regimes, data, ["u"], ["y"], ["1", "2"])
    wanted = tracked(model, inputs, blind(readings, 10)).expected
    quick = run_free(regressors, regimes, np.arange(10, 600)[:, None])[0][:, 0]
    apart = (quick * data.scales[-1] + data.centres[-1] - wanted[10:])[100:]
    assert np.abs(apart).mean() < 0.05 * wanted.std()


def test_a_mode_that_does_not_settle_is_made_to_and_the_other_is_left_alone():
    _, _, path, regressors, regimes = two_modes()
    wild = replace(regimes, coefficients=regimes.coefficients.copy())
    wild.coefficients[0, :2, 0] = 1.1, 0.0
    mended = settling(regressors, wild, path)
    assert np.abs(np.linalg.eigvals(mended.system()[0])).max() < 1
    assert free_errors(regressors, mended) < free_errors(regressors, wild) / 2
    np.testing.assert_array_equal(mended.coefficients[1], regimes.coefficients[1])


def test_fitting_both_ways_undoes_the_bias_of_least_squares():
    _, _, data = noisy_lag()
    regressors = Regressors(data, Structure(order=1, taps=1, dead=(0,)))
    plain = least_squares(regressors, np.ones((1200, 1)))
    both = fitted_both_ways(regressors, plain, np.zeros(1200, dtype=int))
    assert plain.coefficients[0, 0, 0] < 0.9
    assert both.coefficients[0, 0, 0] == pytest.approx(0.95, abs=0.01)


def test_the_ridge_as_a_mode_runs_free_as_the_regression_does():
    inputs, outputs, data = noisy_lag()
    regimes = plain_model(data.first(900), (0,), on_free_run=True)
    free = tracked(to_model(regimes, data, ["u"], ["y"], ["1"]), inputs, blind(outputs, 900))
    wanted = ridge_run(inputs, outputs[:, 0], 900)
    np.testing.assert_allclose(free.expected[1100:, 0], wanted[200:], atol=0.01)
