"""Sensors that err together, which only the lab can show."""

import functools
import math

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from tests.support.fusion import cheap_cells, fitted_early, options_for, ozone, scored_late
from tests.support.soft import edited
from tools.evaluate.replay import Replay
from tools.fit.fusion import fit
from tools.fit.fusion.asset import fit_fusion


@functools.cache
def cells_model():
    return fitted_early(cheap_cells(0), 900)


def test_the_gains_against_the_lab_and_the_size_of_the_common_error_are_found():
    asset = cells_model().asset
    gains = [sensor.gain for sensor in asset.sensors.values()]
    assert gains == pytest.approx([1.2, 1.1, 1.25], rel=0.06)
    shared = asset.common_error
    assert math.sqrt(shared.variance + shared.noise_variance) == pytest.approx(0.5, rel=0.35)


def test_the_band_allows_for_the_common_error():
    score = scored_late(cells_model(), cheap_cells(1), 100).estimates["value"]
    assert score.rmse < 0.45  # the error itself is 0.5, and the lab can follow a part of it
    assert 0.92 < score.within_2sd < 0.995


def test_the_band_widens_when_the_lab_shows_that_the_common_error_has_grown():
    noise = np.random.default_rng(0).normal(0, 0.8, 1000).repeat(5)[:1000]
    log = edited(cheap_cells(1), "abc", slice(500, None), lambda cell: cell + 1.2 * noise)
    assert scored_late(cells_model(), log, 700).estimates["value"].within_2sd > 0.9


@pytest.mark.parametrize("factor", [10, 0.1])
def test_pairs_of_tenfold_mistakes_in_the_log_are_not_learned_from(factor):
    log = edited(cheap_cells(0), ["lab"], [5, 20, 305, 320, 605, 620], lambda lab: factor * lab)
    asset, warnings = fit_fusion(log.part(slice(900)), options_for(log))
    assert "mistakes are not learned from: 6" in warnings[0]
    clean = cells_model().asset.common_error
    assert asset.common_error.variance == pytest.approx(clean.variance, rel=0.3)


def test_on_real_ozone_cells_it_is_near_the_best_regression_and_its_band_holds():
    log, rows = ozone()
    score = scored_late(fitted_early(log, rows), log, rows).estimates["value"]
    assert score.rmse < 1.2 * 2.95  # that of a locally weighted partial least squares
    assert score.within_2sd >= 0.88


def test_the_verdict_equals_a_score_of_the_replay_with_upsets_and_rejected_results():
    log = cheap_cells(2, rows=600)
    log = edited(log, ["lab"], [455, 530], lambda lab: lab + 6)  # upsets that no cell sees
    log = edited(log, ["lab"], [485], lambda lab: 10 * lab)
    result = fit(log, options_for(log))
    early = fitted_early(log, 420)
    columns = Replay(Engine(early.site()), log).columns()
    came = np.flatnonzero(~np.isnan(log.column("lab")))
    came = came[came - 5 >= 420]
    errors = columns["x.value"][came - 5] - log.column("lab")[came]
    assert [columns["x.lab.status"][row] for row in came].count("outlier") == 3
    score = result.scores["assets"]["x"]["estimates"]["value"]
    assert (score["count"], score["rejected"]) == (len(came), 3)
    assert score["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert score["within_2sd"] == np.mean(np.abs(errors) <= 2 * columns["x.value.sd"][came - 5])
    assert f"an RMSE of {score['rmse']:.3g} " in result.verdict
