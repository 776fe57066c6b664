"""The built-in site against its rivals. The studies repeat these over many more seeds."""

import numpy as np
import pytest

from tests.support import polymer
from tests.support.polymer import rmse

SETTLED = slice(200, None)


def test_it_is_within_5_percent_of_the_optimal_filter_and_its_band_is_honest():
    errors, optimal, inside = [], [], []
    for seed in (101, 102, 103):
        truth, readings, labs = polymer.drawn_from_the_model(seed, 5000)
        mean, sd, _ = polymer.ours(readings, labs)
        errors.append((mean - truth)[SETTLED])
        optimal.append((polymer.plain_kalman(readings, labs) - truth)[SETTLED])
        inside.append(np.abs(errors[-1]) < 2 * sd[SETTLED])
    assert rmse(errors) == pytest.approx(rmse(optimal), rel=0.05)
    assert 0.93 <= np.mean(inside) <= 0.975


def test_with_spikes_a_step_and_noise_it_is_within_25_percent_of_a_filter_that_was_told():
    truth, readings, labs = polymer.from_the_simulator(104, 5000)
    bad, told = polymer.spoiled(readings, 104)
    mean, _, events = polymer.ours(bad, labs)
    oracle = rmse((polymer.plain_kalman(told, labs) - truth)[SETTLED])
    assert rmse((mean - truth)[SETTLED]) < 1.25 * oracle
    assert rmse((polymer.plain_kalman(bad, labs) - truth)[SETTLED]) > 1.5 * oracle
    assert {event.source for event in events if event.kind == "alarm"} == {"nir", "gc2"}


def test_a_healthy_week_with_grade_changes_raises_at_most_one_alarm():
    truth, readings, labs = polymer.from_the_simulator(105, 7 * 2880)
    _, _, events = polymer.ours(readings, labs)
    assert np.ptp(truth) > 6
    assert sum(event.kind == "alarm" for event in events) <= 1
