import numpy as np
import pytest
from scipy.signal import lfilter

from tools.evaluate import comparison
from tools.evaluate.comparison import Outcome
from tools.evaluate.estimates import coverage


def wandering(rng, keep, count=1000):
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=count + 500))[500:]


@pytest.mark.parametrize("keep", [0.0, 0.9, 0.99])
def test_equally_good_methods_tie_however_their_errors_hang_together(keep):
    rng = np.random.default_rng(0)
    found = [
        comparison.compare(wandering(rng, keep), wandering(rng, keep), "it") for _ in range(200)
    ]
    assert np.mean([each.outcome is Outcome.TIED for each in found]) >= 0.9


@pytest.mark.parametrize(("keep", "ratio"), [(0.0, 1.2), (0.9, 1.7), (0.99, 6.0)])
def test_a_real_gain_is_called_one_and_its_reverse_a_loss(keep, ratio):
    rng = np.random.default_rng(1)
    pairs = [(wandering(rng, keep), ratio * wandering(rng, keep)) for _ in range(50)]
    assert (
        np.mean([comparison.compare(a, b, "it").outcome is Outcome.BETTER for a, b in pairs]) > 0.9
    )
    assert (
        np.mean([comparison.compare(b, a, "it").outcome is Outcome.WORSE for a, b in pairs]) > 0.9
    )


def test_the_memory_of_a_first_order_lag_is_its_closed_form():
    series = wandering(np.random.default_rng(2), 0.9, 100_000)
    assert comparison.memory(series) == pytest.approx(1.9 / 0.1, rel=0.15)


def test_a_gain_of_one_per_cent_is_a_tie_and_one_runaway_is_a_loss():
    errors = np.random.default_rng(3).normal(size=5000)
    assert comparison.compare(0.99 * errors, errors, "it").outcome is Outcome.TIED
    runaway = np.append(0.5 * errors[:-50], np.full(50, 100.0))
    assert comparison.compare(runaway, errors, "it").outcome is Outcome.WORSE


def test_a_large_gain_in_one_spell_is_neither_claimed_nor_called_a_tie():
    errors = np.random.default_rng(3).normal(size=5000)
    found = comparison.compare(errors, np.append(errors[:-50], np.full(50, 100.0)), "it")
    assert found.outcome is Outcome.TIED
    assert str(found).startswith("perhaps better than it (it could be chance), with an RMSE of 1")
    assert comparison.table_rows([found])[1] == ("it", "10", "perhaps better")


def test_a_verdict_leads_with_the_strongest_rival_and_skips_unknown_rows():
    ours = np.append(np.tile([1.0, -1.0], 50), np.nan)
    rivals = {"the mean": 3 * ours, "nothing": np.nan * ours, "ridge": -ours}
    assert comparison.in_words(comparison.against(ours, rivals)).startswith(
        "tied with ridge (no clear gain or loss), with an RMSE of 1 against 1; "
        "better than the mean (3); untested against nothing"
    )
    assert coverage(np.array([1.0, 3.0, np.nan]), np.ones(3)) == 0.5


def test_a_method_that_beats_a_rival_is_not_tied_with_a_weaker_one():
    rng = np.random.default_rng(1)
    ours = rng.normal(size=400)
    erratic = np.where(np.arange(400) < 20, 9.0, ours)
    assert comparison.compare(ours, erratic, "erratic").outcome is Outcome.TIED
    steady, weaker = comparison.against(ours, {"erratic": erratic, "steady": 1.5 * ours})
    assert steady.rival_rmse < weaker.rival_rmse
    assert (steady.outcome, weaker.outcome) == (Outcome.BETTER, Outcome.BETTER)


def test_figures_that_are_far_apart_are_never_called_tied():
    theirs = np.random.default_rng(1).normal(size=400)
    ours = np.where(np.arange(400) < 10, 5.0, theirs)
    assert str(comparison.compare(ours, theirs, "it")).startswith("perhaps worse than it (it could")
