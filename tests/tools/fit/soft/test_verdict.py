"""The verdict of `fit soft`, beside a score that is worked out here from the columns of a replay."""

import functools

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from tests.support.soft import PERIOD, edited, fit, kiln, log_of, rms
from tools.evaluate.replay import Replay

UPSETS = [744, 804, 864]  # the rows at which their results come, all among those held out
SOUND = log_of(*kiln(0, 900))
LOG = edited(SOUND, ["lab"], UPSETS, lambda lab: lab + np.array([3, -4, 5]))


@functools.cache
def upset_fit():
    return fit(LOG)


def test_its_figures_are_those_of_a_replay_with_every_result_counted():
    fitted = upset_fit()
    log = fitted.trial.backtest.log
    columns = Replay(Engine(fitted.trial.model.site()), log).columns()
    came = np.flatnonzero(~np.isnan(log.column("lab")))[-27:]  # 30% of the 90 results
    drawn = ((log.column("drawn")[came] - log.time[0]) / PERIOD).astype(int)
    errors = columns["kiln.value"][drawn] - log.column("lab")[came]
    within = np.mean(np.abs(errors) <= 2 * columns["kiln.value.sd"][drawn])
    assert [columns["kiln.lab.status"][row] for row in came].count("outlier") == 3
    assert rms(errors) == pytest.approx(np.sqrt((9 + 16 + 25) / 27), rel=0.1)

    score = fitted.scores["assets"]["kiln"]["estimates"]["value"]
    assert (score["count"], score["rejected"]) == (27, 3)
    assert (score["rmse"], score["within_2sd"]) == pytest.approx((rms(errors), within))
    for said in (
        f"RMSE of {rms(errors):.3g}",
        f"{within:.0%} within 2 sd",
        "3 of 27",
        "regression",
    ):
        assert said in fitted.verdict


def test_nothing_of_the_held_out_rows_reaches_the_model_that_is_scored():
    other = edited(SOUND, ["fuel", "feed", "lab"], slice(640, None), lambda values: 1.05 * values)
    assert fit(other).trial.model.files == upset_fit().trial.model.files
