import numpy as np
import pytest

from firmware_py.neural import LearningLimits
from recipes.neural import simulated_rows
from tests.support.neural import FROZEN, estimates, monitored, neural, reports, truth

PLANT = "motor_pump"


@pytest.fixture
def rows():
    return simulated_rows(PLANT, 60, 2200)


def test_learning_removes_a_steady_error_of_the_output_model(rows):
    rows.readings[:, 2] += 0.03  # of the flow, which the commissioned filter has never met
    squares = []
    for limits in (FROZEN, LearningLimits(rate=1e-4, largest_departure=100)):
        tracker, errors = neural(PLANT, limits), []
        for inputs, readings in zip(rows.inputs[:1200], rows.readings, strict=False):
            errors.append(readings - tracker.predict(inputs).mean)
            tracker.update(readings, np.isfinite(readings))
        squares.append(np.mean(np.square(errors[800:]), axis=0))
    assert (squares[1] < squares[0]).all() and (squares[1] / squares[0]).mean() < 0.9


def test_steps_and_drift_stay_within_their_bounds_at_any_rate(rows):
    limits = LearningLimits(1e3, largest_step=1e-4, largest_drift=1e-3, largest_departure=100)
    learner, steps, drifts = neural(PLANT, limits), [], []
    for k in range(1000):
        before = learner.learning.weights[0].copy()
        estimates(learner, rows[k : k + 1])
        steps.append(np.linalg.norm(learner.learning.weights[0] - before))
        drifts.append(learner.learning.drift)
    assert max(steps) == pytest.approx(1e-4) and max(drifts) == pytest.approx(1e-3)


def test_a_plant_teaches_nothing_at_rest_and_teaches_once_it_moves():
    rows = simulated_rows(
        PLANT, 60, 1100, lambda k: {"voltage": 200 + 20 * (k >= 1000), "load": 80}
    )
    estimates(learner := neural(PLANT), rows[:1000])
    assert learner.learning.drift == 0
    estimates(learner, rows[1000:])
    assert learner.learning.drift > 0


def test_a_failed_sensor_teaches_nothing_and_its_last_lessons_are_undone(rows):
    rows.readings[1500:, 1] += 0.03 * np.arange(700) + 10 * (np.arange(700) > 200)
    monitor = monitored(learner := neural(PLANT))
    history = []
    for k in range(2200):
        (report,) = reports(monitor, rows[k : k + 1])
        history.append(learner.learning.weights[0].copy())
    assert "speed" in [alarm.source for alarm in report.alarms]
    assert not np.array_equal(history[1500], history[1650])  # the slow drift did get in
    assert any(np.array_equal(history[-1], each) for each in history[:1500])


def test_a_learner_that_does_harm_is_rolled_back_with_a_notice(rows):
    learner = neural(PLANT, LearningLimits(rate=0.1, largest_step=0.05, largest_drift=50))
    run = reports(monitored(learner), rows)
    assert [n.kind for report in run for n in report.notices].count("rolled_back") == 1
    errors = np.array([report.estimate.mean for report in run]) - truth(PLANT, rows)
    assert learner.learning.drift == 0 and np.abs(errors[-500:, 2]).max() < 0.02


def test_an_input_outside_the_trained_range_raises_an_alarm_and_widens_the_band():
    rows = simulated_rows(
        PLANT, 60, 900, lambda k: {"voltage": 150 if 500 < k < 700 else 180 + 30 * (300 < k < 400)}
    )
    monitor = monitored(learner := neural(PLANT))
    before = reports(monitor, rows[:530])
    drift, during = learner.learning.drift, reports(monitor, rows[530:690])[-1]
    assert ("voltage", "untrained") in [(a.source, a.reason) for a in during.alarms]
    assert (during.estimate.sd > 2 * before[490].estimate.sd).all()
    assert learner.learning.drift == drift > 0
    assert "voltage" not in [a.source for a in reports(monitor, rows[690:])[-1].alarms]


def test_a_restored_learner_goes_on_exactly_as_the_first(rows):
    first, second = monitored(learner := neural(PLANT)), monitored(neural(PLANT))
    reports(first, rows[:800])
    second.restore(first.snapshot())
    ends = [reports(each, rows[800:1200])[-1].estimate.mean for each in (first, second)]
    assert learner.learning.drift > 0
    np.testing.assert_array_equal(*ends)
