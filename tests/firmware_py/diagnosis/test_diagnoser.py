import dataclasses

import numpy as np
import pytest

from firmware_py import Estimate, Signals
from firmware_py.diagnosis import Diagnoser
from firmware_py.diagnosis.signatures import indicators, signature, suspects
from hil.plan import load_plan
from recipes.diagnosis import run
from tests.support.diagnosis import first_verdict, label, monitor_of
from tests.support.direct_rig import run_direct
from tools.fit.diagnosis.faults import confusable_pairs, learn_faults
from tools.fit.diagnosis.health import learn_health
from tools.fit.diagnosis.trace import Trace

TABLE_3 = np.array(
    [
        [0.005, 0.18, 0.003, 0.147, 0, 0, 0.012, 0.128, 0.016],
        [0, 0, 0, 0, 0, 0, 0.476, 0, 0],
        [0, 0, 0, 0, 0, 0, 0.484, 0, 0],
        [0.395, 0.23, 0.427, 0.338, 0.445, 0.428, 0.01, 0.377, 0.531],
        [0.4, 0.345, 0.324, 0.341, 0.332, 0.324, 0.018, 0.286, 0.175],
        [0.2, 0.245, 0.246, 0.174, 0.223, 0.248, 0, 0.209, 0.278],
        [0, 0, 0, 0, 0, 0, 0, 0, 0],
    ]
).T
TABLE_4 = np.array([0.0044098, 0.49367559, 0.50191462, 0, 0, 0, 0])


def test_the_signature_of_table_4():
    references = np.array([348.64, 0.272512, 0.727488, 0.61461, 0.38539, 287.39, 0])
    relative = np.array([-0.01864371, -1, -1, -0.02377117, 0.03790965, 0.04388129, 0])
    thresholds = [0.010038922, 0.036695632, 0.020618897, 0.024405721, 0.038921612, 0.104388129, 0]
    found = signature(relative * references, references, thresholds * references)
    np.testing.assert_allclose(found, TABLE_4, atol=1e-7)


def test_the_indicators_that_the_printed_equations_give():
    relative = [
        0.715546,
        0.715546,
        0.715143,
        0.715546,
        0.714286,
        0.714286,
        0.989831,
        0.715546,
        0.715546,
    ]
    improved = [
        0.643967,
        0.736245,
        0.652178,
        0.718076,
        0.642022,
        0.650336,
        0.825382,
        0.716433,
        0.609927,
    ]
    np.testing.assert_allclose(indicators(TABLE_4, TABLE_3), [relative, improved], atol=1e-6)
    scores = suspects(TABLE_4, TABLE_3)
    assert list(np.argsort(-scores)[:3] + 1) == [7, 2, 4] and np.count_nonzero(scores) == 3


def test_a_reference_of_zero_gives_a_signature_and_no_infinity():
    assert signature(np.array([0.5, 0.0]), np.zeros(2), np.full(2, 0.1)).tolist() == [1, 0]


NAMES, WAYS = tuple("abcde"), np.eye(5)
FAULTS = {"a_up": WAYS[0], "b_up": WAYS[1], "c_down": -WAYS[2], "d": WAYS[3], "d_too": WAYS[3]}


def residuals(seed, offset, steps=400):
    return np.random.default_rng(seed).normal(size=(steps, 5)) + offset


@pytest.fixture(scope="module")
def knowledge():
    def trace(values, size=1.0):
        return Trace(values, np.stack([values, 0 * values], 1), np.zeros(len(values), int), size)

    health = learn_health([trace(residuals(0, 0, 2000))], NAMES, NAMES)
    runs = {k: [trace(residuals(n, 8 * way), 8)] for n, (k, way) in enumerate(FAULTS.items(), 1)}
    return learn_faults(health, runs)


