"""Fusion of sensors that do not read in the lab's unit."""

import functools

import numpy as np
import pytest

from tests.support.soft import log_of, rms, wander
from tools.data.model import Model
from tools.evaluate.replay import replay
from tools.fit.fusion import FusionOptions
from tools.fit.fusion.asset import fit_fusion

RNG = np.random.default_rng(0)
TRUTH = 8 + wander(RNG, 1200, 0.99)
SENSORS = np.transpose(
    [TRUTH + 0.4 * wander(RNG, 1200, 0.995) + 0.1 * RNG.normal(size=1200) for _ in range(3)]
)


@functools.cache
def rmse(gains, offsets):
    log = log_of(SENSORS * gains + offsets, TRUTH, every=20, lab_sd=0.3, names=["a", "b", "c"])
    asset = fit_fusion(
        log.part(slice(800)),
        FusionOptions(name="x", sensors="abc", reference="lab", sampled_at="drawn"),
    )[0]
    trace = replay(Model("x", asset).site(), log.part(slice(700, None))).assets["x"]
    return rms((trace.mean[:, 0] - TRUTH[700:])[100:])


@pytest.mark.parametrize(
    ("gains", "offsets"),
    [(1600, 4000), (0.01, 0), (1.8, 32), ((1600, 1, -300), (4000, 0, 20000))],
    ids=["counts", "a fraction", "fahrenheit", "each its own"],
)
def test_the_estimate_is_in_the_labs_unit_and_about_as_good(gains, offsets):
    assert rmse(gains, offsets) < 1.3 * rmse(1, 0) < rms(SENSORS[800:, 0] - TRUTH[800:])
