"""A counter is taken by its rate and an angle as an angle, alike on the gateway and in a fit."""

import math
from pathlib import Path

import numpy as np
import pytest

from edge_agent.assets.derived import RateMeter
from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import site_from
from tools.data.derived import with_derived


def rates(counts, times=None):
    return np.array(list(map(RateMeter(), times or range(0, 10 * len(counts), 10), counts)))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda counts: counts,
        lambda counts: counts % 65536,
        lambda counts: np.where(np.arange(60) < 30, counts, counts - counts[30]),
        lambda counts: np.where(np.arange(60) == 30, 0, counts),
    ],
    ids=["plain", "rolls over", "is reset", "gives one zero"],
)
def test_a_counter_that_gains_70_in_ten_seconds_has_the_rate_seven(spoil):
    found = rates(spoil(64_000 + 70.0 * np.arange(60)))
    assert math.isnan(found[0]) and found[1:] == pytest.approx(7)


def test_a_coarse_hour_meter_has_a_steady_rate_that_fades_when_it_stops():
    hours = np.float32(1234 + np.floor(np.minimum(np.arange(2000), 1000) / 36) / 10).tolist()
    found = rates(hours) * 3600
    assert found[72:1000] == pytest.approx(1, abs=0.01)
    assert found[-1] < 0.04


def test_a_fine_counter_shows_a_stop_and_a_start_at_once():
    gains = np.random.default_rng(0).integers(950, 1050, 90)
    gains[30:60] = 0
    assert rates(np.cumsum(gains))[1:] == pytest.approx(gains[1:] / 10, abs=1)


def test_there_is_no_rate_across_a_gap_or_a_clock_that_went_back():
    found = rates([0, 1, 2, 3, 4, 5, 6], [0, 1, 2, 1000, 1001, 500, 501])
    np.testing.assert_array_equal(found, [np.nan, 1, 1, np.nan, 1, np.nan, 1])


def test_the_engine_reads_the_columns_that_a_fit_is_given():
    rng, names = np.random.default_rng(1), ("kwh.rate", "wind.sin", "wind.cos")
    values = np.column_stack([np.cumsum(rng.integers(5, 9, 50)), rng.normal(0, 9, 50) % 360])
    values[[7, 20, 21], 0] = np.nan
    log = Log("log", np.arange(50.0), ("kwh", "wind"), values, dated=False)
    sensors = {name: {"variance": 1} for name in names}
    asset = {"estimator": "fusion", "period": 1, "process_variance": 1, "sensors": sensors}
    engine = Engine(site_from({"assets": {"x": asset}}, Path("site.toml")))
    assert {"kwh", "wind"} <= set(engine.wanted_tags())
    rows = log.rows(engine.tags_among(log.tags, "a column"))
    read = [engine.step(time, new)[0].report.readings for time, new in rows]
    np.testing.assert_array_equal(read, with_derived(log, names).values[:, 2:])
    assert np.array(read)[:, 1] == pytest.approx(np.sin(np.deg2rad(values[:, 1])))
    assert read[22][0] == pytest.approx((values[22, 0] - values[19, 0]) / 3)
