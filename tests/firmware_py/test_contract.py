"""What every estimator must do under the monitor, on one plant that is told in any units.

The plant is a lag, x = 0.9 x + 0.1 u + noise, read by two sensors. In a unit of `scale`, every
value and every sd is that many times larger.
"""

import dataclasses
import functools

import numpy as np
import pytest

from firmware_py import AssumedModel, Monitor, State
from firmware_py.dbn import Network, NetworkFilter
from firmware_py.diagnosis.predictor import Predictor
from firmware_py.diagnosis.shadowed_filter import ShadowedFilter
from firmware_py.fusion import FusionFilter, FusionModel, Process, Sensor
from firmware_py.models.extended import ExtendedFilter
from firmware_py.models.joint import GuardedJointFilter, InputNoise
from firmware_py.neural import NeuralFilter
from firmware_py.switching import SwitchingFilter, SwitchingModel
from tools.fit.diagnosis.regression import learn_regression
from tools.fit.neural.commissioning import Names, fit_neural
from tools.fit.neural.pilot import Rows

STEP_SD, NOISE_SD = 0.05, 0.1


def plant(seed, steps):
    rng, state, states = np.random.default_rng(seed), 5.0, []
    inputs = 5 + np.sin(np.arange(steps) / 15)
    for u in inputs:
        states.append(state := 0.9 * state + 0.1 * u + STEP_SD * rng.normal())
    states = np.array(states)[:, None]
    return Rows(inputs[:, None], states + NOISE_SD * rng.normal(size=(steps, 2)), states)


def assumed(scale, noise=NOISE_SD):
    return AssumedModel(
        states={"x": State(STEP_SD * scale, scale)},
        inputs=["u"],
        readings=dict.fromkeys("ab", noise * scale),
        step=lambda x, u: [0.9 * x[0] + 0.1 * u[0]],
        observe=lambda x, u: [x[0], x[0]],
        start=lambda u: [u[0]],
    )


@functools.cache
def design():
    return fit_neural(plant(0, 400), Names(("x",), ("u",), ("a", "b")), assumed(1), rounds=2).design


def neural(scale, noise=NOISE_SD):
    scaled = ("state_frame", "input_frame", "reading_frame", "start_shift", "state_sd")
    changes = {name: getattr(design(), name) * scale for name in scaled}
    changes["innovation_covariance"] = design().innovation_covariance * scale**2
    return NeuralFilter(dataclasses.replace(design(), **changes), assumed(scale, noise))


def joint(scale, noise=NOISE_SD):
    model = assumed(scale, noise)
    input_noise = InputNoise(*scale * np.array([[0.01], [0.05], [0.02]]))
    return GuardedJointFilter(model, None, model.step_sd, model.reading_sd, None, input_noise)


def learned(scale, noise=NOISE_SD):
    rows = plant(0, 400)
    regression = learn_regression(
        rows.readings * scale, rows.inputs * scale, ("a", "b"), ("u",)
    ).regression
    return Predictor(dataclasses.replace(regression, sd=regression.sd * noise / NOISE_SD))


def fusion(scale, noise=NOISE_SD):
    process = Process(
        0.9 * np.eye(1), np.eye(1) * (STEP_SD * scale) ** 2, np.ones(1), ("u",), 0.1 * np.eye(1)
    )
    return FusionFilter(FusionModel(process, tuple(Sensor(n, (noise * scale) ** 2) for n in "ab")))


def switching(scale, noise=NOISE_SD):
    one = np.ones((2, 1, 1))  # two modes that are alike
    return SwitchingFilter(
        SwitchingModel(
            inputs=("u",),
            outputs=("a", "b"),
            modes=("this", "that"),
            switching=np.full((2, 2), 0.5),
            transition=0.9 * one,
            input_gain=0.1 * one[..., None],
            dead_steps=np.zeros((2, 1), dtype=int),
            offset=np.zeros((2, 1)),
            process_noise=one * (STEP_SD * scale) ** 2,
            observation=np.ones((2, 2, 1)),
            sensor_noise=one * np.eye(2) * (noise * scale) ** 2,
            initial_mean=np.array([5 * scale]),
            initial_covariance=np.eye(1) * scale**2,
        )
    )


def dbn(scale, noise=NOISE_SD):
    net = Network()
    net.input("u")
    net.node(
        "x",
        lambda x_prev, u: 0.9 * x_prev + 0.1 * u,
        noise=STEP_SD * scale,
        start=(5 * scale, scale),
    )
    for tag in "ab":
        net.sensor(tag, "x", noise=noise * scale)
    return NetworkFilter(net)


