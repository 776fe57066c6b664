"""A machine that is failing stays in alarm, whatever its operator says."""

import numpy as np
import pytest

from tests.support.pump_loop import (
    NOISE,
    TAGS,
    alarmed,
    during,
    fitted,
    monitor_for,
    pump_log,
    standing,
    watched,
)
from tools.evaluate.trace import runs_of

ROWS = 900
WEAR = np.linspace(0, 60 * NOISE, ROWS)


@pytest.fixture(scope="module")
def draft():
    return fitted(pump_log(0, 2000))


@pytest.fixture
def monitor(draft):
    return monitor_for(draft)


def with_relearn(monitor, log, at, steps=None):
    """The reports from the command on, and its warning."""
    watched(monitor, log.part(slice(at)))
    _, warning = monitor.diagnoser.relearn(steps)
    return watched(monitor, log.part(slice(at, None))), warning


@pytest.mark.parametrize(("at", "steps"), [(300, None), (300, 30), (850, None)])
def test_a_relearn_of_a_growing_fault_is_warned_of_and_the_alarm_never_lapses(monitor, at, steps):
    reports, warning = with_relearn(monitor, pump_log(1, ROWS, outlet=WEAR), at, steps)
    assert "still getting worse" in warning and "outlet" in warning
    assert all(("diagnosis", "worsening") in standing(report) for report in reports)
    assert min(report.diagnosis.score for report in reports) > 1
    assert reports[-1].diagnosis.suspect == "outlet" and reports[-1].diagnosis.trend == "rising"


def test_a_fault_that_begins_during_the_learning_raises_an_alarm_before_that_ends(monitor):
    reports, warning = with_relearn(monitor, pump_log(2, 500, head=WEAR[:500]), 5, 450)
    assert warning is None and alarmed(reports[250:]).all()
    (told,) = [notice for report in reports for notice in report.notices]
    assert told.reason == "worsening" and "head by +" in told.detail


def test_a_step_that_has_settled_is_accepted_and_told_in_each_tags_unit(monitor):
    log = pump_log(3, 700, head=during(700, 50, size=2.0), current=during(700, 50, size=-1.0))
    reports, warning = with_relearn(monitor, log, 200)
    assert "ends an alarm" in warning and "head +" in warning and "too new" not in warning
    assert not alarmed(reports).any()
    (told,) = [notice.detail for report in reports for notice in report.notices]
    moves = dict(part.split()[:3:2] for part in told.partition("moved: ")[2].split(", "))
    assert {tag: float(size) for tag, size in moves.items()} == pytest.approx(
        {"head": 2.0, "current": -1.0}, abs=0.1
    )
    assert reports[-1].diagnosis.score < 1 < reports[-1].diagnosis.drift
    assert reports[-1].diagnosis.trend == "steady"


def test_a_fault_too_new_to_judge_is_in_alarm_again_as_soon_as_it_would_have_been_warned_of(draft):
    log = pump_log(1, 400, outlet=WEAR[:400])
    onset = runs_of(alarmed(watched(monitor_for(draft), log)))[-1].start
    reports, warning = with_relearn(monitor_for(draft), log, onset + 5)
    assert "too new to tell" in warning and "outlet" in warning
    assert "still getting worse" in with_relearn(monitor_for(draft), log, onset + 90)[1]
    assert alarmed(reports[85:]).all()


def test_the_warning_names_a_learned_fault_or_a_bad_sensor_that_a_relearn_accepts(monitor):
    jumped = pump_log(2, 100, power=during(100, 20, size=2.0))
    assert "power +" in with_relearn(monitor, jumped, 90)[1]
    leak = {"flow": -0.8, "outlet": 0.8}
    taught = monitor_for(fitted(pump_log(0, 1000), leak=pump_log(1, 300, **leak)))
    assert "accepts the fault leak" in with_relearn(taught, pump_log(2, 130, **leak), 120)[1]


def test_a_fault_that_has_outgrown_a_relearn_stays_in_alarm_as_it_eases_until_it_is_mended(monitor):
    sizes = np.repeat([2.0, 3.6, 2.3, 0.0], [500, 200, 300, 100])
    reports, _ = with_relearn(monitor, pump_log(3, 1100, head=sizes, current=-sizes), 200, 200)
    worsening = np.array([("diagnosis", "worsening") in standing(report) for report in reports])
    assert not worsening[:300].any() and worsening[450:800].all() and not worsening[850:].any()


