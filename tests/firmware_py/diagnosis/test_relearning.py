import numpy as np
import pytest

from firmware_py.diagnosis.baselines import MOST_LEARNED
from recipes.diagnosis import run
from tests.support.diagnosis import monitor_of
from tests.support.pump_loop import (
    alarmed,
    during,
    fitted,
    monitor_for,
    pump_log,
    standing,
    watched,
)

OVERHAULED = {"head": 1.0, "current": -1.0}
LEAK = {"flow": -0.8, "outlet": 0.8}


@pytest.fixture(scope="module")
def draft():
    return fitted(pump_log(0, 2000), leak=pump_log(1, 400, **LEAK))


@pytest.fixture
def monitor(draft):
    return monitor_for(draft)


def relearned(monitor, log):
    monitor.diagnoser.relearn(len(log.time))
    reports = watched(monitor, log)
    assert not monitor.diagnoser.learning
    return reports


def share_in_alarm(monitor, seed, rows=150, **changes):
    """Less the first rows, which jump from whatever came before."""
    return alarmed(watched(monitor, pump_log(seed, rows + 50, **changes))[50:]).mean()


def test_it_learns_only_when_asked_and_is_quiet_while_it_does(monitor):
    assert share_in_alarm(monitor, 2, 600, **OVERHAULED) == 1
    reports = relearned(monitor, pump_log(3, 300, **OVERHAULED))
    assert not alarmed(reports).any() and reports[0].diagnosis.verdict == "learning"
    assert share_in_alarm(monitor, 4, 600, **OVERHAULED) == 0


def test_the_old_normal_a_named_fault_and_a_new_bias_are_all_still_known(monitor):
    relearned(monitor, pump_log(3, 300, **OVERHAULED))
    assert share_in_alarm(monitor, 4) == 0
    leaking = watched(monitor, pump_log(5, 120, **OVERHAULED, **LEAK))[-1]
    assert ("leak", "fault") in standing(leaking)
    assert share_in_alarm(monitor, 6, 300, **OVERHAULED) < 0.2
    biased = watched(monitor, pump_log(7, 120, **OVERHAULED, power=1.0))[-1]
    assert biased.diagnosis.suspect == "power"


def test_an_isolated_tag_and_an_unfamiliar_input_can_be_made_normal(monitor):
    jumped = pump_log(2, 80, power=during(80, 20, size=2.0))
    assert standing(watched(monitor, jumped)[-1]) == {("power", "disagrees")}
    relearned(monitor, pump_log(3, 300, valve=4.0, power=2.0))
    reports = watched(monitor, pump_log(4, 200, valve=4.0, power=2.0, head=during(200, 150)))
    assert reports[140].diagnosis.verdict == "healthy" and reports[-1].alarms


def test_revert_takes_back_one_normal_at_a_time_or_stops_the_learning(monitor):
    relearned(monitor, pump_log(3, 200, **OVERHAULED))
    relearned(monitor, pump_log(4, 200, inlet=2.0))
    monitor.diagnoser.relearn(None)
    for still_normal, no_longer in (
        ({"inlet": 2.0}, LEAK),
        (OVERHAULED, {"inlet": 2.0}),
        ({}, OVERHAULED),
    ):
        monitor.diagnoser.revert()
        assert not monitor.diagnoser.learning
        assert share_in_alarm(monitor, 5, 30, **still_normal) == 0
        assert share_in_alarm(monitor, 5, 30, **no_longer) == 1
    with pytest.raises(ValueError, match="nothing to revert"):
        monitor.diagnoser.revert()


def test_a_restart_in_the_middle_of_learning_changes_nothing(draft, monitor):
    log, other = pump_log(3, 500, **OVERHAULED), monitor_for(draft)
    monitor.diagnoser.relearn(300)
    watched(monitor, log.part(slice(150)))
    other.restore(monitor.snapshot())
    assert other.diagnoser.learning
    scores = [
        [r.diagnosis.score for r in watched(m, log.part(slice(150, None)))]
        for m in (monitor, other)
    ]
    assert scores[0] == scores[1] and 0 < max(scores[0]) < 1


def test_a_reset_of_the_estimator_keeps_what_was_learned(monitor):
    relearned(monitor, pump_log(3, 300, **OVERHAULED))
    monitor.reset()
    assert share_in_alarm(monitor, 4, **OVERHAULED) == 0


def test_the_oldest_normal_makes_room_and_no_array_grows(monitor):
    shapes = {key: each.shape for key, each in monitor.snapshot().items()}
    for n in range(1, MOST_LEARNED + 2):
        relearned(monitor, pump_log(n, 60, head=2.0 * (-1) ** n, current=n * 2.0))
        watched(monitor, pump_log(n, 60, head=2.0 * (-1) ** n, current=n * 2.0))
    assert shapes == {key: each.shape for key, each in monitor.snapshot().items()}
    assert share_in_alarm(monitor, 9, 30, head=2.0, current=4.0) == 0
    assert share_in_alarm(monitor, 9, 30, head=-2.0, current=2.0) == 1


def test_a_request_that_cannot_work_says_why(monitor):
    with pytest.raises(ValueError, match="from 30 to"):
        monitor.diagnoser.relearn(5)
    monitor.diagnoser.relearn(100)
    with pytest.raises(ValueError, match="learning already"):
        monitor.diagnoser.relearn(100)


@pytest.mark.parametrize("method", ["patterns", "signatures"])
def test_a_released_model_file_can_relearn(method):
    monitor, alarms = monitor_of("heat_exchanger", method=method), []
    for step, report in enumerate(run("heat_exchanger", monitor, 5, 1300, 0, {"fouling": 1.0})):
        if step == 400:
            monitor.diagnoser.relearn(600)
        alarms.append(bool(report.alarms))
    assert np.mean(alarms[200:400]) > 0.5 and not any(alarms[401:])
