"""Measured plants for soft sensors, from the public data, and their scores by `backtest`."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.common.tidy_log import Log
from tests.support.soft import log_of
from tests.support.system import public_data
from tools.evaluate.backtest import BacktestOptions, backtest
from tools.fit import soft


@dataclass(frozen=True)
class Plant:
    """The log has the columns `lab` and `drawn`. The truth is kept out of it."""

    log: Log
    truth: np.ndarray
    fitted_rows: int
    batch: str | None = None

    @property
    def inputs(self):
        return [tag for tag in self.log.tags if tag not in ("lab", "drawn", self.batch)]

    def fit(self, **settings):
        options = soft.SoftOptions(
            name="x", inputs=self.inputs, reference="lab", sampled_at="drawn", batch=self.batch
        )
        return soft.fit(self.log.part(slice(self.fitted_rows)), options, **settings)

    def score(self, fitted):
        """Of a gateway that starts where the fitted rows end, on every row from there on."""
        values = np.column_stack([self.log.values, self.truth])
        later = replace(self.log, tags=(*self.log.tags, "truth"), values=values)
        later = later.part(slice(self.fitted_rows, None))
        options = BacktestOptions(truth={"x.value": "truth"})
        return backtest(fitted.model.site(), later, options).assets["x"]


def table(name):
    return np.genfromtxt(public_data(name), delimiter=",", skip_header=1)


def sampled(inputs, truth, fitted_rows, every, late):
    """The lab takes the truth of one row in `every`, and reports it so many rows `late`."""
    names = [f"u{i}" for i in range(inputs.shape[1])]
    return Plant(log_of(inputs, truth, every, late, 0.0, names), truth, fitted_rows)


def with_its_own_lab(folder, batch=None):
    """Its columns are the time, the tags, `truth` and `part`."""
    lines = public_data(f"{folder}/log.csv").read_text().splitlines()
    rows, tags = table(f"{folder}/log.csv"), tuple(lines[0].split(",")[1:-2])
    log = Log(folder, rows[:, 0], tags, rows[:, 1:-2], dated=False)
    return Plant(log, rows[:, -2], sum(line.endswith(",fit") for line in lines), batch)


def gas_turbine():
    rows = table("gas_turbine/log.csv")
    rows = rows[rows[:, 1] <= 2013]
    return sampled(rows[:, 2:11], rows[:, 12], 7411, 24, 4)


def sulfur_unit():
    rows = np.loadtxt(public_data("sulfur_unit/SRU_data.txt"), skiprows=1)
    return sampled(rows[:, :5], rows[:, 5], 7000, 30, 10)


def flotation():
    rows = table("flotation/hourly.csv")
    return sampled(rows[:, 1:-2], rows[:, -1], round(0.6 * len(rows)), 2, 2)


def digester():
    rows = table("digester/kamyr-digester.csv")
    return sampled(rows[:, 2:], rows[:, 1], 200, 1, 1)


def debutanizer():
    rows = np.loadtxt(public_data("debutanizer/debutanizer_data.txt"))
    return sampled(rows[:, :7], rows[:, 7], len(rows) // 2, 1, 8)


_PLANTS = {
    "gas turbine": gas_turbine,
    "sulfur unit": sulfur_unit,
    "flotation": flotation,
    "digester": digester,
    "debutanizer": debutanizer,
    "oil well": lambda: with_its_own_lab("oil_well"),
    "wind power": lambda: with_its_own_lab("wind_power"),
    "sugar": lambda: with_its_own_lab("sugar"),
    "fermenter": lambda: with_its_own_lab("fermenter", batch="batch"),
    "ozone": lambda: with_its_own_lab("ozone"),
}
NAMES = list(_PLANTS)


@functools.cache
def plant(name):
    return _PLANTS[name]()


@functools.cache
def fit_of(name):
    return plant(name).fit()
