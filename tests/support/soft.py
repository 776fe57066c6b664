"""A kiln for soft sensors, whose truth is known, and a way to fit and run one with no files."""

import functools
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from edge_agent.common.tidy_log import Log, LogWriter
from tools.evaluate.replay import replay
from tools.fit import soft

PERIOD, LAB_SD = 60.0, 0.1
INPUTS = ["fuel", "feed", "flame", "draught"]


def wander(rng, rows, keep=0.95):
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=rows + 200))[200:]


def lagged(series, dead, lag):
    keep = np.exp(-1 / lag)
    return np.append(np.zeros(dead), lfilter([1 - keep], [1, -keep], series))[: len(series)]


def kiln(seed, rows, fuel_gain=2.0):
    """The inputs and the truth. The flame follows the fuel, and the draught does nothing."""
    rng = np.random.default_rng(seed)
    fuel, feed, draught = (wander(rng, rows) for _ in range(3))
    flame = fuel + 0.15 * rng.normal(size=rows)
    truth = (
        50 + fuel_gain * lagged(fuel, 12, 4) - lagged(feed, 0, 15) + 0.1 * wander(rng, rows, 0.99)
    )
    return np.transpose([20 + fuel, 300 + 10 * feed, 1400 + 50 * flame, -3 + draught / 10]), truth


def log_of(inputs, truth, every=10, late=4, lab_sd=LAB_SD, names=INPUTS, period=PERIOD):
    """With `lab` in the row at which it comes, and `drawn`."""
    time, drawn = np.arange(len(truth)) * period, np.arange(0, len(truth) - late, every)
    lab = np.full((len(truth), 2), np.nan)
    noise = lab_sd * np.random.default_rng(0).normal(size=len(drawn))
    lab[drawn + late] = np.transpose([truth[drawn] + noise, time[drawn]])
    return Log("kiln", time, (*names, "lab", "drawn"), np.hstack([inputs, lab]), dated=False)


def edited(log, tags, rows, change):
    values = log.values.copy()
    for tag in tags:
        values[rows, log.tags.index(tag)] = change(log.column(tag)[rows])
    return replace(log, values=values)


def write(log, path):
    with path.open("w", newline="") as file:
        writer = LogWriter(file, log.tags, dated=log.dated)
        for time, row in zip(log.time, log.values, strict=True):
            writer.write(time, row.tolist())
    return path


def fit(log, **options):
    inputs = [tag for tag in log.tags[:-2] if tag != options.get("batch")]
    options = {"inputs": inputs, "reference": "lab", "sampled_at": "drawn"} | options
    return soft.fit(log, soft.SoftOptions(name="kiln", **options))


@functools.cache
def kiln_fit():
    return fit(log_of(*kiln(0, 1500)))


def run(fitted, log, **keys):
    """The trace of the fitted asset over a log, by the gateway's engine."""
    return replay(fitted.model.with_keys(**keys).site(), log).assets["kiln"]


def rms(errors):
    return float(np.sqrt(np.nanmean(errors**2)))


def alarms(trace):
    return [(event.source, event.reason) for event in trace.events if event.kind == "alarm"]


def lab_outcomes(trace):
    return [event.reason for event in trace.events if event.kind == "lab_result"]
