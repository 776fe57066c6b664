"""The fusion figures of docs/results.md, on seeds that no setting was chosen on."""

import numpy as np
import pytest

from edge_agent.common.tidy_log import read_tidy_log
from tests.support import polymer
from tests.support.polymer import rmse
from tests.support.system import public_data
from tools.fit.fusion import FusionOptions
from tools.fit.fusion.asset import fit_fusion
from tools.replay.course import course_of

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
            errors[name].append(min((each[SETTLED] for each in tries), key=rmse))
    found = {name: round(rmse(each), 4) for name, each in errors.items()}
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


def test_thermometers():
    log = read_tidy_log(public_data("thermometers/log.csv"))
    request = FusionOptions(
        name="air", sensors=[f"t{n}" for n in range(1, 12)], reference="lab", sampled_at="lab_time"
    )
    asset, _ = fit_fusion(log.part(slice(1440)), request)
    course = course_of(asset, log)
    errors = (course.mean[:, 0] - log.column("reference"))[1440:]
    known = ~np.isnan(errors)
    inside = np.mean(np.abs(errors[known]) < 2 * course.sd[1440:, 0][known])
    alarms = sum(event.kind == "alarm" and event.time >= log.time[1440] for event in course.events)
    print(
        f"\nthermometers: RMSE {rmse(errors[known]):.4f} K; within 2 sd {inside:.1%}; "
        f"{alarms} alarms"
    )
    assert rmse(errors[known]) <= 0.066
