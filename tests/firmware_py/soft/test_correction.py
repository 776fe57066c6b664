"""The lab correction, on every family of the contract."""

import math

import numpy as np
import pytest

from firmware_py import Estimate, LateSample, Monitor, Signals, Status
from firmware_py.soft import Lab, LabCorrection
from tests.firmware_py.test_contract import FAMILIES, plant

LAB_SD, EVERY, LATE = 0.03, 20, 7
NONE = np.zeros(0)
ROWS = plant(3, 500)
TRUTH = ROWS.states[:, 0]


def corrected(family="extended", scale=1.0, max_delay=60):
    estimator = FAMILIES[family](scale)
    lab = Lab("lab", max_delay, (LAB_SD * scale) ** 2)
    correction = LabCorrection(estimator.signals, estimator.signals.outputs[0], lab)
    return Monitor(estimator, correction=correction)


def results_of(values, late=lambda drawn: LATE):
    """Keyed by the step at which they come."""
    noise, results = LAB_SD * np.random.default_rng(0).normal(size=len(values)), {}
    for drawn in range(10, len(values), EVERY):
        sample = LateSample(values[drawn] + noise[drawn], late(drawn))
        results.setdefault(drawn + late(drawn), []).append(sample)
    return results


def run(monitor, results, steps=range(500), scale=1.0):
    return [
        monitor.step(
            ROWS.readings[k] * scale,
            ROWS.inputs[k] * scale,
            1,
            [LateSample(sample.value * scale, sample.age_steps) for sample in results.get(k, ())],
        )
        for k in steps
    ]


def means(reports):
    return np.array([report.estimate.mean[0] for report in reports])


def rmse(reports, truth, start=150):
    return math.sqrt(np.mean((means(reports) - truth)[start:] ** 2))


@pytest.mark.parametrize("family", ["extended", "neural", "switching", "dbn"])
def test_an_offset_and_a_gain_that_only_the_lab_sees_are_taken_out(family):
    aged = 1.3 * TRUTH - 0.7
    reports = run(corrected(family), results_of(aged))
    assert rmse(reports, aged) < rmse(run(corrected(family), {}), aged) / 6
    sd = np.array([report.estimate.sd[0] for report in reports])
    assert np.mean((np.abs(means(reports) - aged) < 2 * sd)[150:]) > 0.85


def test_away_from_the_load_at_which_a_model_was_found_wrong_its_band_is_wider():
    def sd_at(own):
        correction = LabCorrection(Signals((), (), ("x",)), "x", Lab("lab", 60, 1e-4))
        for _ in range(50):
            correction.watch(Estimate(np.array([10.0]), np.array([0.01])), NONE, NONE, 1)
        correction.absorb(LateSample(11.0, 5))
        correction.watch(estimate := Estimate(np.array([own]), np.array([0.01])), NONE, NONE, 1)
        return correction.corrected(estimate).sd[0]

    assert sd_at(15.0) == pytest.approx(0.5, rel=0.25)
    assert sd_at(10.0) < sd_at(15.0) / 3


@pytest.mark.parametrize(("first_sd", "learned"), [(1.0, False), (0.1, True)])
def test_a_result_from_a_cold_start_counts_only_if_the_estimator_has_not_settled_since(
    first_sd, learned
):
    correction = LabCorrection(Signals((), (), ("x",)), "x", Lab("lab", 60, 1e-4))
    for sd in (first_sd, *[0.1] * 30):
        correction.watch(own := Estimate(np.zeros(1), np.array([sd])), NONE, NONE, 1)
    correction.absorb(LateSample(0.3, 30))
    assert (correction.corrected(own).mean[0] > 0) == learned


def test_until_the_first_result_the_estimate_is_the_estimators_own():
    alone, waiting = run(Monitor(FAMILIES["extended"](1.0)), {}), run(corrected(), {})
    assert means(alone).tolist() == means(waiting).tolist()
    assert alone[-1].estimate.sd == waiting[-1].estimate.sd


def test_a_sound_estimator_is_not_made_worse():
    assert rmse(run(corrected(), results_of(TRUTH)), TRUTH) < 1.05 * rmse(
        run(corrected(), {}), TRUTH
    )


