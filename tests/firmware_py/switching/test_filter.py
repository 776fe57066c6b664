import numpy as np
import pytest
from scipy.stats import kstest

from firmware_py import Monitor, Status
from firmware_py.core.draws import Draws
from firmware_py.switching import Gate, SwitchingFilter
from tests.support import exchanger
from tests.support.jump_model import drawn, enumerated, jump_model

METHODS = ["look-ahead", "rao-blackwellised", "plain"]


def run(tracker, inputs, readings):
    found = []
    for given, reading in zip(inputs, readings, strict=True):
        tracker.predict(given)
        tracker.update(reading, ~np.isnan(reading))
        found.append(tracker.probabilities)
    return np.array(found)


@pytest.mark.parametrize("as_printed", [False, True])
@pytest.mark.parametrize(
    ("method", "tolerance"), list(zip(METHODS, (0.002, 0.02, 0.04), strict=True))
)
@pytest.mark.parametrize("outputs", [1, 2])
def test_mode_probabilities_match_exact_enumeration(method, tolerance, as_printed, outputs):
    noise = np.array([0.05, 0.1])[:, None, None] * np.eye(outputs)
    model = jump_model(outputs=outputs, **({"sensor_noise": noise} if outputs == 2 else {}))
    inputs, readings, _ = drawn(model, 8, 3)
    exact, _ = enumerated(model, inputs, readings)
    assert ((exact > 0.1) & (exact < 0.9)).any()
    tracker = SwitchingFilter(model, 30_000, method, as_printed=as_printed)
    np.testing.assert_allclose(run(tracker, inputs, readings), exact, atol=tolerance)


@pytest.mark.parametrize(
    ("method", "particles", "tolerance"),
    list(zip(METHODS, (3, 3, 50_000), (1e-12, 1e-12, 0.01), strict=True)),
)
def test_with_one_mode_it_is_the_kalman_filter(method, particles, tolerance):
    model = jump_model(modes=1)
    inputs, readings, _ = drawn(model, 30, 1)
    run(tracker := SwitchingFilter(model, particles, method), inputs, readings)
    ((*_, mean, covariance),) = enumerated(model, inputs, readings)[1]
    np.testing.assert_allclose(tracker.state.mean, mean, atol=tolerance)
    np.testing.assert_allclose(tracker.state.covariance, covariance, atol=tolerance)
    assert tracker.estimate().sd[0] ** 2 == pytest.approx(covariance[0, 0], abs=tolerance)


def test_when_one_reading_of_a_row_is_missing_the_other_is_used():
    inputs, readings, _ = drawn(jump_model(outputs=2), 50, 2)
    readings[:, 1] = np.nan
    alone = run(SwitchingFilter(jump_model()), inputs, readings[:, :1])
    np.testing.assert_allclose(
        run(SwitchingFilter(jump_model(outputs=2)), inputs, readings), alone, atol=1e-9
    )


@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing_and_a_restored_filter_goes_on_exactly(method):
    inputs, readings, _ = drawn(model := jump_model(), 60, 4)
    whole = run(SwitchingFilter(model, method=method), inputs, readings)
    scaled = run(
        SwitchingFilter(jump_model(unit=2.0**-30), method=method), inputs, readings * 2.0**-30
    )
    np.testing.assert_allclose(scaled, whole, atol=1e-6)
    run(first := SwitchingFilter(model, method=method), inputs[:30], readings[:30])
    (second := SwitchingFilter(model, method=method, seed=9)).restore(first.snapshot())
    np.testing.assert_array_equal(run(second, inputs[30:], readings[30:]), whole[30:])


def test_a_long_gap_is_bounded_work_and_ends_at_the_steady_state():
    tracker = SwitchingFilter(jump_model(modes=1, order=1))
    run(tracker, np.full((5, 1), 2.0), np.zeros((5, 1)))
    prediction = tracker.predict(np.array([2.0]), 10**9)
    assert prediction.mean[0] == pytest.approx(0.5 * 2 / (1 - 0.8))
    assert prediction.covariance[0, 0] == pytest.approx(0.02 / (1 - 0.8**2) + 0.05)


def test_a_gate_makes_the_mode_follow_the_operating_point():
    gate = Gate(np.zeros((2, 2)), np.array([-20.0, 20.0]).reshape(2, 1, 1), np.zeros(2))
    inputs = np.array([[-1.0], [-1], [1], [1], [-1]])
    found = run(SwitchingFilter(jump_model(gate=gate)), inputs, np.full((5, 1), np.nan))
    np.testing.assert_allclose(found[1:, 1], [0, 1, 1, 0], atol=1e-9)


def test_when_every_likelihood_underflows_the_collapse_is_reported_and_recovered_from():
    inputs, readings, _ = drawn(model := jump_model(stay=0.99), 200, 5)
    readings[100:104] = 1e6
    assert np.isfinite(run(SwitchingFilter(model), inputs, readings)).all()
    monitor = Monitor(SwitchingFilter(model))
    reports = [
        monitor.step(reading, given) for given, reading in zip(inputs, readings, strict=True)
    ]
    assert reports[100].status[0] == Status.OUTLIER
    assert [notice.kind for notice in reports[102].notices] == ["reacquired"]
    errors = [report.estimate.mean[0] for report in reports[115:]] - readings[115:, 0]
    assert np.abs(errors).max() < 1


def test_a_sudden_change_of_mode_is_not_taken_for_an_outlier():
    model = jump_model(order=1, stay=0.9999, offset=np.array([[0.0], [5.0]]))
    monitor = Monitor(SwitchingFilter(model))
    for _ in range(20):
        monitor.step(np.zeros(1), np.zeros(1))
    report = monitor.step(np.array([5.0]), np.zeros(1))
    assert (report.status[0], report.estimate.mode) == (Status.OK, 1)


def test_on_the_exchanger_look_ahead_misdiagnoses_under_5_percent_and_leads_the_others():
    inputs, readings, modes = exchanger.simulated(200, 3000)
    wrong = [
        np.mean(
            run(SwitchingFilter(exchanger.shipped_model(), 100, method), inputs, readings).argmax(
                axis=1
            )
            != modes
        )
        for method in METHODS
    ]
    assert wrong[0] <= 0.05
    assert wrong[0] < min(wrong[1:])


def test_the_draws_are_splitmix64_and_well_distributed():
    assert Draws(0).one() == (0xE220A8397B1DCDAF >> 11) / 2**53  # its published first output
    one_by_one = Draws(3)
    assert [one_by_one.one() for _ in range(5)] == Draws(3).uniform(5).tolist()
    assert kstest(Draws(1).normal(10_000, 2).ravel(), "norm").pvalue > 0.01
