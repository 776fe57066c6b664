"""Measures how far the plant strays from a fitted network that runs free over its own log.

A free run's errors last long, so a log holds few independent ones, and the fit has spent some of
them. The next weeks will also bring conditions that the log lacked. So the band is made to hold the
log's worst part, with a margin that grows as the independent errors get fewer.
"""

import math

import numpy as np

from edge_agent.site.families.dbn import DiscrepancyConfig
from firmware_py.core.arrays import Floats
from firmware_py.dbn import Network
from tools.evaluate.comparison import memory
from tools.fit.dbn import settings
from tools.fit.dbn.bank import BankRun, FilterSetup, Recording
from tools.fit.moments import rounded


def discrepancy_of(
    network: Network, wiring: FilterSetup, record: Recording, free: BankRun, period: float
) -> DiscrepancyConfig | None:
    """`free` is the network's free run over the record. None if its own band is wide enough."""
    sensors = [sensor for sensor in network.sensors if sensor.tag not in wiring.without]
    count = record.references.shape[1]
    errors = np.hstack([free.predicted - record.readings, free.mean[:, :count] - record.references])
    stated = np.hstack([free.predicted_sd, free.sd[:, :count]])
    lacking: dict[str, float] = {}
    ratios, memories = [], []
    names = [*(sensor.of for sensor in sensors), *wiring.wanted[:count]]
    for name, own, sd in zip(names, errors.T, stated.T, strict=True):
        known = np.isfinite(own + sd)
        if known.sum() < settings.TUNED.fewest_scored * settings.TUNED.discrepancy_parts:
            continue
        usual, needed = float(np.median(sd[known])) ** 2, _needed_variance(own[known])
        lacking[name] = max(lacking.get(name, 0.0), needed - usual)
        ratios.append(max(needed / usual - 1, 0.0) if usual else 0.0)
        memories.append(memory(own[known]) * len(own) / known.sum())
    if not any(ratios):
        return None
    # Nothing tells how far a hidden variable strays. Its band lacks the same share as the others'.
    hidden = np.median(free.sd, axis=0) ** 2 * np.mean(ratios)
    lacking = dict(zip(wiring.wanted, hidden.tolist(), strict=True)) | lacking
    # The memory of such a process is twice its time constant, and its variance grows twice as fast.
    time = period * max(float(np.median(memories)) / 4, 1.0)
    sds = {name: rounded(math.sqrt(own), 2) for name, own in lacking.items() if 0 < own < math.inf}
    return DiscrepancyConfig(time=rounded(time, 2), sd=sds)


def _needed_variance(errors: Floats) -> float:
    tuned = settings.TUNED
    worst = max(float(np.mean(part**2)) for part in np.array_split(errors, tuned.discrepancy_parts))
    independent = len(errors) / memory(errors)
    return worst * min(1 + tuned.discrepancy_spent / independent, tuned.discrepancy_most_margin)
