"""The plainest detectors, as rivals of the diagnosis. Each has a 99.9% limit from five blocked
folds, and raises its alarm at the third row in a row that is past it.
"""

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.spatial import KDTree


def _precision(seen):
    return np.linalg.inv(np.atleast_2d(np.cov(seen.T)) + 1e-4 * np.eye(seen.shape[1]))


def static(seen, rows):
    """Each signal regressed on the others of its row."""
    precision = _precision(seen)
    return (((rows - seen.mean(axis=0)) @ precision) ** 2 / precision.diagonal()).sum(axis=1)


def hotelling(seen, rows):
    away = rows - seen.mean(axis=0)
    return (away @ _precision(seen) * away).sum(axis=1)


def nearest(seen, rows):
    return KDTree(seen[:: 1 + len(seen) // 3000]).query(rows)[0]


def alarms(distance, case):
    """For each run of the case. A missing value is taken at its mean."""
    mean, sd = np.nanmean(case.healthy.values, axis=0), np.nanstd(case.healthy.values, axis=0)

    def standard(log):
        return np.nan_to_num((log.values - mean)[:, sd > 1e-9] / sd[sd > 1e-9])

    seen = standard(case.healthy)
    folds = np.arange(len(seen)) * 5 // len(seen)
    unseen = [distance(seen[folds != fold], seen[folds == fold]) for fold in range(5)]
    limit = np.quantile(np.concatenate(unseen), 0.999)
    beyond = [distance(seen, standard(log)) > limit for log, _ in case.runs]
    return [minimum_filter1d(each, 3, origin=1, mode="constant") for each in beyond]
