"""The shipped neural filters, which were trained on true states, and their long life."""

import numpy as np
import pytest

from recipes.neural import MODELS, simulated_rows, spells_of_faults
from tests.support.neural import FROZEN, estimates, extended, monitored, neural, shipped, truth
from tools.fit.linear import smoothed
from tools.fit.moments import tapped
from tools.fit.neural.commissioning import validation_blocks
from tools.fit.neural.correction import corrected

pytestmark = pytest.mark.study
SEEDS, SETTLED = range(120, 130), 300


def scores(estimate, wanted):
    errors, wanted = (wanted - estimate)[:, SETTLED:], wanted[:, SETTLED:]
    nmse = 100 * (errors**2).sum(axis=(0, 1)) / (wanted**2).sum(axis=(0, 1))
    rms = np.sqrt((errors**2).mean(axis=(0, 1)))
    return np.array([nmse, 100 * (errors / wanted).mean(axis=(0, 1)), rms])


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
    model, validating = MODELS["utsg"][0](), validation_blocks(len(training))
    stacked = corrected(shipped("utsg")[0], model, training, validating)  # as the fit goes on to do
    runs = [simulated_rows("utsg", seed, 2500) for seed in SEEDS]
    rivals = {
        "least squares": lambda run: regressors(run) @ weights,
        "networks alone": lambda run: estimates(neural("utsg", FROZEN), run)[0],
        "neural": lambda run: estimates(neural("utsg", FROZEN, stacked), run)[0],
        "EKF": lambda run: estimates(extended("utsg", shipped("utsg")[1]), run)[0],
    }
    wanted = np.array([truth("utsg", run) for run in runs])
    found = {k: scores(np.array([*map(rival, runs)]), wanted)[2, 0] for k, rival in rivals.items()}
    print(f"\nRMSE of the void: {found}")
    assert found["neural"] < min(found["least squares"], found["EKF"] / 3)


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
