"""A simulated house, and a model of it that lacks its walls, the sun and the wind."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from firmware_py import Equations

PERIOD = 1800.0
SITE = (
    f'[assets.house]\nestimator = "dbn"\nperiod = {PERIOD}\nmodel = "tests.support.house:model"\n'
)


def model():
    house = Equations()
    house.input("outside")
    house.input("heating")
    house.constant("loss", 1e-5, low=0)
    house.constant("gain", 3e-5, low=0)

    def warming(air, outside, heating, loss, gain):
        return loss * (outside - air) + gain * heating

    house.state("air", warming, start=(19, 3), drift=0.004)
    house.sensor("inside", "air", noise=0.05)
    return house


def logged(seed, days):
    rng, rows = np.random.default_rng(seed), 48 * days
    daylight = -np.cos(2 * np.pi * np.arange(rows) / 48)
    weather, wind = (lfilter([0.14], [1, -0.99], rng.normal(size=rows)) for _ in range(2))
    outside = 5 + 3 * daylight + 3 * weather
    sun = np.maximum(daylight, 0) * rng.uniform(0, 3, days).repeat(48)
    heating = rng.uniform(1, 7, rows // 8).repeat(8)
    air, walls, inside = 19.0, 17.0, []
    for k in range(rows):
        draught = 0.012 * np.exp(0.3 * wind[k]) * (outside[k] - air)
        air += 0.15 * (walls - air) + draught + 0.1 * (heating[k] + sun[k])
        walls += 0.03 * (air - walls) + 0.004 * (outside[k] - walls)
        inside.append(air + 0.05 * rng.normal())
    columns = {"outside": outside, "heating": heating, "inside": inside}
    return pd.DataFrame({"time": PERIOD * np.arange(rows)} | columns)


def free_run(site, frame, start):
    """The scores from the row `start` on, at which the thermometer goes out."""
    blind = frame.assign(truth=frame["inside"], inside=frame["inside"].where(frame.index < start))
    found = site.backtest(blind, truth={"house.air": "truth"})
    return found.scores["assets"]["house"]["estimates"]["air"]
