"""Given healthy sensors on a quiet plant, when this happens, then..."""

import numpy as np
import pytest

from firmware_py import LateSample, Monitor, SensorLimits, Status
from firmware_py.fusion import FusionFilter, FusionModel, Reference, Sensor, random_walk
from tests.support.lag_model import Lag

STEPS = 600


def watch(readings, limits=None, drift=1e-5, samples=None):
    names = "abcd"[: readings.shape[1]]
    sensors = tuple(Sensor(name, 0.01, drift, 0.1) for name in names)
    lab = Reference("lab", 1e-3, 50) if samples else None
    monitor = Monitor(FusionFilter(FusionModel(random_walk(1e-3), sensors, lab)), limits)
    return [monitor.step(row, samples=(samples or {}).get(k, ())) for k, row in enumerate(readings)]


def plant(sensors=3, moves=0.0):
    rng = np.random.default_rng(7)
    truth = 50 + np.cumsum(rng.normal(0, 1e-3**0.5, STEPS)) + moves
    return truth, truth[:, None] + rng.normal(0, 0.1, (STEPS, sensors))


def alarms(reports):
    """The first and last step of each alarm."""
    spans = {}
    for k, report in enumerate(reports):
        for alarm in report.alarms:
            spans.setdefault((alarm.source, alarm.reason), [k, k])[1] = k
    return spans


def errors(reports, truth):
    return np.abs([report.estimate.mean[0] for report in reports] - truth)


def test_a_spike_is_left_out_and_raises_no_alarm():
    truth, readings = plant()
    readings[200, 1] += 30
    reports = watch(readings)
    assert reports[200].status.tolist() == [Status.OK, Status.OUTLIER, Status.OK]
    assert not alarms(reports)
    assert errors(reports, truth).max() < 0.3


def test_a_wild_first_reading_does_not_set_the_estimate():
    truth, readings = plant()
    readings[0, 0] = 1e30
    assert errors(watch(readings), truth).max() < 0.3


@pytest.mark.parametrize(
    ("reason", "spoil"),
    [
        ("shift", lambda healthy: healthy + 2),
        ("variance", lambda healthy: healthy + np.random.default_rng(1).normal(0, 0.3, 200)),
        ("bias", lambda healthy: healthy + 0.01 * np.arange(200)),
        ("stuck", lambda healthy: np.full(200, healthy[0])),
        ("no_data", lambda healthy: healthy * np.nan),
    ],
)
def test_a_failed_sensor_is_named_with_its_reason_left_out_and_taken_back(reason, spoil):
    truth, readings = plant()
    readings[200:400, 1] = spoil(readings[200:400, 1])
    reports = watch(readings)
    ((key, (first, last)),) = alarms(reports).items()
    assert key == ("b", reason)
    assert 200 < first < 270
    assert 399 <= last < 440
    assert all(report.status[1] != Status.OK for report in reports[first:400])
    assert np.mean([report.status[1] == Status.OK for report in reports[450:]]) > 0.95
    assert errors(reports, truth).max() < 0.3


@pytest.mark.parametrize("spoil", [lambda own: own + 2, lambda own: own[0]], ids=["shift", "stuck"])
def test_a_repaired_sensor_returns_at_once_though_its_bias_wandered_while_it_was_out(spoil):
    _, readings = plant()
    readings[200:400, 1] = spoil(readings[200:400, 1])
    readings[400:, 1] -= 0.9  # under 3 sd of 200 steps of its drift
    ((_, last),) = alarms(watch(readings, drift=5e-4)).values()
    assert 400 < last < 445


@pytest.mark.parametrize(("bias", "shift"), [(0, 1.2), (-1.2, 2)])
def test_a_sensor_that_stays_shifted_stays_out_though_it_could_have_wandered_so_far(bias, shift):
    _, readings = plant()
    readings[:, 1] += bias * np.minimum(np.arange(STEPS) / 100, 1)
    readings[100:, 1] += shift
    assert alarms(watch(readings, drift=5e-4))["b", "shift"][1] == STEPS - 1


def test_a_drift_that_ends_in_outliers_is_still_called_a_drift():
    _, readings = plant()
    readings[200:, 1] += 0.17 + 0.6 * (np.arange(STEPS - 200) >= 7)
    assert list(alarms(watch(readings))) == [("b", "bias")]


def test_a_slow_drift_meets_the_bias_limit_and_recalibration_brings_the_sensor_back():
    _, readings = plant(4)
    readings[:400, 0] += 0.005 * np.arange(400)
    spans = alarms(watch(readings, {"a": SensorLimits(bias_limit=1.0)}, drift=1e-3))
    assert list(spans) == [("a", "bias_limit")]
    assert 200 < spans["a", "bias_limit"][0] < 330
    assert 400 < spans["a", "bias_limit"][1] < 440


