"""Tables 1 and 2 of the neural filter paper, and the shipped filters over a long life."""

import dataclasses

import numpy as np
import pytest

from recipes.neural import MODELS, names_of, simulated_rows, spells_of_faults
from tests.support.neural import FROZEN, estimates, extended, monitored, neural, shipped, truth
from tools.common.terminal import print_table
from tools.fit.linear import smoothed
from tools.fit.moments import tapped
from tools.fit.neural.commissioning import fit_neural
from tools.fit.neural.pilot import Rows

pytestmark = pytest.mark.study
SEEDS, SETTLED = range(120, 130), 300
RUNS = {
    "motor_pump": {"load changes": (3000, lambda k: {})},
    "utsg": {
        "ramp": (1100, lambda k: {"power": 5 + min(max(k - 400, 0) / 100, 5)}),
        "step": (1100, lambda k: {"power": 15 + 3 * (k >= 600)}),
    },
}
# NMSE and signed mean, in %, at SNR 3 and then 0.5
PAPER = {
    ("resistance", "EKF"): ("0.11 1.45", "0.25 4.2"),
    ("resistance", "frozen"): ("0.12 1.5", "0.22 4.3"),
    ("resistance", "learning"): ("0.01 0.08", "0.02 0.09"),
    ("flux", "EKF"): ("0.12 2.4", "0.20 2.5"),
    ("flux", "frozen"): ("0.10 2.3", "0.18 2.6"),
    ("flux", "learning"): ("0.01 0.07", "0.02 0.06"),
    ("ramp", "frozen"): ("0.56 0.38", "4.5 -2.6"),
    ("ramp", "learning"): ("0.08 0.09", "1.1 0.65"),
    ("step", "frozen"): ("0.05 0.18", "0.11 0.26"),
    ("step", "learning"): ("0.01 0.02", "0.01 0.05"),
}


def noisy(rows, sd, seed):
    rng, count = np.random.default_rng([seed, 7]), rows.inputs.shape[1]
    noise = sd * rng.normal(size=(len(rows), len(sd)))
    return Rows(rows.inputs + noise[:, :count], rows.readings + noise[:, count:], rows.states)


def noise_sd(plant, snr):
    """From each signal's movement in the test runs; of two kinds of run, the larger."""
    runs = [simulated_rows(plant, 2, steps, u, exact=True) for steps, u in RUNS[plant].values()]
    moves = [np.hstack([run.inputs, run.readings]).var(axis=0) for run in runs]
    return np.sqrt(np.max(moves, axis=0) / snr)


def scores(estimate, wanted):
    errors, wanted = (wanted - estimate)[:, SETTLED:], wanted[:, SETTLED:]
    nmse = 100 * (errors**2).sum(axis=(0, 1)) / (wanted**2).sum(axis=(0, 1))
    rms = np.sqrt((errors**2).mean(axis=(0, 1)))
    return np.array([nmse, 100 * (errors / wanted).mean(axis=(0, 1)), rms])


@pytest.mark.parametrize("snr", [3, 0.5])
@pytest.mark.parametrize("plant", MODELS)
def test_the_papers_tables(plant, snr):
    model, sd = MODELS[plant][0](), noise_sd(plant, snr)
    training = noisy(simulated_rows(plant, 1, 50_000, exact=True), sd, 1)
    taught = fit_neural(training, names_of(model), model)
    unreferenced = dataclasses.replace(training, states=training.states * np.nan)
    untaught = fit_neural(unreferenced, names_of(model), model)
    own = dataclasses.replace(taught.extended, calibration=None, start=None, curve=None)

    def filtered(make, blind=False):
        return lambda r: estimates(make(), Rows(r.inputs, r.readings * [1, np.nan][blind], 0))[0]

    rivals = {
        "model alone": filtered(lambda: extended(plant, own), blind=True),
        "constant": lambda r: truth(plant, training).mean(axis=0) + 0 * truth(plant, r),
        "EKF": filtered(lambda: extended(plant, taught.extended)),
        "frozen": filtered(lambda: neural(plant, FROZEN, taught.design)),
        "learning": filtered(lambda: neural(plant, None, taught.design)),
        "EKF, no references": filtered(lambda: extended(plant, untaught.extended)),
        "frozen, no references": filtered(lambda: neural(plant, FROZEN, untaught.design)),
        "learning, no references": filtered(lambda: neural(plant, None, untaught.design)),
    }
    for label, (steps, inputs) in RUNS[plant].items():
        runs = [noisy(simulated_rows(plant, s, steps, inputs, exact=True), sd, s) for s in SEEDS]
        wanted = np.array([truth(plant, run) for run in runs])
        found = {k: scores(np.array([*map(rival, runs)]), wanted) for k, rival in rivals.items()}
        table = [
            (state, name, *(f"{figure:.3g}" for figure in figures[:, i]), paper[snr < 1])
            for i, state in enumerate(MODELS[plant][1])
            for name, figures in found.items()
            for paper in [PAPER.get((state, name)) or PAPER.get((label, name), ("", ""))]
        ]
        print(f"\n{plant}, {label}, SNR {snr}")
        print_table(("state", "filter", "NMSE %", "mean %", "RMSE", "the paper's two"), table)
        assert (found["frozen"][2] < 0.7 * found["model alone"][2]).all()
        for given in ("", ", no references"):  # learning does something, and no harm
            ratio = found["learning" + given][2] / found["frozen" + given][2]
            assert (ratio < 1.1).all() and (ratio != 1).all()


