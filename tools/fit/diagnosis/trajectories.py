"""Learns the mean trajectory of healthy batches in each phase, and their spread about it.

Knots are as close as helps to predict visits that were held out. So a fast cycle gets one for each
step, and a product grade that has no course in time gets one in all.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis.trajectories import Trajectories
from tools.fit.diagnosis.settings import FitSettings
from tools.fit.diagnosis.spread import FOLDS
from tools.fit.diagnosis.visits import MOST_ROUNDS, Visits

_MOST_NUMBERS = 60_000  # of all the knots' means, which keeps the file within its limit
_MOST_KNOTS, _FEWEST_VISITS = 400, 3
_STILL_GOING = 0.25  # of the visits, at the age of the last knot


def learn_trajectories(
    readings: Floats,
    visits: Visits,
    tags: tuple[str, str],
    closing: Floats,
    least_sd: Floats,
    settings: FitSettings,
) -> Trajectories:
    """`tags` are the names of the batch's and the phase's, of which one may be empty."""
    values, usual = _values(visits), np.nanmean(readings, axis=0)
    phases = phases_of(values, visits)[0]
    most = int(np.clip(_MOST_NUMBERS // (len(values) * readings.shape[1]), 1, _MOST_KNOTS))
    strides, means, sds, weights = [], [], [], []
    for place in range(len(values)):
        rows = phases == place
        rows &= visits.begins_whole if (rows & visits.begins_whole).any() else True
        phase = _Phase(readings[rows] - usual, visits.only(rows), least_sd)
        stride = phase.best_stride(most)
        strides.append(stride)
        means.append(phase.knots(stride) + usual)
        sds.append(phase.spread(stride, settings))
        weights += [rows.sum() / len(sds[-1])] * len(sds[-1])
    spread = np.vstack(sds)
    sd = np.exp(np.average(np.log(spread), axis=0, weights=weights))
    return Trajectories(
        *tags,
        values=values,
        first=np.cumsum([0, *map(len, means)]),
        strides=np.array(strides),
        means=np.vstack(means),
        scales=spread / sd,
        sd=sd,
        closing=closing,
        opening=int(np.bincount(phases[np.diff(visits.batch, prepend=-1) > 0]).argmax()),
    )


def _values(visits: Visits) -> Floats:
    """Each of the phase tag's, again for each later round that enough batches had."""
    values = []
    for value in np.unique(visits.value).tolist():
        rows = (visits.value == value) & visits.begins_whole
        rounds = visits.round[rows][np.unique(visits.number[rows], return_index=True)[1]]
        enough = np.bincount(rounds, minlength=MOST_ROUNDS)[:MOST_ROUNDS] >= _FEWEST_VISITS
        values += [value] * max(int(np.cumprod(enough).sum()), 1)
    return np.array(values)


def phases_of(values: Floats, visits: Visits) -> tuple[Integers, Mask]:
    """Each row's place in the `values` of `Trajectories`, and whether it has one."""
    first, after = (np.searchsorted(values, visits.value, side) for side in ("left", "right"))
    return np.minimum(first + visits.round, after - 1).clip(0), after > first


class _Phase:
    """The rows of one phase. The readings are about zero, and may have holes."""

    def __init__(self, readings: Floats, visits: Visits, least_sd: Floats) -> None:
        self._readings, self._age, self._least_sd = readings, visits.age, least_sd
        _, first, visit = np.unique(visits.number, return_index=True, return_inverse=True)
        self._count, self._fold = len(first), visit % FOLDS
        lengths = np.sort(visits.length[first])
        going = max(int(_STILL_GOING * self._count), min(_FEWEST_VISITS, self._count))
        self._span = int(lengths[-going])

    def best_stride(self, most_knots: int) -> int:
        strides = [-(-self._span // most_knots)]
        while strides[-1] < self._span:
            strides.append(min(2 * strides[-1], self._span))
        if self._count < _FEWEST_VISITS:
            return self._span
        costs = [
            np.log(_mean(self._held_out(stride) ** 2) + self._least_sd**2).sum()
            for stride in strides
        ]
        return strides[int(np.argmin(costs))]

    def knots(self, stride: int, seen: Mask | slice = slice(None)) -> Floats:
        timed = np.zeros(len(self._age), dtype=bool)
        timed[seen] = self._age[seen] < self._span
        return self._binned(self._readings[timed], self._age[timed], stride)

    def spread(self, stride: int, settings: FitSettings) -> Floats:
        """About the trajectory of other visits. A steep stretch may come a knot early or late."""
        left = self._held_out(stride) if self._count >= _FEWEST_VISITS else self._left(stride)
        variances = self._binned(left**2, self._age, stride)
        variances = (variances + maximum_filter1d(variances, 3, axis=0)) / 2
        knots = self.knots(stride)
        slopes = np.abs(np.diff(knots, axis=0, prepend=knots[:1], append=knots[-1:])) / stride
        variances += (settings.timing_sd * np.maximum(slopes[1:], slopes[:-1])) ** 2
        return np.asarray(np.sqrt(np.maximum(variances, self._least_sd**2)))

    def _held_out(self, stride: int) -> Floats:
        left = np.empty_like(self._readings)
        for fold in np.unique(self._fold):
            unseen = self._fold == fold
            left[unseen] = self._left(stride, ~unseen, unseen)
        return left

    def _left(
        self, stride: int, seen: Mask | slice = slice(None), rows: Mask | slice = slice(None)
    ) -> Floats:
        knots = self.knots(stride, seen)
        place = np.clip((self._age[rows] - (stride - 1) / 2) / stride, 0, len(knots) - 1)
        knot = place.astype(np.int64)
        slopes = np.diff(knots, axis=0, append=knots[-1:])
        return np.asarray(
            self._readings[rows] - knots[knot] - (place - knot)[:, None] * slopes[knot]
        )

    def _binned(self, values: Floats, ages: Integers, stride: int) -> Floats:
        """The mean for each knot. One that has no value of a tag is put between its neighbours."""
        count = -(-self._span // stride)
        bins, means = np.minimum(ages // stride, count - 1), np.zeros((count, values.shape[1]))
        for i, column in enumerate(values.T):
            known = ~np.isnan(column)
            counts = np.bincount(bins, known, count)
            sums = np.bincount(bins, np.where(known, column, 0.0), count)
            if len(filled := np.flatnonzero(counts)):
                means[:, i] = np.interp(np.arange(count), filled, sums[filled] / counts[filled])
        return means


def _mean(values: Floats) -> Floats:
    """Of each column's values; 0 if it has none."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.maximum(counts, 1))
