"""Sections 6.1 and 6.2 of the RWGS paper."""

import time
from pathlib import Path

import numpy as np
import pytest

from edge_agent.site.families.dbn import DbnAsset
from firmware_py.dbn import NetworkFilter
from firmware_py.plants.rwgs import network
from tests.support.polymer import rmse
from tests.support.rwgs import drawn_from, from_the_simulator, particle_tracked, tracked
from tools.fit.dbn.bank import FilterSetup, Recording
from tools.fit.dbn.estimation import Estimation
from tools.fit.dbn.parameters import Parameters

pytestmark = pytest.mark.study
SEEDS = range(100, 103)


def errors(runs, output="h2_fraction", without=(), faults=False, **options):
    """Of the estimate, and its sd, over several runs."""
    net, found = network(faults=faults, **options), []
    for truth, columns in runs:
        mean, sd = tracked(NetworkFilter(net, [output], without), columns)
        found.append((mean - truth[output], sd))
    return np.hstack(found)


def summed_up(label, error, sd):
    mean, inside = np.abs(error).mean(), np.mean(np.abs(error) <= 2 * sd)
    print(f"\n{label}: mean error {mean:.4f}, {inside:.1%} within 2 sd of {sd.mean():.4f}")
    return mean, inside


def test_drawn_from_the_model():
    runs = [drawn_from(network(faults=False), seed, 500) for seed in range(100, 120)]
    mean, inside = summed_up("network", *errors(runs))
    fractions = np.array([truth["h2_fraction"] for truth, _ in runs])
    constant = np.abs(fractions - np.median(fractions)).mean()
    print(f"the best constant: mean error {constant:.4f}")
    assert 0.93 <= inside <= 0.98 and mean < constant


def test_beside_ten_thousand_particles():
    net = network(faults=False)
    runs = [drawn_from(net, seed, 500) for seed in range(100, 120)]

    def particle_error(some, widening):
        found = [particle_tracked(net, c, widening) - t["h2_fraction"] for t, c in some]
        return np.abs(found).mean()

    tuning = [drawn_from(net, seed, 500) for seed in range(3)]
    best = min((3, 10, 20, 40), key=lambda widening: particle_error(tuning, widening))
    print(
        f"\nparticles, sensor sd times {best}: mean error "
        f"{(rival := particle_error(runs, best)):.4f}"
    )
    assert np.abs(errors(runs)[0]).mean() <= rival


def test_the_simulator_in_steady_state():
    mean, inside = summed_up(
        "steady", *errors([from_the_simulator(s, 500) for s in range(100, 110)])
    )
    assert mean <= 0.02
    assert inside >= 0.9


def test_which_sensors_matter_most_to_the_recycle_flow():
    runs = [from_the_simulator(seed, 300, lambda k: {"co2_on": k < 100}) for seed in SEEDS]
    groups = [(), ("R8",), ("R12",), ("R8", "R12"), ("R9", "R10"), ("P3", "P4"), ("P5",), ("P6",)]
    found = {group: errors(runs, "recycle", group) for group in groups}
    for group in sorted(groups, key=lambda each: -rmse(found[each][0])):
        print(f"without {group}: RMSE {rmse(found[group][0]):.3f}, sd {found[group][1].mean():.3f}")
    assert rmse(found["R8", "R12"][0]) > rmse(found["R9", "R10"][0])


def test_a_level_sensor_that_is_trusted_too_far():
    runs = [from_the_simulator(seed, 300) for seed in SEEDS]
    for output in ("level", "vent"):
        fitted, naive = (rmse(errors(runs, output, level_variance=v)[0]) for v in (4, 0.01))
        print(f"\n{output}: RMSE {fitted:.4f} with a variance of 4, {naive:.4f} with 0.01")
        assert output == "vent" or fitted < naive


