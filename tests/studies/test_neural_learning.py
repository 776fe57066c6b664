"""Tables 1 and 2 of Parlos, Menon and Atiya under their protocol: learning from the sensors alone.

No filter is given a true state of the plant. The networks are trained on the assumed model's own
simulation, and the EKFs' noises are tuned by the likelihood of 10,000 rows of readings.
"""

import copy
import dataclasses
from unittest import mock

import numpy as np
import pytest

from firmware_py.models.extended import ExtendedFilter
from firmware_py.models.joint import JointFilter
from recipes.neural import MODELS, names_of, simulated_rows
from simulators.utsg import physics
from tests.support.neural import FROZEN, estimates, extended, monitored, neural, reports, truth
from tests.support.true_plants import true_motor, true_steam_generator
from tools.common.terminal import print_table
from tools.fit.neural.commissioning import fit_neural
from tools.fit.neural.extended import tune_joint
from tools.fit.neural.noise import input_noise
from tools.fit.neural.pilot import Rows, run_extended

pytestmark = pytest.mark.study
SEEDS, TUNING_SEEDS, TRAINING, SETTLED = range(130, 140), range(2, 6), 10_000, 300
MOTOR_ROWS = {"the first 2,000": slice(SETTLED, 2000), "10,000 to 12,000": slice(10_000, 12_000)}
TRANSIENTS = {
    "ramp": (5.0, lambda k: {"power": 5 + min(max(k - 400, 0) / 100, 5)}),
    "step": (15.0, lambda k: {"power": 15 + 3 * (k >= 600)}),
}
TRANSIENT_STEPS = 1100


def noise_sd(plant, snr):
    """From each signal's movement in the test runs; of two kinds of run, the larger."""
    kinds = [(TRANSIENT_STEPS, inputs) for _, inputs in TRANSIENTS.values()]
    kinds = kinds if plant == "utsg" else [(3000, lambda k: {})]
    runs = [simulated_rows(plant, 2, steps, inputs, exact=True) for steps, inputs in kinds]
    moves = [np.hstack([run.inputs, run.readings]).var(axis=0) for run in runs]
    return np.sqrt(np.max(moves, axis=0) / snr)


def motor_noise_sd(snr):
    return np.array([0.2, 0.2, 0.6, 0.005]) if snr == "instruments" else noise_sd("motor_pump", snr)


def measured(plant, sd, seed, steps, inputs=lambda k: {}):
    rows, rng = simulated_rows(plant, seed, steps, inputs, exact=True), np.random.default_rng(seed)
    noises = np.hsplit(sd * rng.normal(size=(steps, len(sd))), [rows.inputs.shape[1]])
    return Rows(rows.inputs + noises[0], rows.readings + noises[1], rows.states)


def unreferenced(rows):
    return dataclasses.replace(rows, states=rows.states * np.nan)


def nmse(means, wanted):
    """In %, for each state, of (runs, steps, states)."""
    return 100 * ((means - wanted) ** 2).sum(axis=(0, 1)) / (wanted**2).sum(axis=(0, 1))


def rivals(plant, sd):
    """What makes each filter, and the fit."""
    model, training = MODELS[plant][0](), unreferenced(measured(plant, sd, 1, TRAINING))
    fitted = fit_neural(training, names_of(model), model)
    makers = {
        "networks, frozen": lambda: neural(plant, FROZEN, fitted.design),
        "networks, learning": lambda: neural(plant, None, fitted.design),
        "EKF": lambda: extended(plant, fitted.extended),
    }
    if model.parameters:
        certain = copy.copy(model)
        certain.parameters = {}
        plain = tune_joint(certain, training, np.random.default_rng(0))
        makers["joint EKF, learning"] = makers["EKF"]
        makers["joint EKF, frozen"] = lambda: extended(plant, fitted.extended, learns=False)
        makers["EKF"] = lambda: extended(plant, plain, model=certain)
    return makers, fitted


