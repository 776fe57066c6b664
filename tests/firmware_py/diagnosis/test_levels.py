"""A diagnosis that was fitted to a log alone, on a plant whose truth is known."""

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


@pytest.fixture(scope="module")
def draft():
    return fitted(pump_log(0, 3000))


@pytest.fixture
def monitor(draft):
    return monitor_for(draft)


def loaded(seed, load):
    gains = {"flow": 1.0, "head": -0.8, "current": 0.9, "power": 1.2, "outlet": 0.7}
    return pump_log(seed, len(load), **{tag: gain * load for tag, gain in gains.items()})


def test_a_load_that_drifted_in_the_log_may_drift_on_but_one_that_did_not_may_not(monitor):
    drifted = monitor_for(fitted(loaded(0, np.linspace(0, 5, 2000))))
    later = loaded(1, np.linspace(5, 15, 800))
    assert not alarmed(watched(drifted, later)).any()
    assert watched(monitor, later.part(slice(-30, None)))[-1].alarms


def test_a_leak_too_slow_for_a_prediction_is_one_alarm(monitor):
    leak = np.linspace(0, 20 * NOISE, 1000)
    alarms = alarmed(watched(monitor, pump_log(2, 1000, flow=-leak, head=-leak)))
    (episode,) = runs_of(alarms)
    assert 50 < episode.start < 400 and episode.stop == 1000


@pytest.mark.parametrize("tag", TAGS)
def test_a_bias_is_laid_on_its_tag_which_is_estimated_until_it_is_mended(monitor, tag):
    truth, i = pump_log(3, 200), TAGS.index(tag)
    reports = watched(monitor, pump_log(3, 200, **{tag: during(200, 50, 120, 1.5)}))
    assert {r.diagnosis.suspect for r in reports[53:120]} == {tag}
    assert standing(reports[100]) == {(tag, "disagrees")}
    assert reports[100].diagnosis.verdict == "instrument"
    errors = [r.diagnosis.expected[i] for r in reports[55:120]] - truth.values[55:120, i]
    assert np.abs(errors).max() < 0.4
    assert len(runs_of(alarmed(reports))) == 1 and not alarmed(reports[135:]).any()


def test_a_change_of_the_plant_convicts_no_instrument(monitor):
    fault = during(150, 50)
    last = watched(monitor, pump_log(4, 150, flow=-fault, current=fault, outlet=fault))[-1]
    assert standing(last) == {("diagnosis", "abnormal")}


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda values: np.nan, "no_data"),
        (lambda values: values[0], "stuck"),
        (lambda values: values + 2, "disagrees"),
    ],
)
def test_with_one_tag_out_the_rest_stay_watched(monitor, spoil, reason):
    log = pump_log(5, 400, head=during(400, 300), current=during(400, 300))
    truth = log.values[:, 0].copy()
    log.values[50:, 0] = spoil(truth[50:])
    reports = watched(monitor, log)
    assert all(standing(r) == {("flow", reason)} for r in reports[120:300])
    assert np.std([r.predicted[0] for r in reports[120:300]] - truth[120:300]) < 2 * NOISE
    assert ("diagnosis", "abnormal") in standing(reports[-1])


@pytest.mark.parametrize("grain", [0.5, 1, 2])
def test_coarser_rounding_is_no_fault_and_hides_no_large_one(monitor, grain):
    log = pump_log(6, 600, power=during(600, 500, size=2 + grain))
    log.values[100:, 3] = np.round(log.values[100:, 3] / grain) * grain
    reports = watched(monitor, log)
    assert not alarmed(reports[:500]).any()
    assert reports[-1].diagnosis.suspect == "power"


def test_a_tag_that_freezes_at_a_round_number_is_stuck_and_not_coarse_for_ever(monitor):
    log = pump_log(6, 300)
    log.values[100:, 3] = np.round(log.values[100, 3] / 2) * 2
    assert all(standing(r) == {("power", "stuck")} for r in watched(monitor, log)[200:])


def test_a_tag_that_was_nearly_round_in_health_gets_no_leeway_for_being_round():
    def rounded(log, jitter):
        rng = np.random.default_rng(0)
        log.values[:, 4] = np.round(log.values[:, 4]) + jitter * rng.normal(size=len(log.time))
        return log

    monitor = monitor_for(fitted(rounded(pump_log(0, 600), 0.01)))
    watched(monitor, rounded(pump_log(1, 20), 0.0))
    assert monitor.diagnoser.grain is None


@pytest.mark.parametrize("glitch", [0.0, -9999.0, 1e300])
def test_one_wild_reading_raises_no_alarm(monitor, glitch):
    log = pump_log(7, 100)
    log.values[50, 1] = glitch
    assert not alarmed(watched(monitor, log)).any()


def test_an_input_outside_the_log_is_unfamiliar_and_no_fault(monitor):
    valve = during(300, 100, 200, 4.0)
    reports = watched(monitor, pump_log(8, 300, valve=valve, flow=-0.3 * valve**2))
    assert not alarmed(reports).any()
    found = reports[150].diagnosis
    assert (found.verdict, found.suspect) == ("unfamiliar", "valve")
    assert reports[-1].diagnosis.verdict == "healthy"


def test_a_tag_that_is_logged_every_tenth_row_is_watched_and_not_dead():
    def thinned(log):
        log.values[np.arange(len(log.time)) % 10 > 0, 5] = np.nan
        return log

    monitor = monitor_for(fitted(thinned(pump_log(0, 3000))))
    reports = watched(monitor, thinned(pump_log(9, 700, outlet=during(700, 500, size=3))))
    assert not alarmed(reports[:500]).any()
    assert alarmed(reports[540:]).all() and reports[-1].diagnosis.suspect == "outlet"
