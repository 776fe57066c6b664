"""`fit soft --batch`, and a quantity that is better modelled by its logarithm."""

import numpy as np
import pytest

from edge_agent.common.errors import InputError
from tests.support.soft import fit, log_of, rms, run, wander

ROWS_A_BATCH = 100


def batches(seed, count):
    """Each has an offset of its own, with an sd of 2. The first result comes 8 rows into it."""
    rng, number = np.random.default_rng(seed), np.arange(count).repeat(ROWS_A_BATCH)
    feed, offsets = wander(rng, len(number)), 2.0 * rng.permutation(np.resize([1, -1], count))
    truth = 30 + feed + offsets[number]
    log = log_of(np.transpose([feed, 700 + number]), truth, late=8, names=["feed", "batch"])
    return log, truth, 30 + feed


def test_a_new_batch_does_not_inherit_the_last_ones_offset_and_soon_learns_its_own():
    fitted, (log, truth, usual) = fit(batches(0, 10)[0], batch="batch"), batches(1, 6)
    trace = run(fitted, log)
    mean, sd, age = trace.mean[:, 0], trace.sd[:, 0], np.arange(len(truth)) % ROWS_A_BATCH
    assert np.abs(mean - usual)[age < 8].max() < 1
    assert np.mean((np.abs(mean - truth) < 2 * sd)[age < 8]) > 0.8
    assert rms((mean - truth)[age >= 8]) < 0.3 and sd[age >= 20].mean() < 0.4


def test_a_batch_tag_that_changes_at_every_row_is_refused():
    with pytest.raises(InputError, match="changes at most rows"):
        fit(batches(0, 3)[0], inputs=["batch"], batch="feed")


def test_a_product_of_factors_is_estimated_as_well_when_it_is_small_as_when_it_is_large():
    def product(seed, rows):
        rng = np.random.default_rng(seed)
        values = np.transpose([wander(rng, rows, 0.8) for _ in range(2)])
        truth = 10 * np.exp(values @ [0.8, -0.5])
        noisy = truth * np.exp(0.03 * rng.normal(size=rows))
        return log_of(values, noisy, lab_sd=0, names=["a", "b"]), truth

    fitted, (log, truth) = fit(product(0, 800)[0]), product(1, 300)
    trace = run(fitted, log)
    relative, sd = trace.mean[:, 0] / truth - 1, trace.sd[:, 0]
    assert np.median(sd[truth > 20]) > 2 * np.median(sd[truth < 5])
    assert rms(relative[truth < 5]) < 0.03 and rms(relative[(truth > 20) & (truth < 60)]) < 0.03