FAMILIES = {
    "fusion": fusion,
    "switching": switching,
    "dbn": dbn,
    "neural": neural,
    "extended": lambda *given, **noise: ExtendedFilter(assumed(*given, **noise)),
    "joint": joint,
    "shadowed": lambda *given, **noise: ShadowedFilter(assumed(*given, **noise)),
    "learned": learned,
}
family = pytest.mark.parametrize("make", FAMILIES.values(), ids=FAMILIES)
ROWS = plant(1, 400)


def run(monitor, rows, scale=1.0):
    return [
        monitor.step(y * scale, u * scale) for u, y in zip(rows.inputs, rows.readings, strict=True)
    ]


def errors(reports, rows):
    """Of the predicted reading, which every estimator has."""
    return (np.array([each.predicted[0] for each in reports]) - rows.states[:, 0])[100:]


@family
def test_the_rest_of_a_row_is_used_when_some_readings_are_missing(make):
    holed = ROWS.readings.copy()
    holed[np.random.default_rng(0).random(holed.shape) < 0.3] = np.nan
    reports = run(Monitor(make(1.0)), dataclasses.replace(ROWS, readings=holed))
    assert np.sqrt(np.mean(errors(reports, ROWS) ** 2)) < 1.3 * NOISE_SD
    assert sum((each.status == 0).sum() for each in reports) > 0.95 * np.isfinite(holed).sum()


@family
def test_after_a_gap_of_years_it_is_no_surer_and_soon_right_again(make):
    monitor = Monitor(make(1.0))
    before = run(monitor, ROWS)[-1].estimate
    after = monitor.step(np.full(2, np.nan), ROWS.inputs[0], 10**8).estimate
    assert (after.sd[:1] > before.sd[:1]).all() and np.isfinite(after.sd).all()
    reports = run(monitor, ROWS)
    assert np.abs(errors(reports, ROWS)).max() < 5 * NOISE_SD and not reports[-1].alarms


@family
@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_the_answer_is_the_same_in_any_units(make, scale):
    for one, other in zip(
        *(run(Monitor(make(s)), ROWS[:150], s) for s in (1.0, scale)), strict=True
    ):
        np.testing.assert_allclose(other.predicted / scale, one.predicted, rtol=1e-5)
        np.testing.assert_allclose(other.estimate.sd[:1] / scale, one.estimate.sd[:1], rtol=1e-4)
        assert other.status.tolist() == one.status.tolist()


@family
def test_a_snapshot_is_plain_arrays_of_fixed_shapes_from_which_another_goes_on_exactly(make):
    first, second = Monitor(make(1.0)), Monitor(make(1.0))
    run(first, ROWS[:250])
    snapshot = first.snapshot()
    assert {k: v.shape for k, v in snapshot.items()} == {
        k: v.shape for k, v in second.snapshot().items()
    }
    assert all(each.dtype.kind in "fiub" for each in snapshot.values())
    ahead = run(first, ROWS[250:])
    second.restore(snapshot)
    np.testing.assert_array_equal(
        errors(ahead, ROWS[250:]), errors(run(second, ROWS[250:]), ROWS[250:])
    )


@family
def test_a_variance_of_zero_is_refused(make):
    with pytest.raises(ValueError, match=r"above 0|positive|do not fit"):
        make(1.0, noise=0.0)


@family
def test_readings_that_nothing_explains_are_recovered_from(make):
    monitor = Monitor(make(1.0))
    run(monitor, ROWS)
    with np.errstate(all="ignore"):
        run(
            monitor,
            dataclasses.replace(ROWS[:2], readings=np.array([[1e30, -1e30], [np.inf, 1e9]])),
        )
    reports = run(monitor, plant(2, 400))
    assert np.abs(errors(reports, plant(2, 400))).max() < 5 * NOISE_SD and not reports[-1].alarms


@family
def test_a_reset_takes_the_detectors_with_it(make):
    monitor, broken = Monitor(make(1.0)), ROWS.readings.copy()
    broken[200:, 1] = broken[200, 1]
    assert "b" in [
        each.source for each in run(monitor, dataclasses.replace(ROWS, readings=broken))[-1].alarms
    ]
    monitor.reset()
    assert not monitor.alarms()
    np.testing.assert_array_equal(
        *(errors(run(m, ROWS), ROWS) for m in (monitor, Monitor(make(1.0))))
    )


@pytest.mark.parametrize("name", ["switching", "dbn", "shadowed"])
def test_on_this_linear_plant_the_exact_filters_are_one_kalman_filter(name):
    own, kalman = (run(Monitor(FAMILIES[n](1.0)), ROWS)[-1].estimate for n in (name, "extended"))
    assert (own.mean[0], own.sd[0]) == pytest.approx((kalman.mean[0], kalman.sd[0]), rel=1e-5)
    before = kalman.sd[0] ** 2 * 0.81 + STEP_SD**2  # the Riccati equation at rest
    assert kalman.sd[0] ** -2 == pytest.approx(1 / before + 2 / NOISE_SD**2, rel=1e-3)
