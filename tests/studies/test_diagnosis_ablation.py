"""Each mechanism of the diagnosis is switched off on a public plant that needs it.

It must be worse there by a point at least, in the share of rows that are false or shown.
"""

import contextlib
import dataclasses
import functools
import itertools
from unittest.mock import patch

import pytest

from firmware_py.diagnosis import baseline, knowledge
from firmware_py.diagnosis.episode import Episode
from firmware_py.diagnosis.settings import DEFAULTS as RUNNING
from tests.support import public_plants as plants
from tests.support.public_scores import total_of
from tools.fit.diagnosis import fitting, spread, wander
from tools.fit.diagnosis.settings import DEFAULTS as FIT

pytestmark = pytest.mark.study
NEVER, A_POINT = 10**9, 0.01
LABELLED = (plants.wind_turbine, plants.hydraulic_rig, plants.etcher, plants.engines_in_regimes)


def setting(defaults, **changes):
    """The records are frozen, and every default argument is one of these two."""
    assert set(changes) <= set(vars(defaults))
    return patch.dict(vars(defaults), changes)


@contextlib.contextmanager
def longest_mean_unchecked():
    with patch.object(knowledge, "STILL_THERE", 1e-9), patch.object(baseline, "STILL_THERE", 1e-9):
        yield


def restless(kind):
    return setting(FIT, **{kind: dataclasses.replace(getattr(FIT, kind), restless=0.0)})


MECHANISMS = {
    "regimes": (plants.engines_in_regimes, setting(FIT, regime_counts=())),
    "least spread": (plants.engines_in_regimes, setting(FIT, least_scale=0.01)),
    "operating points": (
        plants.engines,
        setting(FIT, points=dataclasses.replace(FIT.points, ideal=NEVER)),
    ),
    "whole batches": (plants.etcher, setting(FIT, visit_margin=NEVER)),
    "timing of cycles": (plants.hydraulic_rig, setting(FIT, timing_sd=0.0)),
    "rare inputs": (plants.wind_turbine, setting(RUNNING, level_widening=0.0, edge_widening=0.0)),
    "lingering": (plants.air_handler, setting(RUNNING, excess_fading=NEVER)),
    "inputs that move together": (plants.air_handler, setting(FIT, together=-1.0)),
    "own room": (plants.pump_rig, patch.object(wander, "apportioned", lambda room, _: 0 * room)),
    "shared room, by fifths": (
        plants.wind_turbine,
        setting(FIT, shared_wander=FIT.shared_wander[1:]),
    ),
    "shared room, by twentieths": (
        plants.air_handler,
        setting(FIT, shared_wander=FIT.shared_wander[:1]),
    ),
    "restless relations": (plants.transformer, restless("relations")),
    "restless points": (plants.transformer, restless("points")),
    "restless changes": (plants.transformer, restless("changes")),
    "drifting signals": (plants.pump_rig, setting(FIT, drifting_share=NEVER)),
    "drift allowance": (plants.transformer, setting(FIT, drift_allowance=(0.0, 0.0, 0.0))),
    "lasting offset": (plants.transformer, patch.object(spread, "_OFFSET", 0.0)),
    "upsets": (plants.flow_facility, setting(FIT, freak_ratio=NEVER)),
    "abnormal stretches": (plants.flow_facility, setting(FIT, abnormal_ratio=NEVER)),
    "still there": (plants.pump_rig, longest_mean_unchecked()),
    "hold growth": (plants.hydraulic_rig, setting(RUNNING, hold_growth=1)),
    "gaps": (plants.engines_in_regimes, patch.object(Episode, "skip")),
    "isolation": (plants.wind_turbine, setting(RUNNING, steps_to_isolate=NEVER)),
}


def measured(plant):
    """The fit's trial on held-out rows takes time, and changes nothing in the model."""
    with patch.object(fitting, "_try_out", return_value=None):
        return total_of(plant(), by_label=plant in (*LABELLED, plants.flow_facility))


whole = functools.cache(measured)


@pytest.mark.parametrize("name", MECHANISMS)
def test_some_plant_is_worse_without(name):
    plant, switched_off = MECHANISMS[name]
    ours = whole(plant)
    with switched_off:
        without = measured(plant)
    print(f"\n{name}, on {plant.__name__}:\n  with: {ours}\n  without: {without}")
    assert without.false > ours.false + A_POINT or without.shown < ours.shown - A_POINT


def changes_of_name(total):
    names = [[s.trace.faults.get(step) for step in range(len(s.trace.time))] for s in total.scores]
    return sum(old != new for own in names for old, new in itertools.pairwise(own))


def test_the_name_of_a_fault_flickers_without_the_tally_of_votes():
    ours = changes_of_name(whole(plants.flow_facility))
    with setting(RUNNING, voting_steps=1):
        without = changes_of_name(measured(plants.flow_facility))
    print(f"\nthe name changes {ours} times with the tally, and {without} without")
    assert without > 2 * ours
