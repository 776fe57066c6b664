import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from firmware_py import Equations
from firmware_py.dbn import NetworkFilter
from firmware_py.dbn.from_equations import as_network
from firmware_py.models.extended import ExtendedFilter
from firmware_py.models.solver import Solver, as_assumed_model

FILTERS = {
    "dbn": lambda plant, period: NetworkFilter(as_network(plant, period)),
    "ekf": lambda plant, period: ExtendedFilter(as_assumed_model(plant, period)),
}


def step(tracker, inputs, readings):
    tracker.predict(np.array(inputs, dtype=float))
    tracker.update(np.array(readings, dtype=float), ~np.isnan(readings))
    found = tracker.estimate()
    return dict(zip(tracker.signals.outputs, zip(found.mean, found.sd, strict=True), strict=True))


def two_lags(gain_sd=0.0):
    plant = Equations(substeps=4)
    plant.sensor("Y", "seen", noise=0.1)
    plant.variable("seen", lambda doubled: doubled + 1)
    plant.variable("doubled", lambda second: 2 * second)
    plant.state("first", lambda first, u, gain: (gain * u - first) / 10, start=(0, 1), drift=0.05)
    plant.state("second", lambda first, second: (first - second) / 5, start=(0, 2), drift=0.02)
    plant.constant("gain", 3.0, sd=gain_sd)
    plant.input("u")
    return plant


@pytest.mark.parametrize("kind", FILTERS)
def test_on_linear_equations_each_filter_is_the_kalman_filter_of_their_exact_solution(kind):
    tracker, rng = FILTERS[kind](two_lags(), 2.0), np.random.default_rng(0)
    exact = expm(2.0 * np.array([[-0.1, 0, 0.3], [0.2, -0.2, 0], [0, 0, 0]]))
    a, b, h = exact[:2, :2], exact[:2, 2], np.array([0, 2.0])
    x, p = np.zeros(2), np.diag([1.0, 4.0])
    for u, y in rng.normal(size=(30, 2)):
        x, p = a @ x + b * u, a @ p @ a.T + 2.0 * np.diag([0.05, 0.02]) ** 2
        gain = p @ h / (h @ p @ h + 0.01)
        x, p = x + gain * (y - 1 - h @ x), p - np.outer(gain, h @ p)
        found = step(tracker, [u], [y])
    assert found["first"] == pytest.approx((x[0], p[0, 0] ** 0.5), rel=1e-4)
    assert found["seen"] == pytest.approx((h @ x + 1, 2 * p[1, 1] ** 0.5), rel=1e-4)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_constants_sd_widens_the_band_until_the_readings_teach_it(kind):
    tracker = FILTERS[kind](two_lags(gain_sd=0.3), 2.0)
    blind = [step(tracker, [10], [np.nan]) for _ in range(60)][-1]
    assert blind["second"] == pytest.approx((30, 3), rel=0.01)
    taught = [step(tracker, [10], [2 * 33 + 1]) for _ in range(100)][-1]
    assert taught["gain"][0] == pytest.approx(3.3, abs=0.01) and taught["gain"][1] < 0.02


@pytest.mark.parametrize("rule", [{"substeps": 500}, {"substeps": 10, "stiff": True}])
def test_a_stiff_plant_is_integrated_as_scipy_does(rule):
    plant = Equations(**rule)
    plant.state("quick", lambda quick, slow: 800 * (np.sin(slow) - quick), start=(0, 1))
    plant.state("slow", lambda quick, slow: 1 - quick * slow, start=(0, 1))
    starts = np.array([[0.5, 0.9], [0.5, 2.0]])
    for start, found in zip(starts.T, Solver(plant, 1.0).step(starts, {}).T, strict=True):
        rates = lambda _, x: [800 * (np.sin(x[1]) - x[0]), 1 - x[0] * x[1]]  # noqa: E731
        wanted = solve_ivp(rates, (0, 1), start, "Radau", rtol=1e-8).y[:, -1]
        assert found == pytest.approx(wanted, rel=5e-3)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_tank_that_runs_dry_stays_within_its_bounds(kind):
    plant = Equations()
    plant.input("feed")
    plant.state("level", lambda feed, out: feed - out, start=(0.3, 0.5), drift=0.01, low=0)
    plant.variable("out", lambda level: np.sqrt(level))
    plant.sensor("LT", "level", noise=0.05)
    tracker = FILTERS[kind](plant, 1.0)
    found = [step(tracker, [0], [np.nan]) for _ in range(20)][-1]
    assert 0 <= found["level"][0] < 0.02 and np.isfinite(found["out"]).all()


def test_the_dbn_names_a_declared_fault_and_the_ekf_takes_it_as_absent():
    plant = Equations()
    plant.input("feed")
    plant.fault("leak", every=1e5)
    plant.state("level", lambda feed, leak: feed - 0.1 * leak, start=(5, 1), drift=0.001)
    plant.sensor("LT", "level", noise=0.05)
    tracker = FILTERS["dbn"](plant, 2.0)
    found = [step(tracker, [0], [5 - 0.2 * max(k - 20, 0)]) for k in range(30)]
    assert found[20]["probability.leak"][0] < 0.01 and found[-1]["probability.leak"][0] > 0.99
    assert step(FILTERS["ekf"](plant, 2.0), [0], [np.nan])["level"][0] == 5


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        (lambda p: p.variable("v", lambda secnd: secnd), "did you mean 'second'"),
        (lambda p: p.variable("v", lambda v: v), "v -> v is a cycle"),
        (lambda p: p.variable("first", lambda u: u), "'first' is declared twice"),
        (lambda p: p.sensor("Z", "frist", 1), "the sensor Z reads 'frist'"),
        (lambda p: p.sensor("Z", "first", 0), "Z: noise must be above 0"),
        (lambda p: p.state("s", 0, start=(0, 1)), "s: needs a function"),
        (lambda p: p.state("s", lambda: 0, start=3), "s: start must be a mean and an sd"),
        (lambda p: p.constant("c", 1, low=2), "c: needs a value from low to high"),
        (lambda p: p.with_numbers({"Y.nose": 1}), "did you mean 'Y.noise'"),
        (lambda p: p.with_numbers({"gain": "big"}), "gain must be a number"),
        (lambda p: p.with_numbers({"first.drift": -1}), "first: needs a drift"),
    ],
)
@pytest.mark.parametrize("kind", FILTERS)
def test_a_mistake_is_named(kind, mistake, said):
    with pytest.raises(ValueError, match=said):
        mistake(plant := two_lags())
        FILTERS[kind](plant, 1.0)
