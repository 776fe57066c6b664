"""Plain detectors, as rivals of the diagnosis. Each has a way to give residuals of the signals.

Its statistic is the largest standardised residual of any signal, averaged over 25 rows. The limit
is that statistic's 99.9th percentile over five blocked folds of the healthy rows.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tools.fit.stops import while_running

AVERAGED, REMEMBERED = 25, 1000  # rows


def level(seen, rows):
    """Each signal less its healthy mean."""
    return rows - seen.mean(axis=0)


def static(seen, rows):
    """Each signal regressed on the others of its row."""
    precision = np.linalg.inv(np.atleast_2d(np.cov(seen.T)) + 1e-4 * np.eye(seen.shape[1]))
    return level(seen, rows) @ precision / precision.diagonal()


def kernel(seen, rows):
    """Auto-associative kernel regression (AAKR), whose bandwidth suits the last fifth of `seen`."""
    cut = 4 * len(seen) // 5
    tried = seen[cut :: 1 + len(seen) // REMEMBERED]
    errors = {h: np.mean(_less_neighbours(seen[:cut], tried, h) ** 2) for h in (0.1, 0.3, 1, 3)}
    return _less_neighbours(seen, rows, min(errors, key=errors.get))


def _less_neighbours(seen, rows, bandwidth):
    memory, left = seen[:: 1 + len(seen) // REMEMBERED], []
    for block in np.array_split(rows, 1 + len(rows) // 2000):
        exponents = (block @ memory.T - (memory**2).sum(axis=1) / 2) / bandwidth**2
        weights = np.exp(np.maximum(exponents - exponents.max(axis=1, keepdims=True), -50))
        left.append(block - weights @ memory / weights.sum(axis=1, keepdims=True))
    return np.vstack(left)


def less_the_mean_batch(case):
    """The case with each row less the healthy mean at its phase and its place in that phase."""
    keys = [tag for tag in (case.options["batch"], case.options.get("phase")) if tag]

    def by_moment(log):
        frame = pd.DataFrame(log.values, columns=log.tags)
        visit = frame[keys].diff().ne(0).any(axis=1).cumsum()
        moment = [*(frame[tag] for tag in keys[1:]), frame.groupby(visit).cumcount()]
        return frame.set_axis(pd.MultiIndex.from_arrays(moment))

    healthy = by_moment(case.healthy)
    means = healthy.groupby(level=list(range(len(keys)))).mean()
    means.index = pd.MultiIndex.from_frame(means.index.to_frame())

    def centred(log):
        frame = by_moment(log)
        return replace(log, values=frame.to_numpy() - means.reindex(frame.index).to_numpy())

    runs = [(centred(log), labels) for log, labels in case.runs]
    return replace(case, healthy=centred(case.healthy), runs=runs)


def _averaged(residuals):
    return lfilter(np.ones(AVERAGED) / AVERAGED, 1, residuals, axis=0)


def alarms(rival, case):
    """For each row of each run. It has the diagnosis's inputs and stops, and a missing value is
    taken at its mean.
    """
    options = case.options

    def running(log):
        return while_running(log, options["running"]) if "running" in options else log

    healthy = running(case.healthy)
    mean, sd = np.nanmean(healthy.values, axis=0), np.nanstd(healthy.values, axis=0)
    used = (sd > 1e-9) & ~np.isin(healthy.tags, [options.get("batch"), options.get("phase")])
    watched = ~np.isin(healthy.tags, options.get("inputs", []))[used]

    def standard(log):
        return np.nan_to_num((log.values - mean)[:, used] / sd[used])

    seen = standard(healthy)
    folds = np.arange(len(seen)) * 5 // len(seen)
    unseen = _averaged(np.vstack([rival(seen[folds != k], seen[folds == k]) for k in range(5)]))
    scale = unseen.std(axis=0) + 1e-12
    limit = np.quantile(np.abs(unseen / scale)[:, watched].max(axis=1), 0.999)
    logs, found = [running(log) for log, _ in case.runs], []
    residuals = rival(seen, np.vstack([standard(log) for log in logs]))
    parts = np.split(residuals, np.cumsum([len(log.time) for log in logs])[:-1])
    for (log, _), own, part in zip(case.runs, logs, parts, strict=True):
        found.append(np.zeros(len(log.time), dtype=bool))
        beyond = np.abs(_averaged(part) / scale)[:, watched].max(axis=1) > limit
        found[-1][np.searchsorted(log.time, own.time)] = beyond
    return found
