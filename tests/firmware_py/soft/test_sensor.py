"""A fitted soft sensor on its gateway, through what happens to inputs, labs and plants."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from edge_agent.site.families.base import SensorConfig
from edge_agent.site.lab import ReferenceConfig
from firmware_py import LateSample, Monitor
from firmware_py.soft import Lab, SoftSensor
from tests.support.soft import (
    INPUTS,
    LAB_SD,
    alarms,
    edited,
    fit,
    kiln,
    kiln_fit,
    log_of,
    rms,
    run,
    wander,
)

VALUES, TRUTH = kiln(1, 900)
LOG, SPELL, LATER = log_of(VALUES, TRUTH), slice(300, 600), slice(380, 600)


@functools.cache
def healthy():
    return run(kiln_fit(), LOG)


def errors(trace, truth=TRUTH):
    return trace.mean[:, 0] - truth


def covered(trace, rows, truth=TRUTH):
    return np.mean((np.abs(errors(trace, truth)) < 2 * trace.sd[:, 0])[rows])


def test_on_a_healthy_plant_it_is_near_the_labs_own_error_and_raises_nothing():
    assert rms(errors(healthy())[40:]) < 1.3 * LAB_SD and not alarms(healthy())


def test_the_band_is_of_the_labs_results_unless_the_labs_own_variance_is_given():
    as_the_lab_sees = TRUTH + LAB_SD * np.random.default_rng(5).normal(size=len(TRUTH))
    assert 0.9 < covered(healthy(), slice(40, None), as_the_lab_sees) < 0.99
    lab = ReferenceConfig(tag="lab", sampled_at="drawn", variance=LAB_SD**2)
    told = run(kiln_fit(), LOG, reference=lab)
    assert told.sd.mean() < 0.85 * healthy().sd.mean() and covered(told, slice(40, None)) > 0.88


def test_the_band_grows_while_the_lab_is_silent_and_closes_when_it_speaks():
    sd = run(kiln_fit(), edited(LOG, ["lab"], SPELL, lambda _: np.nan)).sd[:, 0]
    assert 1.3 * sd[270:300].mean() < sd[570:600].mean() > 1.2 * sd[640:680].mean()


def test_a_plant_that_drifts_far_has_a_band_that_follows_it_through_a_long_silence():
    walks = np.cumsum(np.random.default_rng(3).normal(size=(2, 900)), axis=1)
    silent = edited(
        log_of(VALUES, walks[1], every=3, late=1), ["lab"], slice(200, None), lambda _: np.nan
    )
    trace = run(fit(log_of(kiln(0, 900)[0], walks[0], every=3, late=1)), silent)
    assert trace.sd[300, 0] == pytest.approx(np.sqrt(100), rel=0.4)  # a walk of 100 steps


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda _: np.nan, "no_data"),
        (lambda values: values[0], "stuck"),
        (lambda _: -9999.0, "untrained"),
        (lambda _: 1e300, "untrained"),
    ],
)
def test_a_dead_input_is_named_and_estimated_from_the_one_that_follows_it(change, reason):
    trace = run(kiln_fit(), edited(LOG, ["fuel"], SPELL, change))
    assert alarms(trace) == [("fuel", reason)]
    assert rms(errors(trace)[LATER]) < TRUTH.std() / 7
    assert trace.sd[LATER].mean() > 1.2 * healthy().sd[LATER].mean()
    assert not trace.asset.alarms and rms(errors(trace)[650:]) < 1.3 * LAB_SD


def test_with_every_input_dead_the_band_is_as_wide_as_the_errors_and_the_weights_survive():
    trace = run(kiln_fit(), edited(LOG, INPUTS, SPELL, lambda _: np.nan))
    assert trace.sd[LATER].min() > 5 * healthy().sd[LATER].mean()
    assert covered(trace, SPELL) > 0.85 and rms(errors(trace)[680:]) < 1.5 * LAB_SD


def test_an_input_that_is_dead_from_the_start_does_not_hold_the_estimate_back():
    trace = run(kiln_fit(), edited(LOG, ["draught"], slice(None), lambda _: np.nan))
    assert np.isfinite(trace.mean).all() and rms(errors(trace)[40:]) < 1.4 * LAB_SD


def test_a_range_in_the_site_file_says_what_an_input_cannot_read():
    log = edited(LOG, ["fuel"], SPELL, lambda values: values - 10)
    trace = run(kiln_fit(), log, sensors={"fuel": SensorConfig(range=(15, 25))})
    assert rms(errors(trace)[LATER]) < TRUTH.std() / 7


def test_beyond_the_fitted_range_it_extrapolates_with_a_wider_band():
    trace = run(kiln_fit(), edited(LOG, ["feed"], SPELL, lambda values: values + 80))
    assert ("feed", "untrained") in alarms(trace)
    assert trace.sd[300:310].mean() > 3 * healthy().sd[300:310].mean()


@pytest.mark.parametrize("gap_s", [600, 86400, 1e9])
def test_a_gap_widens_the_band_a_little_and_the_estimate_is_soon_right(gap_s):
    moved = edited(LOG, ["drawn"], slice(400, None), lambda drawn: drawn + gap_s)
    trace = run(kiln_fit(), replace(moved, time=LOG.time + gap_s * (np.arange(900) >= 400)))
    assert trace.sd[400:460].max() < 3 * trace.sd[380:400].mean()
    assert rms(errors(trace)[480:]) < 1.5 * LAB_SD and not alarms(trace)


def test_at_the_start_a_slow_input_is_taken_to_have_been_where_it_is():
    trace = run(kiln_fit(), log_of(VALUES[:9] * 1e-6 + [22, 300, 1500, -3], TRUTH[:9], every=99))
    assert trace.mean[0, 0] > 50 + 2 * 2 * 0.95**20  # its gain, and what 20 steps leave of it
    assert trace.sd[0, 0] > 3 * healthy().sd[-1, 0]


def test_a_gain_that_changes_is_learned_from_the_lab():
    truth = kiln(1, 900, fuel_gain=3.0)[1]
    log = log_of(VALUES, truth)
    learning, frozen = run(kiln_fit(), log), run(kiln_fit(), log, reference=None)
    assert rms(errors(learning, truth)[450:]) < 2 * LAB_SD < rms(errors(frozen, truth)[450:]) / 3


def test_when_the_inputs_no_longer_tell_it_falls_back_on_the_lab_and_asks_for_a_new_fit():
    unrelated = 50 + 2 * wander(np.random.default_rng(2), 900, 0.99)
    trace = run(kiln_fit(), log_of(VALUES, unrelated))
    assert ("value", "refit") in [(alarm.source, alarm.reason) for alarm in trace.asset.alarms]
    last_lab = unrelated[(np.arange(900) - 4) // 10 * 10] - unrelated
    assert rms(errors(trace, unrelated)[450:]) < 1.15 * rms(last_lab[450:])
    assert covered(trace, slice(450, None), unrelated) > 0.85


def test_one_step_in_the_offset_is_mended_and_is_no_reason_to_fit_again():
    truth = TRUTH + 3 * (np.arange(900) > 300)
    trace = run(kiln_fit(), log_of(VALUES, truth))
    assert rms(errors(trace, truth)[340:]) < 2.5 * LAB_SD and not alarms(trace)


@pytest.mark.parametrize(
    ("rows", "typed"),
    [
        ([304, 314], lambda lab: 10 * lab),
        ([304, 314, 324, 334], lambda _: -9999.0),
        ([304, 314, 324], lambda _: 1e300),
    ],
)
def test_a_slip_that_is_made_twice_or_a_code_for_no_result_is_not_believed(rows, typed):
    assert rms(errors(run(kiln_fit(), edited(LOG, ["lab"], rows, typed)))[40:]) < 1.3 * LAB_SD


def test_even_a_huge_step_is_believed_at_the_third_result():
    truth = TRUTH + 100 * (np.arange(900) > 295)
    assert rms(errors(run(kiln_fit(), log_of(VALUES, truth)), truth)[400:]) < 3 * LAB_SD


def test_weights_do_not_wind_up_while_the_plant_stands_still():
    sensor, rng = SoftSensor(kiln_fit().details.model, Lab("lab", 10)), np.random.default_rng(0)
    monitor, centre = Monitor(sensor), np.array([20, 300, 1400, -3])
    for _ in range(300):  # each a thousand intervals after the last
        monitor.estimator._learner.advance(10_000)
        lab = LateSample(50 + LAB_SD * rng.normal(), 0)
        monitor.step(np.zeros(0), centre * (1 + 1e-6 * rng.normal(size=4)), 1, [lab])
    for bank in sensor._learner.candidates.banks:
        assert (bank.belief.covariance.diagonal(0, 1, 2) <= 1.001 * bank.regression.ceiling).all()
    said, estimates = [], []
    for row in VALUES[:300]:  # the plant moves again, and the lab has not yet seen it
        estimates.append(monitor.step(np.zeros(0), row).estimate.mean[0])
        said.append(sensor._learner.expectations[1:-1].copy())  # the filters that use the inputs
    assert max(rms(own[60:]) for own in np.transpose(said) - TRUTH[:300]) < TRUTH.std() / 4
    assert rms((estimates - TRUTH[:300])[60:]) < TRUTH.std() / 8


def test_another_goes_on_exactly_from_a_snapshot_of_fixed_shapes():
    log = edited(LOG, ["fuel"], slice(90, 130), lambda _: np.nan).part(slice(200))
    first, second = (
        Monitor(SoftSensor(kiln_fit().details.model, Lab("lab", 10))) for _ in range(2)
    )

    def go(monitor, rows):
        reports = [
            monitor.step(np.zeros(0), row[:4], 1, [LateSample(row[4], 4)] if row[4] > 0 else [])
            for row in log.values[rows]
        ]
        return [
            (report.estimate.mean[0], report.estimate.sd[0], report.alarms) for report in reports
        ]

    go(first, slice(112))
    snapshot = first.snapshot()
    assert [array.shape for array in snapshot.values()] == [
        a.shape for a in second.snapshot().values()
    ]
    second.restore(snapshot)
    assert go(first, slice(112, None)) == go(second, slice(112, None))