def test_results_out_of_order_are_matched_to_when_they_were_drawn():
    aged = TRUTH + 1
    shuffled = results_of(aged, lambda drawn: 50 if drawn % 40 == 10 else 3)
    reports = run(corrected(), shuffled)
    assert all(result.status is Status.OK for report in reports for result in report.lab_results)
    assert rmse(reports, aged) < 1.3 * rmse(run(corrected(), results_of(aged)), aged)


@pytest.mark.parametrize("slips", [{217: 10}, {217: 10, 237: 100}, {217: 10, 237: 0.1}, {17: 10}])
def test_mistyped_results_are_rejected_and_move_nothing(slips):
    sound = results_of(TRUTH)
    typed = sound | {k: [LateSample(sound[k][0].value * by, LATE)] for k, by in slips.items()}
    reports = run(corrected(), typed)
    for step in slips:
        assert reports[step].status[-1] == Status.OUTLIER
        assert [notice.kind for notice in reports[step].notices] == ["sample_rejected"]
    without = run(corrected(), {k: samples for k, samples in sound.items() if k not in slips})
    np.testing.assert_allclose(means(reports), means(without), atol=0.02)


def test_a_run_of_agreeing_results_is_believed():
    stepped = TRUTH + 2 * (np.arange(500) > 200)
    reports = run(corrected(), results_of(stepped))
    told = [(k, notice.kind) for k, report in enumerate(reports) for notice in report.notices]
    assert told == [(217, "sample_rejected"), (237, "recalibrated")]
    assert rmse(reports, stepped, 237) < 0.15


@pytest.mark.parametrize("age", [70, 1e9, -5])
def test_a_result_from_before_the_history_or_from_the_future_is_refused(age):
    report = run(corrected(), {200: [LateSample(5.0, age)]}, range(201))[-1]
    assert report.status[-1] == Status.TOO_OLD and report.lab.results == 0


def test_a_result_that_was_drawn_in_a_gap_is_refused_and_one_from_before_it_is_used():
    monitor = corrected()
    run(monitor, {}, range(100))
    samples = [LateSample(TRUTH[99], 20), LateSample(TRUTH[99], 40)]
    report = monitor.step(ROWS.readings[139], ROWS.inputs[139], 40, samples)
    assert [result.status for result in report.lab_results] == [Status.TOO_OLD, Status.OK]


def test_a_long_delay_costs_a_bounded_history():
    sizes = [array.nbytes for array in corrected(max_delay=10**7).snapshot().values()]
    assert sum(sizes) < 2.5 * 2**20  # 2 MiB of rows, and what each adds so that it can be redone


def test_the_record_is_of_what_was_published_beside_holding_the_last_result():
    results = results_of(TRUTH + 0.1)
    reports = run(corrected(), results)
    values = np.array([samples[0].value for samples in results.values()])
    errors = means(reports)[10::EVERY] - values
    record = reports[-1].lab
    assert (record.of, record.results) == ("x", len(values))
    assert (record.rmse, record.bias) == pytest.approx((np.sqrt(np.mean(errors**2)), errors.mean()))
    assert record.last_lab_rmse == pytest.approx(np.sqrt(np.mean(np.diff(values) ** 2)))


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_the_correction_is_the_same_in_any_units(scale):
    results = results_of(1.1 * TRUTH)
    scaled = means(run(corrected(scale=scale), results, scale=scale)) / scale
    np.testing.assert_allclose(scaled, means(run(corrected(), results)), rtol=1e-6)


def test_another_goes_on_exactly_from_a_snapshot_with_a_result_still_at_the_lab():
    results, first, second = results_of(1.1 * TRUTH), corrected(), corrected()
    run(first, results, range(253))
    second.restore(first.snapshot())
    one, other = (run(monitor, results, range(253, 500)) for monitor in (first, second))
    assert means(one).tolist() == means(other).tolist() and one[-1].lab == other[-1].lab
    assert one[-1].estimate.sd == other[-1].estimate.sd
