import numpy as np
import pytest
from scipy.stats import chi2

from firmware_py.sensors.gate import screen
from firmware_py.sensors.sequential import BiasTest, VarianceTest, chi_square_limit
from firmware_py.sensors.window import Window, line_under

DRAWS = 100_000
RATES = pytest.mark.parametrize("rate", [0.05, 0.025, 0.01])


def healthy(window):
    return np.random.default_rng(window).normal(size=(DRAWS, window))


@RATES
@pytest.mark.parametrize("window", [1, 3, 10, 25, 50, 100])
def test_the_bias_test_trips_by_chance_at_the_rate_of_table_2(window, rate):
    assert BiasTest(window, rate)(healthy(window)).mean() == pytest.approx(rate, rel=0.2)


@RATES
@pytest.mark.parametrize("window", [2, 5, 10, 25, 50, 100])
def test_the_variance_test_trips_by_chance_at_the_rate_of_table_3(window, rate):
    tripped = VarianceTest(window, rate)(healthy(window), np.full(DRAWS, window))
    assert tripped.mean() == pytest.approx(rate, rel=0.2)


def test_each_test_finds_its_own_fault_and_the_variance_test_ignores_a_bias():
    noise, counts = healthy(25), np.full(DRAWS, 25)
    assert BiasTest(25, 0.01)(noise + 1.3).mean() > 0.95
    assert VarianceTest(25, 0.01)(2.5 * noise, counts).mean() > 0.99
    assert VarianceTest(25, 0.01)(noise + 3, counts).mean() < 0.012


@RATES
def test_chi_square_limits_agree_with_scipy(rate):
    freedoms = range(1, 100)
    ours = [chi_square_limit(rate, each) for each in freedoms]
    np.testing.assert_allclose(ours, chi2.isf(rate, freedoms), rtol=1e-8)


def test_the_gate_finds_the_odd_reading_under_a_wide_prediction():
    covariance, everyone = 100 + 0.01 * np.eye(4), np.ones(4, dtype=bool)
    result = screen(np.array([5.0, 5.1, 7.0, 4.9]), covariance, everyone, np.full(4, 5.0))
    assert result.rejected == [2]
    assert result.residuals[2] == pytest.approx(2.0, abs=1e-3)
    assert result.sd[2] == pytest.approx(np.sqrt(0.01 + 0.01 / 3), rel=1e-3)


@pytest.mark.parametrize("window", [2, 25, 100])
def test_a_window_asks_for_the_tests_whenever_they_would_trip_and_seldom_else(window):
    bias, variance = BiasTest(window, 0.01), VarianceTest(window, 0.01)
    own, asked, seen = Window(window, line_under(bias.limits), line_under(variance.limits)), [], []
    for z in np.random.default_rng(0).normal(size=20_000).tolist():
        asked.append(own.add(z))
        seen.append(list(own.values))
    tripped = bias(np.array(seen)) | variance(np.array(seen), np.full(len(seen), window))
    assert tripped.sum() > 100 and np.array(asked)[tripped].all()
    assert np.mean(asked) < (0.15 if window <= 25 else 0.35)