@pytest.mark.parametrize("plant", MODELS)
def test_the_shipped_filters_with_the_plants_own_instruments(plant):
    runs = [
        simulated_rows(plant, seed, 5000, faults=lambda k, s=seed: spells_of_faults(k + 5000 * s))
        for seed in SEEDS
    ]
    wanted, found = np.array([truth(plant, run) for run in runs]), {}
    for name, make in (
        ("EKF", lambda: extended(plant, shipped(plant)[1])),
        ("frozen", lambda: neural(plant, FROZEN)),
        ("learning", lambda: neural(plant)),
    ):
        means, sd = np.array([estimates(make(), run) for run in runs]).swapaxes(0, 1)
        found[name], inside = scores(means, wanted), (np.abs(means - wanted) < 2 * sd).mean((0, 1))
        print(f"\n{plant}, {name}: NMSE % {found[name][0]}, RMSE {found[name][2]}, 2 sd {inside}")
    assert (found["frozen"][2] < found["EKF"][2]).all()


def test_the_void_beside_least_squares_on_the_same_rows_of_truth():
    """The rival has each signal's last values and slower means, with their roots and squares."""

    def regressors(rows):
        signals = np.hstack([rows.inputs, rows.readings])
        past = np.hstack([tapped(signals, 8), *(smoothed(signals, k) for k in (0.9, 0.97, 0.99))])
        return np.hstack([past, np.sqrt(np.abs(past)), past**2, np.ones((len(rows), 1))])

    training = simulated_rows("utsg", 1, 64_000)  # what the shipped filter was trained on
    x = regressors(training)
    scale = np.sqrt((x**2).mean(axis=0))
    weights = np.linalg.lstsq(x / scale, truth("utsg", training), rcond=None)[0] / scale[:, None]
    runs = [simulated_rows("utsg", seed, 2500) for seed in SEEDS]
    rivals = {
        "least squares": lambda run: regressors(run) @ weights,
        "neural": lambda run: estimates(neural("utsg", FROZEN), run)[0],
        "EKF": lambda run: estimates(extended("utsg", shipped("utsg")[1]), run)[0],
    }
    wanted = np.array([truth("utsg", run) for run in runs])
    found = {k: scores(np.array([*map(rival, runs)]), wanted)[2, 0] for k, rival in rivals.items()}
    print(f"\nRMSE of the void: {found}")
    assert found["neural"] < min(1.5 * found["least squares"], found["EKF"] / 3)


@pytest.mark.parametrize("plant", MODELS)
def test_a_million_steps_of_learning(plant):
    rows, learner = simulated_rows(plant, 200, 1_000_000), neural(plant)
    rmse, rollbacks, alarms = [], 0, 0
    for monitor in (monitored(neural(plant, FROZEN)), monitored(learner)):
        means, standing = np.empty_like(truth(plant, rows)), 0
        for k, (inputs, readings) in enumerate(zip(rows.inputs, rows.readings, strict=True)):
            report = monitor.step(readings, inputs)
            means[k] = report.estimate.mean
            rollbacks += sum(each.kind == "rolled_back" for each in report.notices)
            alarms, standing = alarms + (len(report.alarms) > standing), len(report.alarms)
        rmse.append(np.sqrt(((means - truth(plant, rows)) ** 2).reshape(10, 100_000, -1).mean(1)))
    ratios = rmse[1] / rmse[0]
    print(f"\n{plant}: learning over frozen RMSE, by 100,000 steps: {ratios.mean(axis=0)}")
    print(f"worst {ratios.max():.3f}; {rollbacks} rollbacks; {alarms} alarms in the two runs")
    assert learner.learning.lessons > 100_000 and ratios.max() < 1.1 and (ratios != 1).any()
