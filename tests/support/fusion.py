"""Redundant sensors, measured and made up, and a fusion that is fitted early and scored late."""

import numpy as np

from edge_agent.common.tidy_log import Log, read_tidy_log
from tests.support.soft import log_of, wander
from tests.support.system import public_data
from tools.data.model import Model
from tools.evaluate.backtest import BacktestOptions, backtest
from tools.fit.fusion import FusionOptions
from tools.fit.fusion.asset import fit_fusion


def ozone():
    """The log, with `truth`, and the number of rows to fit on."""
    table = np.genfromtxt(public_data("ozone/log.csv"), delimiter=",", skip_header=1)
    tags = ("cell1", "cell2", "cell3", "lab", "drawn", "truth")
    return Log("ozone", table[:, 0], tags, table[:, 1:7], dated=False), 484


def thermometers():
    log = read_tidy_log(public_data("thermometers/log.csv"))
    tags = (*log.tags[:-2], "drawn", "truth")
    return Log("thermometers", log.time, tags, log.values, log.dated), 1440


def cheap_cells(seed, rows=1500):
    """Three cells that read about 1.2 times too high, and share an error with an sd of 0.5."""
    rng = np.random.default_rng(seed)
    truth, shared = 20 + 3 * wander(rng, rows, 0.99), 0.5 * wander(rng, rows, 0.97)
    cells = [
        gain * (truth + shared) + 0.2 * wander(rng, rows, 0.995) + 0.1 * rng.normal(size=rows)
        for gain in (1.2, 1.1, 1.25)
    ]
    log = log_of(np.transpose(cells), truth, every=15, late=5, lab_sd=0.05, names=["a", "b", "c"])
    return Log("cells", log.time, (*log.tags, "truth"), np.c_[log.values, truth], dated=False)


def options_for(log):
    return FusionOptions(name="x", sensors=log.tags[:-3], reference="lab", sampled_at="drawn")


def fitted_early(log, rows):
    return Model("x", fit_fusion(log.part(slice(rows)), options_for(log))[0])


def scored_late(model, log, rows):
    """By `backtest`, against the column `truth`, on all but the first so many rows."""
    later = np.arange(len(log.time)) >= rows
    wish = BacktestOptions(truth={"x.value": "truth"}, rows=later)
    return backtest(model.site(), log, wish).assets["x"]
