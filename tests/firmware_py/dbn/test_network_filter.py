import math

import numpy as np
import pytest

from firmware_py import Monitor
from firmware_py.dbn import Network, NetworkError, NetworkFilter, Outlook

NO_INPUTS = np.empty(0)


def step(tracker, readings, inputs=()):
    readings = np.array(readings, dtype=float)
    tracker.predict(np.array(inputs, dtype=float))
    tracker.update(readings, ~np.isnan(readings))
    return tracker.estimate()


def walk(mean=0.0, sd=1.0, noise=0.0):
    net = Network()
    net.linear("x", {"x_prev": 1}, noise=noise, start=(mean, sd))
    net.sensor("X", "x", 1.0)
    return net


def tank():
    net = Network()
    net.input("inflow")
    net.fault("leak", every_steps=1e4)
    net.linear("level", {"level_prev": 1, "inflow": 1, "leak": -0.3}, noise=0.02, start=(10, 1))
    net.sensor("LT", "level", 0.1, bias_sd=0.05)
    return net


@pytest.mark.parametrize(
    ("precision", "mean", "variance"), [(1, 2, 4), (3, 3.2019, 1.7482), (5, 3.1270, 2.2218)]
)
def test_the_papers_example(precision, mean, variance):
    net = walk(2, 2)
    net.linear("y", {"x": 0.5}, offset=-1, noise=math.sqrt(3))
    net.node("length", lambda x, y: np.hypot(x, y), precision=precision)
    found = step(NetworkFilter(net, ["length"]), [np.nan])
    assert (found.mean[0], found.sd[0] ** 2) == pytest.approx((mean, variance), abs=1e-4)


@pytest.mark.parametrize("precision", [1, 3, 5, 7])
def test_on_a_linear_network_every_rule_is_the_kalman_filter(precision):
    net, rng = Network(), np.random.default_rng(0)
    net.sensor("B", "b", 0.2, bias_sd=0.5, bias=1.0)
    net.node("b", lambda a, half, b_prev: a - half + 0.3 * b_prev, noise=0.2, start=(-1, 2))
    net.node("half", lambda a_prev: a_prev / 2, encapsulated=True)
    net.node(
        "a", lambda a_prev, b_prev, u: 0.9 * a_prev + 0.1 * b_prev + u, noise=0.1, start=(1, 1)
    )
    net.input("u")
    net.sensor("A", "a", 0.3)
    tracker = NetworkFilter(net, ["a", "b"], precision=precision)
    a, h = np.array([[0.9, 0.1, 0], [0.4, 0.4, 0], [0, 0, 0.97]]), np.array([[0, 1, 1], [1, 0, 0]])
    q = np.array([[0.01, 0.01, 0], [0.01, 0.05, 0], [0, 0, 0.25 * (1 - 0.97**2)]])
    x, p = np.array([1.0, -1, 0]), np.diag([1, 4, 0.25])
    for u, y, seen in zip(
        rng.normal(size=50), rng.normal(size=(50, 2)), rng.random((50, 2)) < 0.7, strict=True
    ):
        x, p, c = a @ x + [u, u, 0], a @ p @ a.T + q, h[seen]
        gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + np.diag(np.array([0.04, 0.09])[seen]))
        x, p = x + gain @ ((y - [1, 0])[seen] - c @ x), p - gain @ c @ p
        found = step(tracker, np.where(seen, y, np.nan), [u])
        np.testing.assert_allclose([found.mean, found.sd**2], [x[:2], np.diag(p)[:2]], atol=1e-7)


def test_an_illegal_covariance_is_repaired_and_counted():
    net = walk()
    for name in "abcdef":
        net.linear(name, {}, noise=1.0)
    net.node("y", lambda x, a, b, c, d, e, f: x + a**2 + b**2 + c**2 + d**2 + e**2 + f**2)
    net.sensor("Y", "y", 0.1)
    found = step(NetworkFilter(net, ["x", "y"]), [np.nan, 7.0])
    assert found.repairs == 1
    assert (found.sd > 0).all()