def diagnosed(knowledge, *spells, margin=1.0):
    diagnoser, none = Diagnoser(knowledge, Signals((), NAMES, ()), margin=margin), np.zeros(0)
    for row in np.vstack([residuals(20 + n, each, 150) for n, each in enumerate(spells)]):
        diagnoser.observe(row, np.zeros(5), Estimate(none, none), 1)
    return diagnoser


def test_a_fault_is_named_and_sized_with_its_evidence_and_clears(knowledge):
    found = diagnosed(knowledge, 0, -14 * WAYS[2]).diagnosis()
    (fault,) = found.candidates
    assert fault.fault == "c_down" and fault.probability > 0.9
    assert fault.size == pytest.approx(14, rel=0.15)
    assert next(iter(found.evidence)) == "c" and found.evidence["c"] < -10
    assert not diagnosed(knowledge, -14 * WAYS[2], 0).alarms()


def test_a_margin_lets_a_small_offset_pass(knowledge):
    assert [bool(diagnosed(knowledge, 3 * WAYS[0], margin=m).alarms()) for m in (1, 50)] == [
        True,
        False,
    ]


def test_three_faults_at_once_are_all_named(knowledge):
    found = diagnosed(knowledge, 8 * (WAYS[0] + WAYS[1] - WAYS[2])).diagnosis()
    assert {each.fault for each in found.candidates} == {"a_up", "b_up", "c_down"}


def test_beside_a_fault_no_other_is_named_that_would_not_show_alone(knowledge):
    deaf = dataclasses.replace(knowledge, limits=10 * knowledge.limits)
    assert not diagnosed(deaf, 2.2 * WAYS[1]).alarms()
    found = diagnosed(deaf, 8 * WAYS[0] + 2.2 * WAYS[1]).diagnosis()
    assert [each.fault for each in found.candidates] == ["a_up"]


@pytest.mark.parametrize(("own", "verdict"), [(4, "named"), (12, "unknown")])
def test_a_fault_is_named_on_a_plant_that_is_off_by_what_health_allows(knowledge, own, verdict):
    deaf = dataclasses.replace(knowledge, limits=30 * knowledge.limits)
    assert bool(diagnosed(deaf, own * WAYS[4]).alarms()) == (verdict == "unknown")
    assert diagnosed(deaf, 20 * WAYS[0] + own * WAYS[4]).diagnosis().verdict == verdict


@pytest.mark.parametrize("offset", [8 * WAYS[4], -8 * WAYS[0]])
def test_a_new_signal_or_the_wrong_sign_is_an_unknown_fault(knowledge, offset):
    assert [a.reason for a in diagnosed(knowledge, offset).alarms()] == [
        "abnormal",
        "unknown_fault",
    ]


def test_faults_that_look_alike_are_reported_so_and_never_told_apart(knowledge):
    assert confusable_pairs(knowledge) == ["d and d_too"]
    found = diagnosed(knowledge, 8 * WAYS[3]).diagnosis()
    assert found.verdict == "one_of" and {each.fault for each in found.candidates} == {"d", "d_too"}


def test_a_fault_of_the_feed_stands_through_the_phases_in_which_it_cannot_show():
    *_, last = run("evaporator", monitor_of("evaporator"), 70, 1500, 700, {"weak_feed": 0.3})
    assert last.estimate.mode == 0 and last.diagnosis.score < 1
    assert label(last.diagnosis) == "weak_feed"


@pytest.mark.parametrize("seed", [21001, 21003])
def test_the_evaporators_methanol_follows_its_sensor_when_the_heating_weakens(seed):
    (error,) = (
        check.value
        for check in run_direct(load_plan("evaporator/smoke").seeded(seed)).checks
        if check.constant is not None
    )
    assert error < 0.007  # the recipe alone is off by 0.02


def test_the_papers_method_can_be_chosen_and_notices_weak_heating():
    monitor = monitor_of("evaporator", method="signatures")
    found, steps = first_verdict("evaporator", monitor, 70, 120, {"weak_heating": 0.4}, 450)
    assert found.verdict != "healthy" and 0 < steps < 449