def knowing_the_motor(runs, sd, walk, load_sd, data_sheet=False):
    model, lanes = true_motor(load_sd, data_sheet), len(runs)
    rows = Rows(
        *(np.stack(arrays, axis=1) for arrays in zip(*map(dataclasses.astuple, runs), strict=True))
    )
    noise = dataclasses.replace(walk, sd=sd[:1])
    noises = np.tile(model.step_sd, (lanes, 1)), np.tile(sd[1:], (lanes, 1))
    means, band, _ = run_extended(JointFilter(model, None, *noises, None, noise), rows)
    return means[..., 8:10].swapaxes(0, 1), band[..., 8:10].swapaxes(0, 1)


@pytest.mark.parametrize("snr", ["instruments", 3, 0.5])
def test_the_motor_pump(snr):
    plant = "motor_pump"
    sd = motor_noise_sd(snr)
    makers, fitted = rivals(plant, sd)
    runs = [measured(plant, sd, seed, 12_000) for seed in SEEDS]
    wanted = np.array([truth(plant, run)[:, [0, 2]] for run in runs])
    found = {
        name: np.array([estimates(make(), run) for run in runs]).swapaxes(0, 1)[..., [0, 2]]
        for name, make in makers.items()
    }
    tuning, noise = (
        [measured(plant, sd, seed, 2000) for seed in TUNING_SEEDS],
        fitted.extended.input_noise,
    )

    def tuning_error(load_sd):
        means = knowing_the_motor(tuning, sd, noise, load_sd)[0]
        return nmse(means, np.array([truth(plant, run)[:, [0, 2]] for run in tuning]))[0]

    load_sd = min((0.5, 1.0, 1.6, 2.5), key=tuning_error)
    found["floor"] = knowing_the_motor(runs, sd, noise, load_sd)
    errors = {
        name: np.array([nmse(means[:, rows], wanted[:, rows]) for rows in MOTOR_ROWS.values()])
        for name, (means, _) in found.items()
    }
    table = [
        (name, *(f"{error:.2g}" for error in errors[name].T.ravel()), f"{inside:.0%}")
        for name, (means, band) in found.items()
        for inside in [(np.abs(means - wanted) < 2 * band)[..., 0].mean()]
    ]
    heads = [f"{state}, {rows}" for state in ("resistance", "flux") for rows in MOTOR_ROWS]
    print(f"\nNMSE in %, noise {snr}")
    print_table(("filter", *heads, "resistance within 2 sd"), table)
    late = {name: error[1, 0] for name, error in errors.items()}
    assert late["floor"] < late["joint EKF, learning"] < late["EKF"]
    if snr == "instruments":
        assert late["joint EKF, learning"] < min(
            late["joint EKF, frozen"], late["networks, frozen"]
        )


@pytest.mark.parametrize("snr", ["instruments", 3, 0.5])
def test_the_least_error_that_not_knowing_six_constants_allows(snr):
    """The posterior Cramer-Rao bound, as the variance of the true filter on noiseless rows."""
    sd = motor_noise_sd(snr)
    runs = [simulated_rows("motor_pump", seed, 12_000, exact=True) for seed in SEEDS]
    wanted = np.array([truth("motor_pump", run)[:, [0, 2]] for run in runs])
    band = knowing_the_motor(runs, sd, input_noise(runs[0].inputs), 1.0, data_sheet=True)[1]
    early, late = (nmse((wanted + band)[:, rows], wanted[:, rows]) for rows in MOTOR_ROWS.values())
    print(f"\nNoise {snr}: NMSE in % of resistance and flux, {early} and later {late}")
    assert (late < early).all() and early[0] > 0.01  # the paper has 0.01% on as many rows


def knowing_the_generator(run, power, power_sd, sd):
    tags = Rows(run.inputs[:, :1], np.hstack([run.inputs, run.readings]), run.states)
    return estimates(ExtendedFilter(true_steam_generator(power, power_sd, sd)), tags)[0][:, -1:]