def test_a_fixed_point_is_solved_at_every_point_and_one_that_runs_away_is_named():
    net = walk(9, 0.1)
    net.vector({"root": ""}, lambda root, x: (root + x / root) / 2, guess=[1.0])
    found = step(NetworkFilter(net, ["root"]), [np.nan])
    assert (found.mean[0], found.sd[0]) == pytest.approx((3, 0.1 / 6), abs=1e-4)
    net.vector({"wild": ""}, lambda wild, x: x - 1.1 * wild, guess=[1.0])
    with pytest.raises(ArithmeticError, match="wild does not converge"):
        NetworkFilter(net).predict(NO_INPUTS)


def test_noise_bias_and_the_stabilising_term_follow_a_switch():
    net = Network()
    net.switch("on")
    net.node("x", lambda x_prev: x_prev, start=(0, 1), towards=(10, lambda on: 0.1 * on))
    net.sensor("X", "x", lambda on: 1 + 2 * on, bias=lambda on: 5 * on)
    off, on = (NetworkFilter(net).predict(np.array([state])) for state in (0.0, 255.0))
    assert (off.mean[0], off.covariance[0, 0]) == pytest.approx((0, 2))
    assert (on.mean[0], on.covariance[0, 0]) == pytest.approx((6, 9.81))


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        (lambda n: n.node("y", lambda xx: xx), "y has the parent 'xx'.*did you mean 'x'"),
        (lambda n: (n.node("p", lambda q: q), n.node("q", lambda p: p)), "p -> q -> p is a cycle"),
        (lambda n: n.linear("y", {"y_prev": 1}), "'y' needs a start"),
        (lambda n: n.linear("x", {}), "'x' is declared twice"),
        (lambda n: n.sensor("Z", "z", 1), "the sensor Z reads 'z'"),
        (lambda n: n.sensor("Z", "x", lambda x: x), "uses the input or switch 'x'"),
        (lambda n: n.node("y", lambda x: x, precision=4), "y: precision"),
    ],
)
def test_a_mistake_is_caught_by_name(mistake, said):
    net = walk()
    with pytest.raises(NetworkError, match=said):
        mistake(net)
        NetworkFilter(net)


def test_a_forecast_widens_and_tells_when_a_limit_is_crossed():
    tracker = NetworkFilter(tank(), ["level"], outlook=Outlook(100, {"level": (0, 30)}, step_s=2))
    for k in range(1, 101):
        found = step(tracker, [10 + 0.15 * k], [0.15])
    forecast = tracker.forecast(100)
    assert forecast.mean[-1, 0] == pytest.approx(40, abs=0.01)
    assert forecast.sd[-1, 0] ** 2 == pytest.approx(found.sd[0] ** 2 + 100 * 0.02**2, rel=0.01)
    assert forecast.steps_until("level", high=30) == (32, 34)
    assert forecast.steps_until("level", low=0) == (math.inf, math.inf)
    assert tracker.signals.outputs[-1] == "time_to_limit.level"
    assert found.mean[-1] == 2 * 34


def test_a_hidden_fault_is_named_across_a_restart_and_cleared():
    rng, level, standing = np.random.default_rng(1), 10.0, []
    monitor, twin = (Monitor(NetworkFilter(tank())) for _ in range(2))
    for k in range(300):
        level += 0.1 - 0.3 * (100 <= k < 200)
        row = np.array([level + rng.normal(0, 0.1)]), np.array([0.1])
        twin.restore(monitor.snapshot())
        report, again = monitor.step(*row), twin.step(*row)
        assert (report.alarms, report.estimate.mean.tolist()) == (
            again.alarms,
            again.estimate.mean.tolist(),
        )
        standing.append([(alarm.source, alarm.reason) for alarm in report.alarms])
    assert standing[115:200] == [[("leak", "fault")]] * 85
    assert not any(standing[:100] + standing[220:])
