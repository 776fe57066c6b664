"""Wide logs of like machines: simulated pumps, and engines from a public data set."""

import numpy as np
from scipy.signal import lfilter

from edge_agent.common.tidy_log import Log
from tests.support.system import public_data

SIGNALS, NOISE_SD = ("flow", "current", "temp"), 0.2
LAB_EVERY, LAB_DELAY = 20, 3  # rows


def _wander(rng, rows, keep):
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=rows + 500))[500:]


def pump_offsets(count):
    """Of flow, current, temp and quality: ten times the noise, and the same in every log."""
    return np.random.default_rng(99).normal(0, 2, (count, 4))


def pumps(count, rows, seed=0, start=0):
    """P1, P2 and so on, a row a minute. Each works at its own load, which its `speed` shows."""
    rng = np.random.default_rng(seed)
    columns = {"ambient": 15 + 4 * _wander(rng, rows, 0.97)}
    for k, offsets in enumerate(pump_offsets(count)):
        speed = 50 + 2 * (k % 3) + 4 * _wander(rng, rows, 0.9)
        true = (speed, 10 + 0.4 * speed, 20 + columns["ambient"] + 0.2 * speed)
        columns[f"P{k + 1}_speed"] = speed
        for tag, value, offset in zip(SIGNALS, true, offsets, strict=False):
            columns[f"P{k + 1}_{tag}"] = value + offset + rng.normal(0, NOISE_SD, rows)
        quality = 0.5 * speed - 0.3 * columns["ambient"] + offsets[3]
        drawn = np.arange(5, rows - LAB_DELAY, LAB_EVERY)
        columns[f"P{k + 1}_truth"], columns[f"P{k + 1}_lab"] = quality, np.full(rows, np.nan)
        columns[f"P{k + 1}_lab"][drawn + LAB_DELAY] = quality[drawn] + rng.normal(
            0, 0.1, len(drawn)
        )
    time = 1.7e9 + 60.0 * (start + np.arange(rows))
    return Log("pumps.csv", time, tuple(columns), np.column_stack(list(columns.values())), True)


ENGINE_TAGS = [f"s{n}" for n in (2, 3, 4, 7, 8, 9, 11, 12, 13, 14, 15, 17, 20, 21)]


def engines(count):
    """E01, E02 and so on, a row a cycle, each until it fails. Also their lengths of life."""
    table = np.loadtxt(public_data("engine_wear") / "PM_train.txt")
    runs = {f"E{n:02}": table[table[:, 0] == n] for n in range(1, count + 1)}
    longest, columns = max(map(len, runs.values())), {}
    for name, run in runs.items():
        for tag in ENGINE_TAGS:
            missing = (0, longest - len(run))
            columns[f"{name}_{tag}"] = np.pad(
                run[:, 4 + int(tag[1:])], missing, constant_values=np.nan
            )
    values = np.column_stack(list(columns.values()))
    log = Log("engines.csv", np.arange(1.0, longest + 1), tuple(columns), values, False)
    return log, {name: len(run) for name, run in runs.items()}