@pytest.mark.parametrize("accepted", [0.0, 2.0])
def test_the_alarm_ends_when_a_later_fault_has_gone_and_left_what_was_accepted(monitor, accepted):
    sizes = accepted + during(1000, 450, 600, size=3.0)
    reports, _ = with_relearn(monitor, pump_log(3, 1000, head=sizes, current=-sizes), 200, 200)
    assert alarmed(reports[260:400]).all() and not alarmed(reports[550:]).any()


def test_the_drift_is_the_score_that_the_plant_would_have_had_with_no_relearn(draft, monitor):
    log = pump_log(4, 600, flow=-WEAR[:600], head=-WEAR[:600])
    drifts = [report.diagnosis.drift for report in with_relearn(monitor, log, 200, 100)[0]]
    scores = [report.diagnosis.score for report in watched(monitor_for(draft), log)[200:]]
    np.testing.assert_allclose(drifts, scores, rtol=1e-6)


def test_a_fault_that_stops_growing_is_accepted_in_the_end(monitor):
    log = pump_log(5, ROWS, outlet=np.minimum(WEAR, WEAR[250]))
    reports, warning = with_relearn(monitor, log, 240, 500)
    assert warning and reports[0].alarms and not alarmed(reports[520:]).any()


def test_a_restart_and_a_reset_keep_the_alarm(draft, monitor):
    log, other = pump_log(1, ROWS, outlet=WEAR), monitor_for(draft)
    with_relearn(monitor, log.part(slice(400)), 300)
    other.restore(monitor.snapshot())
    other.reset()
    assert alarmed(watched(other, log.part(slice(400, 500)))).all()


def test_one_tag_that_drifts_off_is_not_called_a_bad_instrument(monitor):
    reports = watched(monitor, pump_log(6, 500, power=WEAR[:500]))
    assert {report.diagnosis.verdict for report in reports[200:]} == {"abnormal"}
    assert "cannot tell" in reports[-1].alarms[0].detail
    priorities = [report.alarms[0].priority for report in reports if report.alarms]
    assert list(dict.fromkeys(priorities)) == ["low", "medium", "high"]


def test_a_tag_that_was_mended_during_a_stop_is_not_blamed_for_what_comes_after(monitor):
    log = pump_log(6, 420, power=WEAR[:420] * during(420, 0, 400), head=during(420, 400, size=0.7))
    log.time[400:] += 100 * log.period
    suspects = [report.diagnosis.suspect for report in watched(monitor, log)]
    assert suspects[399] == "power" and set(suspects[403:]) == {"head"}


def test_setting_a_tag_aside_does_not_lower_the_score(monitor):
    reports = watched(monitor, pump_log(7, 200, power=during(200, 50, size=1.5)))
    first = [report.diagnosis.verdict for report in reports].index("instrument")
    scores = np.array([report.diagnosis.score for report in reports])
    assert scores[first:].min() > 0.8 * scores[first - 1] > 1


@pytest.mark.parametrize("worn", [("power",), ("flow", "head", "outlet")])
def test_the_expected_value_does_not_follow_wear(monitor, worn):
    reports = watched(monitor, pump_log(8, 600, **dict.fromkeys(worn, WEAR[:600])))
    healthy = pump_log(8, 600).values[500:, : len(TAGS)]
    errors = [report.diagnosis.expected for report in reports[500:]] - healthy
    assert np.abs(errors.mean(axis=0)).max() < 0.1 * WEAR[550]


@pytest.mark.parametrize("pause", [0, 50])
def test_a_hot_tag_that_runs_off_its_scale_is_no_recovery(monitor, pause):
    log = pump_log(1, 600, outlet=WEAR[:600])
    log.time[400:] += pause * log.period
    log.values[400:, TAGS.index("outlet")] = np.nan
    reports, _ = with_relearn(monitor, log, 300, 50)
    assert reports[-1].diagnosis.drift == reports[99].diagnosis.drift > 1
    assert standing(reports[-1]) == {("diagnosis", "worsening"), ("outlet", "no_data")}


def test_a_sensor_that_jumps_is_found_though_the_load_moves_it_more_in_every_step():
    def restless(seed, rows, **bias):
        log, load = pump_log(seed, rows, **bias), np.random.default_rng(seed).normal(size=rows)
        log.values[:, : len(TAGS)] += 3 * load[:, None]
        return log

    monitor = monitor_for(fitted(restless(0, 1000)))
    reports = watched(monitor, restless(1, 100, power=during(100, 50, size=1.5)))
    assert standing(reports[-1]) == {("power", "disagrees")}
