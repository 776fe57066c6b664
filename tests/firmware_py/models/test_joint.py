"""The joint filter, on a lag whose gain is 1.3 where its model says 1, and on the motor-pump."""

import numpy as np
import pytest

from firmware_py import AssumedModel, Monitor, Parameter, SensorLimits, State
from firmware_py.models.joint import GuardedJointFilter, InputNoise
from firmware_py.models.readout import Limit, Readout
from firmware_py.plants import motor_pump
from recipes.neural import simulated_rows
from tests.support.neural import estimates, reports
from tools.fit.neural.pilot import Rows

GAIN = 1.3


def lag(vectorised=True):
    return AssumedModel(
        states={"x": State(0.01, 1.0)},
        inputs=["u"],
        readings={"a": 0.1, "b": 0.1},
        step=lambda x, u, gain: [0.8 * x[0] + 0.2 * gain[0] * u[0]],
        observe=lambda x, u, _: [x[0], x[0]],
        start=lambda u: [u[0]],
        parameters={"gain": Parameter(1.0, 0.5)},
        vectorised=vectorised,
    )


def plant(steps, swing=1.0, level=0.0, input_sd=0.0):
    rng, state, states = np.random.default_rng(3), GAIN * level, []
    inputs = level + swing * np.sin(np.arange(steps) / 20)[:, None]
    for (u,) in inputs:
        states.append([state := 0.8 * state + 0.2 * GAIN * u + 0.01 * rng.normal()])
    readings = states + 0.1 * rng.normal(size=(steps, 2))
    return Rows(inputs + input_sd * rng.normal(size=inputs.shape), readings, np.array(states))


def joint(input_sd=0.0, learns=True, model=None):
    model, readout = model or lag(), Readout(("x", "gain"))
    noise = InputNoise(np.array([input_sd]), np.array([0.1]), np.array([0.2]))
    return GuardedJointFilter(model, readout, model.step_sd, model.reading_sd, None, noise, learns)


@pytest.mark.parametrize("vectorised", [True, False])
def test_a_constant_is_learned_from_the_readings_alone(vectorised):
    means, sd = estimates(joint(model=lag(vectorised)), plant(400))
    assert abs(means[-1, 1] - GAIN) < 3 * sd[-1, 1] < 0.03


def test_knowing_that_an_input_is_noisy_removes_most_of_the_bias_that_it_causes():
    rows = plant(1500, input_sd=0.7)
    naive, knowing = (estimates(joint(sd), rows)[0][-1, 1] for sd in (0.0, 0.7))
    assert abs(knowing - GAIN) < 0.5 * abs(naive - GAIN)


@pytest.mark.parametrize(("learns", "swing"), [(False, 1.0), (True, 0.0)])
def test_frozen_or_at_rest_the_constant_stays_as_declared_and_as_unsure(learns, swing):
    means, sd = estimates(joint(learns=learns), rows := plant(300, swing, level=2.0))
    assert means[:, 1] == pytest.approx(1.0) and sd[:, 1] == pytest.approx(0.5)
    assert np.mean(np.abs(means[:, :1] - rows.states) < 2 * sd[:, :1]) > 0.9


def test_a_failed_sensor_teaches_nothing_and_its_last_lessons_are_undone():
    rows = plant(1500, level=3.0)
    rows.readings[1000:, 1] += 0.001 * np.arange(500) + 5 * (np.arange(500) > 150)
    run = reports(Monitor(joint()), rows)
    gains = np.array([report.estimate.mean[1] for report in run])
    assert [alarm.source for alarm in run[-1].alarms] == ["b"]
    assert gains[1140] > gains[1000]  # the slow drift did get in
    assert np.abs(gains[:1000] - gains[1300]).min() < 1e-4
    assert np.ptp(gains[1300:]) < 1e-4


def test_a_restored_filter_goes_on_as_if_it_had_never_stopped():
    rows, first, second = plant(800, input_sd=0.1), joint(0.1), joint(0.1)
    estimates(first, rows[:500])
    second.restore(first.snapshot())
    for own in (first, second):
        own.predict(rows.inputs[500])
        own.trust(suspect=True, failed=True)
    np.testing.assert_array_equal(estimates(first, rows[501:]), estimates(second, rows[501:]))


def test_a_parameter_needs_a_name_of_its_own():
    with pytest.raises(ValueError, match="the parameter x needs a name of its own"):
        AssumedModel(
            states={"x": State(0.1, 1.0)},
            inputs=["u"],
            readings={},
            **dict.fromkeys(("step", "observe", "start"), max),
            parameters={"x": Parameter(1.0, 0.5)},
        )


def test_a_winding_fault_is_named_and_is_not_learned_away():
    rows = simulated_rows(
        "motor_pump", 61, 4500, faults=lambda k: {"winding_fault": 0.4 * (k > 1500)}
    )
    model = motor_pump.model()
    readout = Readout(model.states, limits={"winding_fault": Limit("cold_resistance", high=1.75)})
    noise = InputNoise(np.array([0.2]), np.array([1.7]), np.array([0.7]))
    learner = GuardedJointFilter(model, readout, model.step_sd, model.reading_sd, None, noise)
    limits = dict.fromkeys(model.readings, SensorLimits(outlier_sd=8, innovation_variance=3))
    alarms = [[a.source for a in step.alarms] for step in reports(Monitor(learner, limits), rows)]
    assert not any(alarms[:1500])
    assert all(standing == ["winding_fault"] for standing in alarms[2000:])
