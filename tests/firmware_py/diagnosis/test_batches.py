"""A diagnosis that compares each row with the same moment of a healthy batch."""

import numpy as np
import pytest

from tests.support.cycles import NOISE, batch_log, fitted_to_batches
from tests.support.public_plants import rows
from tests.support.pump_loop import alarmed, monitor_for, watched

TWICE = (1, 2, 1, 2, 3)


@pytest.fixture(scope="module")
def draft():
    return fitted_to_batches(batch_log(0, 30))


@pytest.fixture
def monitor(draft):
    return monitor_for(draft)


def told(reports):
    return [n.detail for report in reports for n in report.notices if n.kind == "batch"]


def test_batches_of_unlike_length_are_quiet_and_the_expected_value_follows_them(monitor):
    reports = watched(monitor, log := batch_log(1, 12))
    assert not alarmed(reports).any() and not told(reports)
    errors = [report.diagnosis.expected for report in reports] - log.values[:, :4]
    assert errors.std() < 1.3 * NOISE
    assert 0 < reports[-1].outputs["batch_score"] < 1


def test_an_offset_that_hides_in_the_noise_of_a_row_is_found_in_its_own_batch(monitor):
    log = batch_log(2, 5, pressure={2: 1.6 * NOISE})
    reports, lot = watched(monitor, log), log.column("lot")
    assert alarmed(reports)[lot == 102].any() and alarmed(reports)[lot != 102].sum() < 12
    assert all("of batch 102 was abnormal" in detail for detail in told(reports))
    assert "shown by pressure +" in told(reports)[0]


def test_a_fault_in_every_batch_is_one_alarm_after_the_first(monitor):
    log = batch_log(3, 6, heat=dict.fromkeys(range(6), 2.5 * NOISE))
    assert alarmed(watched(monitor, log))[log.column("lot") > 100].mean() > 0.95


@pytest.mark.parametrize(("length", "said"), [(12, "0.4 times"), (60, "2 times")])
def test_a_phase_of_the_wrong_length_is_abnormal(monitor, length, said):
    log = batch_log(4, 4, lengths={2: [20, length, 12]})
    log.values[:, 1:3] = [report.diagnosis.expected[1:3] for report in watched(monitor, log)]
    log.values[:, 1:3] += NOISE * np.random.default_rng(0).normal(size=(len(log.time), 2))
    monitor.reset()
    reports = watched(monitor, log)
    (detail,) = told(reports)
    assert detail.startswith("phase 2 of batch 102") and f"it lasted {said}" in detail
    assert alarmed(reports).any() and not reports[-1].alarms


@pytest.mark.parametrize("start", [7, 19, 33, 55])
def test_an_agent_that_joins_in_the_middle_is_quiet_and_sees_the_next_fault(monitor, start):
    log = batch_log(5, 3, level={2: 1.0}).part(slice(start, None))
    alarms, lot = alarmed(watched(monitor, log)), log.column("lot")
    assert not alarms[lot < 102].any() and alarms[lot == 102].mean() > 0.9


def test_a_batch_that_falls_behind_is_not_taken_for_an_earlier_moment(monitor):
    log = batch_log(6, 1).part(slice(20))
    log.values[8:, :4] = log.values[8, :4] + NOISE * np.random.default_rng(0).normal(size=(12, 4))
    assert alarmed(watched(monitor, log))[12:].all()


def test_a_pause_in_a_batch_raises_no_alarm(monitor):
    log = batch_log(7, 3)
    log.time[70:] += 500
    assert not alarmed(watched(monitor, log)).any()


def test_a_phase_that_was_never_learned_is_unfamiliar(monitor):
    log = batch_log(8, 2)
    log.values[25:40, 4] = 9
    reports = watched(monitor, log.part(slice(40)))
    assert (reports[-1].diagnosis.verdict, reports[-1].diagnosis.suspect) == ("unfamiliar", "step")
    assert not alarmed(reports).any()


def test_a_restart_in_a_batch_changes_nothing(draft, monitor):
    log, other = batch_log(9, 3, pressure={1: 2 * NOISE}), monitor_for(draft)
    watched(monitor, log.part(slice(95)))
    other.restore(monitor.snapshot())
    ours, theirs = (watched(own, log.part(slice(95, None))) for own in (monitor, other))
    assert [r.diagnosis.score for r in ours] == [r.diagnosis.score for r in theirs]
    assert told(ours) == told(theirs) != []


def test_a_relearn_accepts_an_offset_of_every_batch(monitor):
    log = batch_log(10, 14, heat=dict.fromkeys(range(14), 6 * NOISE))
    assert watched(monitor, log.part(slice(200)))[-1].alarms
    monitor.diagnoser.relearn(300)
    reports = watched(monitor, log.part(slice(200, None)))
    assert not alarmed(reports).any() and reports[-1].diagnosis.drift > 1


@pytest.mark.parametrize("batch", ["lot", None])
def test_each_round_of_a_phase_has_its_own_trajectory(batch):
    healthy = batch_log(0, 16, TWICE).part(slice(35, None))  # it begins within a batch
    monitor = monitor_for(fitted_to_batches(healthy, batch))
    log = batch_log(1, 4, TWICE, level={3: 1.0}).part(slice(55, None))  # and so does the agent
    alarms, lot = alarmed(watched(monitor, log)), log.column("lot")
    assert not alarms[lot < 103].any() and alarms[lot == 103].mean() > 0.9


def test_a_cycle_needs_no_phase_and_its_log_may_have_gaps():
    same = dict.fromkeys(range(40), (20, 30, 12))
    log = batch_log(0, 40, lengths=same)
    monitor = monitor_for(fitted_to_batches(rows(log, log.column("lot") % 3 > 0), phase=None))
    log = batch_log(1, 5, lengths=same, current={4: 0.5})
    alarms, lot = alarmed(watched(monitor, log)), log.column("lot")
    assert not alarms[lot < 104].any() and alarms[lot == 104].mean() > 0.8
