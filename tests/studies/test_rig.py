"""The pass rates and rivals of docs/results/rig.md, on seeds that nothing was tuned on."""

import pytest

from hil.plan import built_in_names, load_plan
from hil.runner import run_plan
from hil.sweep import sweep_of
from tests.support.direct_rig import blinded, can_play, run_direct

pytestmark = pytest.mark.study

SEEDS, BLIND_SEEDS = range(21_000, 21_020), 2


def span(values):
    return f"{min(values):.3g} to {max(values):.3g}"


@pytest.mark.parametrize("name", built_in_names())
def test_a_built_in_scenario_passes_on_19_of_20_seeds_and_on_none_blind(name):
    plans = [load_plan(name).seeded(seed) for seed in SEEDS]
    direct = can_play(plans[0])
    records = [run_direct(plan) if direct else run_plan(plan) for plan in plans]
    sweep = sweep_of(records)
    print(f"\n| `{name}` | {sweep.passed} | {'direct' if direct else 'rig'} |")
    for failure in sweep.failures:
        print(f"  seed {failure.seed}: {failure.problems}")
    if direct:
        real = run_plan(plans[0])
        assert (real.traces, real.verdict) == (records[0].traces, records[0].verdict)

    if limits := [i for i, each in enumerate(records[0].checks) if each.constant is not None]:
        blind = [run_direct(blinded(plan)) for plan in plans[:BLIND_SEEDS]]
        for i in limits:
            own, check = [record.checks[i] for record in records], records[0].checks[i]
            print(
                f"  | {check.name} | {check.limit} | {span([each.value for each in own])} "
                f"| {min(each.constant for each in own):.3g} "
                f"| {min(each.checks[i].value for each in blind):.3g} |"
            )
        assert all(any(each.checks[i].verdict == "FAIL" for i in limits) for each in blind)
    assert sweep.passed >= 19
