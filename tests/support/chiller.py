"""A log of a chiller that runs by day, with a tag of every kind and faults at known rows."""

import numpy as np

from edge_agent.common.tidy_log import Log

START = 1_717_200_000.0  # a midnight
PERIOD = 120.0


def chiller(seed=0, days=12, warm_up=900.0):
    """After a start the oil is 20 sd too cold, which fades with the time constant `warm_up`."""
    rng, time = np.random.default_rng(seed), np.arange(0, days * 86400, PERIOD)
    day, second = (time // 86400).astype(int), time % 86400
    age = second - (rng.uniform(5, 8, days) * 3600 // PERIOD * PERIOD)[day]
    on = (age >= 0) & (second < 21 * 3600)

    def noise(sd):
        return rng.normal(0, sd, len(time))

    def wander(sd):
        smooth = np.convolve(noise(1), np.hanning(60), "same")
        return sd * smooth / smooth.std()

    outdoor = 22 - 5 * np.cos(2 * np.pi * (second - 10800) / 86400) + wander(1.5)
    load = 60 + 2 * (outdoor - 22) + wander(6)
    target = 6.0 + day // 2 % 2
    power = on * (20 + 1.5 * load + noise(1))
    cold = 4 * np.exp(-age.clip(0) / warm_up) if warm_up else 0
    lab = np.where(np.arange(len(time)) % 45 == 44, 0.1 * np.roll(load, 15) + noise(0.2), np.nan)
    columns = {
        "run": on * 1.0,
        "outdoor": outdoor + noise(0.1),
        "target": target,
        "power": power,
        "current": on * (1.8 * power + noise(2)),
        "supply": np.where(on, target + 0.01 * load, 15) + noise(0.05),
        "oil": np.where(on, 40 + 0.1 * load - cold, 25) + noise(0.2),
        "energy": 1e5 + np.cumsum(power) / 30,
        "vane": np.cumsum(noise(6)) % 360,
        "rated": np.full(len(time), 250.0),
        "lab": lab,
        "drawn": np.where(np.isnan(lab), np.nan, START + time - 15 * PERIOD),
    }
    values = np.column_stack(list(columns.values()))
    return Log("chiller", START + time, tuple(columns), values, True, frozenset({"drawn"}))
