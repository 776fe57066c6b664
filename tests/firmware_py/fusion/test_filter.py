import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from firmware_py import LateSample, Monitor
from firmware_py.fusion import FusionFilter, FusionModel, Process, Reference, Sensor, random_walk

NONE = np.empty(0)


def step(fusion, readings, inputs=NONE, steps=1):
    readings = np.array(readings, dtype=float)
    fusion.predict(inputs, steps)
    fusion.update(readings, ~np.isnan(readings))
    return fusion.estimate()


def with_lab(unit=1.0, adapt=False):
    sensors = (
        Sensor("a", 0.01 * unit**2, 1e-3 * unit**2, unit, delay_steps=3),
        Sensor("b", 0.02 * unit**2, 1e-3 * unit**2, unit),
    )
    lab = Reference("lab", 0.01 * unit**2, 60)
    return FusionFilter(FusionModel(random_walk(0.01 * unit**2), sensors, lab, adapt=adapt))


def test_samples_that_come_late_and_out_of_order_give_the_belief_they_would_have_on_time():
    rng = np.random.default_rng(0)
    readings = np.cumsum(rng.normal(0, 0.1, (400, 1)), axis=0) + rng.normal(0.5, 0.1, (400, 2))
    readings[rng.random((400, 2)) < 0.2] = np.nan
    arrivals = {20: 80, 45: 50, 46: 90, 200: 260, 201: 202, 340: 399}
    late, punctual = with_lab(), with_lab()
    for k, row in enumerate(readings):
        step(late, row)
        step(punctual, row)
        for drawn, arrives in arrivals.items():
            if k == drawn:
                punctual.absorb(LateSample(drawn / 100, 0))
            if k == arrives:
                late.absorb(LateSample(drawn / 100, arrives - drawn))
    np.testing.assert_allclose(late.estimate().mean, punctual.estimate().mean, rtol=1e-9)
    np.testing.assert_allclose(late.estimate().sd, punctual.estimate().sd, rtol=1e-9)
    assert late.recall(LateSample(0.0, 61)) is None
    assert late.recall(LateSample(0.0, -2)) is None


def test_the_history_has_a_fixed_size_and_far_fewer_covariances_than_steps():
    sensor, lab = Sensor("a", 1.0, 0.1, delay_steps=9), Reference("lab", 1.0, 10_000)
    fusion = FusionFilter(FusionModel(random_walk(1.0), (sensor,), lab))
    before = {key: each.shape for key, each in fusion.snapshot().items()}
    for k in range(300):
        step(fusion, [k])
    assert {key: each.shape for key, each in fusion.snapshot().items()} == before
    assert before["history.covariances"][0] < 110


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_answer_and_every_verdict_are_the_same_in_any_unit(unit):
    rng = np.random.default_rng(1)
    readings = np.cumsum(rng.normal(0, 0.1, (300, 1)), axis=0) + rng.normal(5, 0.1, (300, 2))
    readings[100:200, 0] += 4
    one, other = Monitor(with_lab(adapt=True)), Monitor(with_lab(unit, adapt=True))
    for row in readings:
        plain, scaled = one.step(row), other.step(row * unit)
        assert plain.status.tolist() == scaled.status.tolist()
        assert scaled.estimate.mean[0] / unit == pytest.approx(plain.estimate.mean[0], rel=1e-7)


def test_a_gap_of_a_billion_steps_is_one_step_of_work_and_adds_that_much_variance():
    fusion = FusionFilter(FusionModel(random_walk(0.01), (Sensor("a", 1.0),), adapt=False))
    before = step(fusion, [3.0])
    after = step(fusion, [np.nan], steps=10**9)
    assert after.sd[0] ** 2 == pytest.approx(before.sd[0] ** 2 + 1e7)
    assert after.mean[0] == 3.0


def test_a_linear_process_with_inputs_converges_on_filterpy():
    rng = np.random.default_rng(2)
    a, b, q = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.0], [0.5]]), np.diag([1e-3, 1e-2])
    process = Process(a, q, np.array([1.0, 0.0]), ("u",), b)
    fusion = FusionFilter(FusionModel(process, (Sensor("y", 0.04),), adapt=False))
    peer = KalmanFilter(2, 1, 1)
    peer.F, peer.B, peer.Q, peer.H, peer.R = a, b, q, np.array([[1.0, 0.0]]), np.array([[0.04]])
    before = 0.0
    for u, y in rng.normal(size=(200, 2)):
        peer.predict(np.array([[before]]))
        peer.update(y)
        estimate, before = step(fusion, [y], np.array([u])), u
    assert estimate.mean[0] == pytest.approx(peer.x[0, 0], rel=1e-8)
    assert estimate.sd[0] ** 2 == pytest.approx(peer.P[0, 0], rel=1e-8)


def test_delay_lag_gain_and_offset_are_all_undone():
    truth = np.sin(np.arange(300) / 15)
    seen, lagged = np.interp(np.arange(300) - 2.5, np.arange(300), truth), [0.0]
    for value in seen[1:]:
        lagged.append(value + (lagged[-1] - value) * np.exp(-1 / 4))
    odd = Sensor("odd", 1e-6, delay_steps=2.5, lag_steps=4, gain=1.8, offset=32)
    fusion = FusionFilter(FusionModel(random_walk(1e-2), (Sensor("a", 1e-8), odd)))
    for k in range(300):
        predicted = fusion.predict(NONE, 1).mean
        fusion.update(np.array([truth[k], np.nan]), np.array([True, False]))
    assert predicted[1] == pytest.approx(1.8 * lagged[-1] + 32, abs=1e-4)


def test_a_constant_bias_is_learned_from_an_unbiased_sensor():
    rng = np.random.default_rng(3)
    sensors = (Sensor("a", 0.01), Sensor("b", 0.01, bias_sd=5))
    fusion = FusionFilter(FusionModel(random_walk(0.01), sensors))
    for _ in range(400):
        step(fusion, rng.normal([10, 12], 0.1))
    assert fusion.predict(NONE, 1).biases.tolist() == [0, pytest.approx(2, abs=0.02)]


@pytest.mark.parametrize(("true_scale", "low", "high"), [(0.1, 1, 1), (20, 17, 23)])
def test_the_process_variance_is_found_online_but_never_taken_under_its_nominal(
    true_scale, low, high
):
    rng, scales = np.random.default_rng(4), []
    fusion = FusionFilter(FusionModel(random_walk(0.01), (Sensor("a", 1e-3),)))
    for value in np.cumsum(rng.normal(0, np.sqrt(0.01 * true_scale), 3000)):
        step(fusion, [value + rng.normal(0, 1e-3**0.5)])
        scales.append(fusion.process_scale)
    assert low <= np.mean(scales) <= high
