"""The built-in scenarios cannot be passed without the sensors."""

import dataclasses

import msgspec
import numpy as np
import pytest

from hil.plan import load_plan
from hil.runner import run_plan
from simulators.catalog import PLANTS
from tests.support.direct_rig import DirectRig, blinded, run_direct


@pytest.mark.parametrize("plant", PLANTS)
def test_an_estimator_deprived_of_its_readings_fails_an_error_check(plant):
    """By its error, and not for want of data: it keeps its inputs, and goes on publishing."""
    checks = run_direct(blinded(load_plan(f"{plant}/smoke"))).checks
    assert [each for each in checks if each.constant is not None and each.verdict == "FAIL"]


@pytest.mark.parametrize("name", ["smoke", "several_failures", "shift_and_slow_failure"])
def test_the_set_point_is_no_estimate_of_the_polymer_feed(name):
    plan = load_plan(f"polymer_feed/{name}")
    (rig := DirectRig(plan, None)).play()
    check, errors = (
        plan.scenario.checks[0],
        np.subtract(rig.truth["grade"], rig.truth["composition"]),
    )
    assert np.sqrt(np.mean(errors[np.array(rig.times) >= check.start] ** 2)) > check.max_rmse


def test_the_rig_without_sockets_gives_the_numbers_of_the_real_one():
    plan = load_plan("heat_exchanger/control")
    short = {"duration": 400, "checks": plan.scenario.checks[-1:]}
    plan = dataclasses.replace(
        plan, duration=400, scenario=msgspec.structs.replace(plan.scenario, **short)
    )
    direct, real = run_direct(plan), run_plan(plan)
    assert len(real.traces[0].value) == 41
    assert (direct.traces, direct.events) == (real.traces, real.events)
