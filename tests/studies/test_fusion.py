"""The fusion figures of docs/results/fusion.md, on seeds that no setting was chosen on."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.support import fusion, polymer
from tests.support.polymer import rmse
from tools.data.grid import held
from tools.data.lab_results import results_in
from tools.evaluate.baselines import ridge_regression

pytestmark = pytest.mark.study
SEEDS, SETTLED = range(1000, 1010), slice(200, None)


@pytest.mark.parametrize("source", [polymer.drawn_from_the_model, polymer.from_the_simulator])
def test_against_a_plain_kalman_filter(source):
    names = ("ours", "plain", "ours, bad", "told", "untold")
    errors, inside = {name: [] for name in names}, []
    for seed in SEEDS:
        truth, readings, labs = source(seed, 5000)
        bad, told = polymer.spoiled(readings, seed)
        mean, sd, _ = polymer.ours(readings, labs)
        inside.append((np.abs(mean - truth) < 2 * sd)[SETTLED])
        errors["ours"].append((mean - truth)[SETTLED])
        errors["ours, bad"].append((polymer.ours(bad, labs)[0] - truth)[SETTLED])
        # The rivals get the best of three process variances, chosen with hindsight in each run.
        for name, given in (("plain", readings), ("told", told), ("untold", bad)):
            tries = [polymer.plain_kalman(given, labs, p) - truth for p in (0.003, 0.006, 0.012)]
            errors[name].append(min((run[SETTLED] for run in tries), key=rmse))
    found = {name: round(rmse(runs), 4) for name, runs in errors.items()}
    print(f"\n{source.__name__}: RMSE {found}; within 2 sd {np.mean(inside):.1%}")
    assert found["ours"] < 1.05 * found["plain"]
    assert found["ours, bad"] < 1.25 * found["told"]
    assert 0.93 < np.mean(inside) < 0.98


def test_healthy_weeks():
    alarms = []
    for seed in SEEDS:
        _, readings, labs = polymer.from_the_simulator(seed, 7 * 2880)
        alarms.append(sum(event.kind == "alarm" for event in polymer.ours(readings, labs)[2]))
    print(f"\nalarms in each healthy week: {alarms}")
    assert max(alarms) <= 1


def plain_rivals(log, rows):
    """Each knows a row's readings, and the lab results that had come by then."""
    readings = held(log.values[:, :-3])
    results = results_in(log, "lab", "drawn")
    then = readings[np.searchsorted(log.time, results.drawn)]
    come = np.searchsorted(results.arrived, log.time, "right")
    early = results.arrived < log.time[rows]
    regression = ridge_regression(then[early], results.value[early])
    rivals = {"the median": np.median(readings, axis=1)}
    for name, model in (("the mean", lambda x: x.mean(axis=1)), ("a regression", regression)):
        for gain in (0.1, 0.3, 0.5, 1.0):
            offsets = lfilter([gain], [1, gain - 1], results.value - model(then))
            rivals[f"{name} with a bias update of {gain}"] = model(readings) + offsets[come - 1]
    for window in (10, 20, 40, 1000):
        refitted = np.full(len(log.time), np.nan)
        for count in np.unique(come[rows:]):
            recent = slice(max(count - window, 0), count)
            model = ridge_regression(then[recent], results.value[recent])
            refitted[come == count] = model(readings[come == count])
        rivals[f"a regression on the last {window} results"] = refitted
    return rivals


@pytest.mark.parametrize("source", [fusion.thermometers, fusion.ozone])
def test_measured_sensors(source):
    log, rows = source()
    score = fusion.scored_late(fusion.fitted_early(log, rows), log, rows)
    ours, pairs = score.estimates["value"], score.pairs["value"]
    print(
        f"\n{log.source}: RMSE {ours.rmse:.3g} on {ours.count} rows; within 2 sd "
        f"{ours.within_2sd:.1%}; {score.alarms.count} alarms"
    )
    scored = np.searchsorted(log.time, pairs.time)
    rivals = {
        name: replace(pairs, mean=mean[scored]).score().rmse
        for name, mean in plain_rivals(log, rows).items()
    }
    print("\n".join(f"  {name}: {error:.3g}" for name, error in rivals.items()))
    # On the ozone cells a moving window is better, as it follows a gain that changes.
    assert ours.rmse < 1.05 * min(rivals[name] for name in rivals if "bias update" in name)
    assert ours.within_2sd >= 0.88
