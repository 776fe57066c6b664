"""`fit soft` on measured plants: beside its rivals, and with mistakes and failed inputs."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from tests.support.soft import alarms, edited
from tests.support.soft_plants import NAMES, fit_of, plant
from tests.support.soft_rivals import rivals

pytestmark = pytest.mark.study

RELEASED = {
    "gas turbine": 5.43,
    "sulfur unit": 0.0391,
    "flotation": 0.871,
    "digester": 1.45,
    "debutanizer": 0.0398,
}
# The best of seven baselines that come with the data; their code is not here
EARLIER_BEST = {"oil well": 84.6, "wind power": 199, "sugar": 1.40, "fermenter": 3.03}


@functools.cache
def score_of(name):
    return plant(name).score(fit_of(name))


@functools.cache
def rivals_of(name):
    return rivals(plant(name))


def input_alarm_share(trace):
    """Of the steps, at which an alarm stood on any input."""
    changes = np.zeros(len(trace.time))
    for event in trace.events:
        if event.kind in ("alarm", "alarm_cleared") and event.source not in ("lab", "value"):
            changes[np.searchsorted(trace.time, event.time)] += 1 if event.kind == "alarm" else -1
    return np.mean(changes.cumsum() > 0)


@pytest.mark.parametrize("name", NAMES)
def test_a_measured_plant_is_estimated_about_as_well_as_by_its_best_rival(name):
    score, others = score_of(name), rivals_of(name)
    ours = score.estimates["value"]
    print(
        f"\n{name}: {ours.rmse:.4g} on {ours.count} rows, {ours.within_2sd:.1%} within 2 sd, "
        f"an input in alarm {input_alarm_share(score.trace):.1%}; "
        + ", ".join(f"{rival} {rmse:.4g}" for rival, rmse in others.items())
    )
    assert ours.rmse <= 1.02 * RELEASED.get(name, np.inf)
    assert ours.rmse <= 1.05 * min(*others.values(), EARLIER_BEST.get(name, np.inf))
    assert ours.within_2sd >= 0.88 and not ours.unanswered


def test_on_the_four_hardest_it_beats_the_best_rival_of_each():
    ratios = [
        score_of(name).estimates["value"].rmse / min(earlier, *rivals_of(name).values())
        for name, earlier in EARLIER_BEST.items()
    ]
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nover the best rival: {np.round(ratios, 3)}, and {mean:.3f} in geometric mean")
    assert mean <= 0.95


def test_most_of_the_gas_turbines_inputs_raise_an_alarm_when_reranged():
    whole, named = plant("gas turbine"), 0
    end, start = whole.fitted_rows + 2000, whole.fitted_rows + 1000
    sound = replace(whole, log=whole.log.part(slice(end)), truth=whole.truth[:end])
    clean = sound.score(fit_of("gas turbine")).pairs["value"][1000:].score()
    for tag in sound.inputs:
        log = edited(sound.log, [tag], slice(start, None), lambda values: 1.5 * values)
        score = replace(sound, log=log).score(fit_of("gas turbine"))
        raised, after = set(alarms(score.trace)), score.pairs["value"][1000:].score()
        print(f"\n{tag}: {raised}; {after.rmse / clean.rmse:.2f} of the sound RMSE", end="")
        named += any(source == tag for source, _ in raised)
    assert named >= 7