@pytest.mark.parametrize("snr", [3, 0.5])
def test_the_steam_generator(snr):
    plant, sd = "utsg", noise_sd("utsg", snr)
    makers, fitted = rivals(plant, sd)
    assert "void" in fitted.unrevealed
    for label, (power, inputs) in TRANSIENTS.items():
        tuning, *runs = (measured(plant, sd, s, TRANSIENT_STEPS, inputs) for s in (2, *SEEDS))
        wanted = np.array([truth(plant, run) for run in runs])
        found = {
            name: np.array([estimates(make(), run) for run in runs]).swapaxes(0, 1)
            for name, make in makers.items()
        }
        tried = {
            walk: np.var(knowing_the_generator(tuning, power, walk, sd) - truth(plant, tuning))
            for walk in (0.03, 0.1, 0.3)
        }
        floor = np.array(
            [knowing_the_generator(r, power, min(tried, key=tried.get), sd) for r in runs]
        )
        found["floor"] = floor, np.full_like(floor, np.nan)
        errors = {k: nmse(own[0][:, SETTLED:], wanted[:, SETTLED:])[0] for k, own in found.items()}
        inside = {k: (np.abs(own[0] - wanted) < 2 * own[1]).mean() for k, own in found.items()}
        print(f"\nvoid, {label}, SNR {snr}")
        table = [(name, f"{errors[name]:.2g}", f"{inside[name]:.0%}") for name in found]
        print_table(("filter", "NMSE %", "within 2 sd"), table)
        assert errors["floor"] < errors["networks, learning"] < 1.1 * errors["networks, frozen"]
        assert inside["networks, learning"] > 0.9


def test_two_generators_with_different_voids_give_the_same_readings():
    """The second circulates a tenth less. A chi-square near 1 means that no test could tell."""
    sd = noise_sd("utsg", 3)
    for label, (_, inputs) in TRANSIENTS.items():
        first = simulated_rows("utsg", 2, TRANSIENT_STEPS, inputs, exact=True)
        with mock.patch.object(physics, "_CIRCULATION", 0.9 * physics._CIRCULATION):
            second = simulated_rows("utsg", 2, TRANSIENT_STEPS, inputs, exact=True)
        apart = np.hstack([first.inputs - second.inputs, first.readings - second.readings]) / sd
        voids = nmse(*(truth("utsg", rows)[None] for rows in (second, first)))[0]
        print(f"\n{label}: NMSE between the voids {voids:.2g}%, chi-square {(apart**2).sum():.2g}")
        assert voids > 0.1 and np.abs(apart).max() < 1


def test_a_million_steps_of_the_joint_filter():
    plant, model = "motor_pump", MODELS["motor_pump"][0]()
    training = unreferenced(simulated_rows(plant, 1, TRAINING))
    tuning = tune_joint(model, training, np.random.default_rng(0))
    rows = simulated_rows(plant, 200, 1_000_000)
    tenths = [rows[start : start + 100_000] for start in range(0, len(rows), 100_000)]

    def rmse(monitor, tenth):
        run = reports(monitor, tenth)
        errors = np.array([report.estimate.mean for report in run]) - truth(plant, tenth)
        found, alarmed = np.sqrt(np.mean(errors**2, axis=0)), np.mean([bool(r.alarms) for r in run])
        print(f"RMSE {found.round(4)}, in alarm {alarmed:.2%}", flush=True)
        return found

    print("\nFrozen, over the last 100,000 steps; then learning, by 100,000 steps")
    frozen = rmse(monitored(extended(plant, tuning, learns=False)), tenths[-1])
    learner = monitored(extended(plant, tuning))
    learning = [rmse(learner, tenth) for tenth in tenths]
    resistance, cold_resistance, flux = learning[-1] / frozen
    print(f"The cold resistance has {cold_resistance:.2f} of the frozen error; the aim is 1.05")
    assert resistance < 1.05 and flux < 1.05 and cold_resistance < 1.7
