"""The test of each input against the others, and the alarm `untrained`."""

import numpy as np
import pytest

from firmware_py.soft.cross_check import reconstruction
from firmware_py.soft.inputs import Inputs
from firmware_py.soft.statistics import InputStatistics
from tests.support.soft import alarms, edited, kiln, kiln_fit, log_of, rms, run, wander

NAMES = ("flow", "power", "pressure", "ambient")
CORRELATION = np.array([[1, 0.99, 0.99, 0], [0.99, 1, 0.99, 0], [0.99, 0.99, 1, 0], [0, 0, 0, 1.0]])
FROM = 100  # the row at which something happens


def plant(rows=400):
    """Three inputs that follow the load, and one that does not. Each is 10 with an sd of 1."""
    rng = np.random.default_rng(0)
    load = 0.7 * wander(rng, rows)[:, None] + 0.1 * rng.normal(size=(rows, 3))
    return 10 + np.column_stack([load, wander(rng, rows)])


def inputs(influence=(5.0, 0.1, 1.0, 0.01)):
    """For an estimate whose promised sd is 1."""
    ones = np.ones(4)
    statistics = InputStatistics(
        names=NAMES,
        centre=10 * ones,
        scale=ones,
        low=np.array([7.5, 7.5, 7.5, 6.5]),
        high=np.array([12.5, 12.5, 12.5, 13.5]),
        correlation=CORRELATION,
        persistence=0.95 * ones,
        wait_steps=0 * ones,
        rest_steps=1e12 * ones,
        influence=np.array(influence),
        residual_limit=np.array([1, 1, 1, 4.5]),
        level_steps=200.0,
    )
    return Inputs(statistics, 1.0)


def watched(values, tested=None):
    """The cleaned inputs in their own unit, and the alarms at each step."""
    tested, cleaned, standing = tested or inputs(), [], []
    for row in values:
        cleaned.append(10 + tested.step(row)[0])
        standing.append([(alarm.source, alarm.reason) for alarm in tested.alarms()])
    return np.array(cleaned), standing


def test_a_reconstruction_is_the_regression_of_one_input_on_the_live_others():
    data = plant(2000) - plant(2000).mean(axis=0)
    found = reconstruction(data.T @ data / len(data), np.array([True, True, False, True]))
    for target, others in ((0, [1, 3]), (2, [0, 1, 3])):
        weights, squares, *_ = np.linalg.lstsq(data[:, others], data[:, target])
        np.testing.assert_allclose(found.weights[target, others], weights, atol=1e-9)
        assert found.variance[target] == pytest.approx(squares[0] / len(data))


@pytest.mark.parametrize("which", range(3))
def test_a_reranged_input_is_named_and_replaced_until_it_is_mended(which):
    values = plant()
    values[FROM:300, which] *= 1.5
    cleaned, standing = watched(values)
    assert standing[FROM + 3 : 300] == [[(NAMES[which], "inconsistent")]] * (297 - FROM)
    assert np.abs(cleaned - plant())[FROM:].max() < 0.5
    assert not any(standing[:FROM] + standing[330:])


def test_when_all_jump_together_it_is_the_plant_that_has_moved():
    values = plant()
    values[FROM:, :3] += 2.5
    cleaned, standing = watched(values)
    assert not any(standing) and np.allclose(cleaned, values)


def test_an_input_that_the_others_do_not_explain_is_believed_when_it_jumps():
    values = plant()
    values[FROM:, 3] += 7
    cleaned, standing = watched(values)
    assert not any(standing) and np.allclose(cleaned, values)


@pytest.mark.parametrize(("which", "accepted"), [(0, False), (1, True)])
def test_a_plausible_new_level_is_accepted_only_if_it_hardly_moves_the_estimate(which, accepted):
    values = plant()
    values[FROM:, which] += 1.8
    _, standing = watched(values)
    assert standing[FROM + 10] == [(NAMES[which], "inconsistent")]
    assert [not alarms for alarms in standing[200:]] == [accepted] * 200


def test_an_input_that_keeps_straying_a_little_soon_stops_raising_the_alarm():
    values = plant(600)
    for start in range(FROM, 600, 60):
        values[start : start + 10, 0] += 1.45
    _, standing = watched(values)
    raised = np.diff([bool(alarms) for alarms in standing] + [False]).sum() // 2
    assert 1 <= raised <= 3  # of nine times


@pytest.mark.parametrize(("influence", "raised"), [(0.01, False), (2.0, True)])
def test_an_input_beyond_its_fitted_range_is_untrained_only_if_that_matters(influence, raised):
    values = plant()
    values[FROM:, 3] += 11
    _, standing = watched(values, inputs((5.0, 0.1, 1.0, influence)))
    assert standing[-1] == ([("ambient", "untrained")] if raised else [])


def test_a_failure_and_its_end_carry_over_a_restart():
    values, first, second = plant(), inputs(), inputs()
    values[FROM:200, 0] *= 1.5
    watched(values[:210], first)
    second.restore(first.snapshot())
    one, other = watched(values[210:], first), watched(values[210:], second)
    assert one[0].tolist() == other[0].tolist() and one[1] == other[1] and one[1][0]


def test_a_fitted_sensor_whose_chief_input_gains_an_offset_goes_on_by_its_twin():
    values, truth = kiln(1, 500)
    log = edited(log_of(values, truth), ["fuel"], slice(200, None), lambda fuel: fuel + 3)
    trace = run(kiln_fit(), log)
    assert alarms(trace) == [("fuel", "inconsistent")]
    assert rms((trace.mean[:, 0] - truth)[200:]) < truth.std() / 6  # believed, it would add 6
