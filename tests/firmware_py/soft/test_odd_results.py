"""A fitted soft sensor through upsets, mistakes and withdrawals."""

import numpy as np
import pytest

from edge_agent.site.lab import ReferenceConfig
from firmware_py import LateSample, Monitor
from firmware_py.soft import Lab, SoftSensor
from tests.support.soft import edited, kiln, kiln_fit, lab_outcomes, log_of, rms, run

VALUES, TRUTH = kiln(1, 600)
LOG = log_of(VALUES, TRUTH)
FITTED = log_of(*kiln(0, 1500)).column("lab")


def test_a_pair_of_tenfold_mistakes_in_every_twenty_results_costs_little():
    rows = [row for first in range(104, 600, 200) for row in (first, first + 10)]
    typed = edited(LOG, ["lab"], rows, lambda lab: lab * np.repeat([10, 0.1, 10], 2))
    sound, mistyped = (rms((run(kiln_fit(), log).mean[:, 0] - TRUTH)[40:]) for log in (LOG, typed))
    assert mistyped < 1.15 * sound


def test_the_end_of_an_upset_is_believed_at_the_first_result():
    trace = run(kiln_fit(), edited(LOG, ["lab"], [304, 314], lambda lab: lab - 4))
    assert lab_outcomes(trace)[30:34] == ["rejected", "used", "used", "used"]
    errors = trace.mean[:, 0] - TRUTH
    assert errors[314:324].max() < -3 and np.abs(errors[324:]).max() < 1


def test_inputs_do_not_take_the_estimate_far_beyond_what_the_lab_has_seen():
    far = edited(LOG, ["feed"], slice(300, None), lambda feed: feed + 150)  # the gain is -0.1
    trace = run(kiln_fit(), edited(far, ["lab"], slice(300, None), lambda _: np.nan))
    lowest, highest = np.nanmin(FITTED), np.nanmax(FITTED)
    assert lowest - (highest - lowest) / 3 < trace.mean.min() < lowest
    unbounded = TRUTH[-100:] - 15
    assert (np.abs(trace.mean[-100:, 0] - unbounded) < 2 * trace.sd[-100:, 0]).all()


def test_the_estimate_stays_within_the_range():
    lab = ReferenceConfig(tag="lab", sampled_at="drawn", range=(48.0, 52.0))
    mean = run(kiln_fit(), LOG, reference=lab).mean
    assert (mean.min(), mean.max()) == pytest.approx((48, 52))


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("later_results", [0, 5])
def test_a_withdrawn_result_leaves_the_estimates_of_one_never_sent(later_results, restarted):
    wrong_at, withdrawn_at = 120, 126 + 10 * later_results

    def monitor():
        return Monitor(SoftSensor(kiln_fit().details.model, Lab("lab", 30)))

    def estimates(sent):
        own, said = monitor(), []
        for row, (*inputs, lab, _) in enumerate(LOG.values[:260]):
            samples = [] if np.isnan(lab) else [LateSample(lab, 4, row - 4)]
            if row == wrong_at + 4:
                samples = [LateSample(lab + 0.4, 4, wrong_at)] if sent else []
            if sent and row == withdrawn_at:
                if restarted:
                    own, before = monitor(), own
                    own.restore(before.snapshot())
                samples = [LateSample(np.nan, row - wrong_at, wrong_at, replaces=True)]
            estimate = own.step(np.zeros(0), np.array(inputs), 1, samples).estimate
            said.append((estimate.mean[0], estimate.sd[0]))
        return np.array(said)

    taken_back, never_sent = estimates(True), estimates(False)
    assert abs(taken_back - never_sent)[withdrawn_at - 1, 0] > 1e-3
    np.testing.assert_allclose(taken_back[withdrawn_at:], never_sent[withdrawn_at:], rtol=1e-12)