def test_a_jump_of_the_plant_is_followed_at_once_and_blames_nobody():
    truth, readings = plant(moves=10.0 * (np.arange(STEPS) >= 300))
    reports = watch(readings)
    assert not alarms(reports)
    assert errors(reports, truth).max() < 0.3


@pytest.mark.parametrize("sensors", [1, 3])
def test_a_fast_transition_blames_nobody(sensors):
    truth, readings = plant(sensors, np.clip(0.15 * (np.arange(STEPS) - 200), 0, 20))
    reports = watch(readings)
    assert not alarms(reports)
    assert errors(reports, truth)[230:].max() < 0.5


def test_when_the_only_sensor_is_rejected_the_estimate_restarts_from_it_and_says_so():
    truth, readings = plant(1, 10.0 * (np.arange(STEPS) >= 300))
    reports = watch(readings)
    assert [(k, n.kind) for k, r in enumerate(reports) for n in r.notices] == [(302, "reacquired")]
    assert errors(reports, truth)[302:].max() < 0.4
    assert not alarms(reports)


def test_the_last_sensor_raises_its_alarm_but_stays_in_use():
    truth, readings = plant(1)
    readings[200:] += np.random.default_rng(1).normal(0, 0.3, (400, 1))
    reports = watch(readings)
    assert [source for source, _ in alarms(reports)] == ["a"]
    assert np.median(errors(reports, truth)[400:]) < 0.25


def test_sensors_with_parts_of_the_range_hand_over_without_an_alarm():
    truth, readings = plant(2, np.linspace(0, 10, STEPS))
    readings = np.clip(readings, [0, 54], [56, 100])
    limits = {"a": SensorLimits(low=0, high=56), "b": SensorLimits(low=54, high=100)}
    reports = watch(readings, limits)
    assert reports[10].status.tolist() == [Status.OK, Status.OUT_OF_RANGE]
    assert reports[-1].status.tolist() == [Status.OUT_OF_RANGE, Status.OK]
    assert not alarms(reports)
    assert errors(reports, truth).max() < 0.4


def test_a_sensor_at_its_stop_while_the_plant_is_within_range_is_an_alarm():
    _, readings = plant()
    readings[200:, 0] = 0.0
    assert list(alarms(watch(readings, {"a": SensorLimits(low=0)}))) == [("a", "out_of_range")]


def test_a_coarse_sensor_on_a_still_plant_is_not_called_stuck():
    readings = 50 + np.random.default_rng(0).normal(0, 0.1, (STEPS, 3))
    readings[:, 0] = 50.0
    assert not alarms(watch(readings))


def test_one_wild_lab_result_is_left_out_and_two_on_one_side_are_believed():
    truth, readings = plant()
    samples = {k: [LateSample(truth[k - 10] + 3, 10)] for k in (200, 300)}
    samples[400] = [LateSample(0.0, 51)]
    reports = watch(readings, samples=samples)
    statuses = [reports[k].status[-1] for k in (200, 300, 400)]
    assert statuses == [Status.OUTLIER, Status.OK, Status.TOO_OLD]
    assert errors(reports, truth)[:300].max() < 0.3
    assert errors(reports, truth + 3)[300:].max() < 0.3
    assert not alarms(reports)


def test_the_tests_run_on_any_estimator_and_a_reset_clears_them_too():
    rng, monitor = np.random.default_rng(0), Monitor(Lag())
    for k in range(200):
        report = monitor.step(2 + rng.normal(0, 0.1, 2) + [0, 5 * (k > 150)], np.array([2.0]))
    assert [(alarm.source, alarm.reason) for alarm in report.alarms] == [("b", "shift")]
    assert report.estimate.mean[0] == pytest.approx(2, abs=0.1)
    monitor.reset()
    assert not monitor.alarms()
    fresh = Monitor(Lag()).snapshot()
    for key, array in monitor.snapshot().items():
        np.testing.assert_array_equal(array, fresh[key])


def test_an_input_that_stops_is_held_and_raises_an_alarm():
    monitor, nothing = Monitor(Lag()), np.array([np.nan])
    assert np.isnan(monitor.step(np.full(2, 2.0), nothing).estimate.mean[0])
    monitor.step(np.full(2, 2.0), np.array([2.0]))
    for _ in range(11):
        report = monitor.step(np.full(2, 2.0), nothing)
    assert [(alarm.source, alarm.reason) for alarm in report.alarms] == [("u", "no_data")]
    assert report.estimate.mean[0] == pytest.approx(2, abs=0.01)