def test_the_band_through_faults():
    def faults(k):
        return {"vent_stuck": 0.6 * (50 <= k < 200), "compressor_failed": 0.75 * (400 <= k < 550)}

    runs = [from_the_simulator(seed, 800, faults=faults) for seed in SEEDS]
    assert summed_up("through faults", *errors(runs, faults=True))[0] <= 0.02


def test_bias_states():
    runs = [from_the_simulator(seed, 500) for seed in SEEDS]
    kept, dropped = (summed_up(f"biases {b}", *errors(runs, biases=b)) for b in (True, False))
    assert kept[0] < dropped[0]


def test_the_shut_off_with_a_right_and_a_wrong_membrane_area():
    runs = [from_the_simulator(seed, 700, lambda k: {"co2_on": k < 220}) for seed in SEEDS]
    right, wrong = (summed_up(f"area {a}", *errors(runs, membrane_area=a)) for a in (27.1, 31.6))
    assert right[0] < wrong[0]


def test_a_network_that_knows_its_constants_only_to_five_per_cent():
    """The defaults are the simulator's own, which no user has. The draws stand for data sheets."""
    drawn = np.random.default_rng(0).uniform(0.95, 1.05, (6, 2)) * (27.1, 0.32)
    runs = [
        from_the_simulator(seed, 400, lambda k: {"co2_on": k < 150}) for seed in range(100, 106)
    ]
    for known_to in (0.001, 0.02):
        found = [
            errors([run], membrane_area=area, compressor_capacity=capacity, known_to=known_to)
            for run, (area, capacity) in zip(runs, drawn, strict=True)
        ]
        inside = summed_up(f"declared to {known_to:.1%}", *np.hstack(found))[1]
    assert inside >= 0.9


def test_the_precisions_of_the_rule():
    """Section 6.1 compares these. Their estimates differ so little that a few short runs show it."""
    net = network(faults=False)
    runs, found = [drawn_from(net, seed, 100) for seed in SEEDS], {}
    for precision in (1, 3, 5, 7):
        began = time.process_time()
        paths = [tracked(NetworkFilter(net, ["h2_fraction"], (), precision), c) for _, c in runs]
        took = (time.process_time() - began) / 300
        found[precision], sd = np.hstack(paths)
        error = found[precision] - np.hstack([truth["h2_fraction"] for truth, _ in runs])
        summed_up(f"precision {precision}, {took * 1e3:.1f} ms a step", error, sd)
    apart = {each: np.abs(found[each] - found[7]).mean() for each in (1, 3, 5)}
    print(f"mean distance from precision 7: {apart}")
    assert apart[3] < 0.1 * np.abs(error).mean()


@pytest.mark.xfail(raises=AssertionError, reason="a miss that docs/results/dbn.md publishes")
def test_the_membrane_and_the_compressor_are_fitted_from_a_log():
    _, columns = from_the_simulator(100, 700, lambda k: {"co2_on": k < 220})
    signals = NetworkFilter(network()).signals
    wrong, right = (
        {"membrane_area": a, "compressor_capacity": c} for a, c in ((31.6, 0.25), (27.1, 0.32))
    )
    asset = DbnAsset(period=1, model="firmware_py.plants.rwgs:network", options=wrong)
    parameters = Parameters(asset, Path(), list(wrong))
    inputs, readings = (
        np.transpose([columns[n] for n in names]) for names in (signals.inputs, signals.readings)
    )
    record = Recording(inputs, readings, np.empty((700, 0)), np.arange(700) == 0)
    fitted = Estimation(parameters, FilterSetup((), ["h2_fraction"], None), record).solutions()[0]
    spread = np.sqrt(fitted.covariance.diagonal())
    for each, place, sd in zip(parameters.unknowns, fitted.point.place, spread, strict=True):
        value, error, truth = each.value(place), each.slope(place) * sd, right[each.name]
        print(f"\n{fitted.aim}: {each.name} {value:.4g} ± {error:.2g}")
        assert abs(value - truth) < 2 * error < 0.1 * truth
