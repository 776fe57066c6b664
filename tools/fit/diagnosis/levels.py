"""Learns where a healthy plant's readings lie: their relations, and its operating points.

Levels hold only as far as the log shows them to. A signal that wanders away from what the others
imply is given room to wander further, and so is any direction in which they all wander together.
The work is done in each signal's own sd.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis.knowledge import Levels, from_nearest, measured, with_leeway
from firmware_py.diagnosis.rounding import grains, is_multiple, is_telling
from tools.fit.diagnosis import limits
from tools.fit.diagnosis.rows import Rows
from tools.fit.diagnosis.spread import (
    FOLDS,
    block_means,
    complete,
    folds_of,
    precision_of,
    running_means,
    whitening_of,
)
from tools.fit.moments import finest_step

_INPUT_RIDGE = 0.01
_LEAST_SD = 0.02  # no relation is trusted to hold more closely than this
_BLOCKS = 20
# Room rises with a high power of the wander: slowly up to these, and then steeply.
_OWN_WANDER = 0.15  # of a signal's variance
# Blocks, the share of a direction's variance that lies between them, and the power. Fifths show a
# trend. Twentieths show a load too slow for the log to have covered, though its fifths agree.
_SHARED_WANDER = ((FOLDS, 0.22, 6), (_BLOCKS, 0.56, 12))
_MOST_OWN_ROOM, _MOST_SHARED_ROOM = 16.0, 1000.0
_MOST_SLOW = 0.5  # for one signal, so that a few that only wander do not speak for the plant
_MOST_POINTS, _ROWS_A_POINT, _ROWS_SAMPLED = 32, 40, 2000
_TOGETHER, _PARTED_SD = 0.02, 0.5  # the variance of a sum of inputs in their sd, and its leeway
_MOMENTARY = 0.005  # of the rows, as when two switches are thrown a step apart
_SOME, _MOST = 0.02, 0.7  # of a signal's values
_NEARLY = (
    0.05  # of a grain, as a coarse sensor's values are off once a historian has resampled them
)


@dataclass(frozen=True)
class Standard:
    """The rows of a log in sd from their means, with what they lack completed."""

    readings: Floats
    drive: Floats  # the inputs, and a 1
    starts: Mask
    folds: Integers
    noise: Floats  # the covariance that rounding, or `_LEAST_SD`, always leaves
    mean: Floats
    sd: Floats
    input_mean: Floats
    input_sd: Floats

    @classmethod
    def of(cls, rows: Rows) -> "Standard":
        mean, sd = np.nanmean(rows.readings, axis=0), np.nanstd(rows.readings, axis=0)
        input_mean = rows.inputs.mean(axis=0)
        input_sd = np.where(np.ptp(rows.inputs, axis=0) > 0, rows.inputs.std(axis=0), np.inf)
        both = np.hstack([(rows.readings - mean) / sd, (rows.inputs - input_mean) / input_sd])
        both = complete(both, precision_of(both, np.full(both.shape[1], _LEAST_SD)))
        grain = np.array([finest_step(column) for column in rows.readings.T]) / sd
        return cls(
            readings=both[:, : len(sd)],
            drive=np.hstack([both[:, len(sd) :], np.ones((len(both), 1))]),
            starts=rows.after_gap,
            folds=folds_of(len(both)),
            noise=np.diag(np.clip(grain / np.sqrt(12), _LEAST_SD, 1.0) ** 2),
            mean=mean,
            sd=sd,
            input_mean=input_mean,
            input_sd=input_sd,
        )

    def weights(self, seen: Mask) -> Floats:
        drive = self.drive[seen]
        ridge = np.diag([*[_INPUT_RIDGE * len(drive)] * len(self.input_sd), 0.0])
        return np.asarray(np.linalg.solve(drive.T @ drive + ridge, drive.T @ self.readings[seen]))

    def relations(self, seen: Mask) -> Floats:
        """Of every row, by a fit to the rows that are `seen`."""
        return self.readings - self.drive @ self.weights(seen)

    def unexplained(self) -> Floats:
        """Each reading less what the rest of its row implies, by a fit that did not see it."""
        left = np.empty_like(self.readings)
        for fold in range(FOLDS):
            relations = self.relations(seen := self.folds != fold)
            precision = np.linalg.inv(relations[seen].T @ relations[seen] / seen.sum() + self.noise)
            left[~seen] = relations[~seen] @ precision / precision.diagonal()
        return left


@dataclass(frozen=True)
class LearnedLevels:
    levels: Levels
    restlessness: float  # from 0, if one fifth of the log is like any other, up to 1
    wandering: Mask  # the signals whose level says next to nothing


def learn_levels(rows: Rows, lasting: Floats) -> LearnedLevels:
    own = Standard.of(rows)
    everything = np.ones(len(own.folds), dtype=bool)
    relations, unexplained = own.relations(everything), own.unexplained()
    room = _own_room(unexplained)
    allowance = own.noise + np.diag(room) + _shared_room(relations)
    # A load that wanders is no worry if the relations hold, nor a loose relation at one load.
    roaming = _slow_share(relations)
    restlessness = float(np.sqrt(roaming * _slow_share(unexplained)))
    nearness, count = 1 / (1 + room), len(room)

    def points_of(seen: Mask) -> Floats:
        return _operating_points(own.relations(seen)[seen], nearness)

    def away(seen: Mask) -> Floats:
        return from_nearest(own.relations(seen), points_of(seen), nearness)

    whitening, bounds = [], []
    for residuals, margins, unrest in (
        (own.relations, limits.OF_RELATIONS, restlessness),
        (away, limits.OF_POINTS, roaming),
    ):
        root, unseen = _whitened(own, residuals, allowance)
        whitening.append(root / own.sd[:, None])
        bounds.append(margins.limits(unseen, count, unrest))
    weights = own.weights(everything) * own.sd
    slopes = weights[:-1] / own.input_sd[:, None]
    views, familiar = _familiar(rows.inputs, own.input_sd)
    rest = np.array([_commonest(column) for column in rows.readings.T])
    levels = Levels(
        weights=np.vstack([slopes, weights[-1] + own.mean - own.input_mean @ slopes]),
        points=points_of(everything) * own.sd,
        nearness=nearness / own.sd**2,
        whitening=np.array(whitening),
        limits=np.array(bounds),
        spread=own.sd,
        lasting=lasting,
        grain=np.array(list(map(_grain, rows.readings.T, rest, grains(own.sd)))),
        rest=rest,
        patience=np.array([_patience(column) for column in rows.readings.T]),
        views=views,
        familiar=familiar,
    )
    return LearnedLevels(levels, restlessness, room > 1)


def _familiar(inputs: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Inputs are unfamiliar if one leaves its range, or if some that went together part."""
    low, high = np.quantile(inputs, (_MOMENTARY, 1 - _MOMENTARY), axis=0).reshape(2, -1)
    extremes, reach = np.array([inputs.min(axis=0), inputs.max(axis=0)]), (high - low) / 2
    ranges = with_leeway(np.clip(extremes, low - reach, high + reach))
    standard = (inputs - inputs.mean(axis=0)) / sd
    variances, ways = np.linalg.eigh(standard.T @ standard / len(inputs) + np.diag(np.isinf(sd)))
    sums = ways[:, variances < _TOGETHER].T / sd
    usual = np.quantile(inputs @ sums.T, (_MOMENTARY, 1 - _MOMENTARY), axis=0)
    parted = usual.reshape(2, -1) + np.array([[-_PARTED_SD], [_PARTED_SD]])
    return np.vstack([np.eye(len(sd)), sums]), np.hstack([ranges, parted])


def _slow_share(values: Floats) -> float:
    """Of the mean square, the part that lies between fifths of the log."""
    whole = np.maximum((values**2).mean(axis=0), _LEAST_SD**2)
    shares = (block_means(values, FOLDS) ** 2).mean(axis=0) / whole
    return float(np.minimum(shares, _MOST_SLOW).mean())


def _own_room(unexplained: Floats) -> Floats:
    """For each signal, the variance by which it may stray from the others."""
    by_chance = np.diff(unexplained, axis=0).var(axis=0) / 2 * _BLOCKS / len(unexplained)
    wander = np.maximum((block_means(unexplained, _BLOCKS) ** 2).mean(axis=0) - by_chance, 0.0)
    return np.asarray(np.minimum(wander + (wander / _OWN_WANDER) ** 4, _MOST_OWN_ROOM))


def _shared_room(relations: Floats) -> Floats:
    """The covariance by which the operating point may go on along the ways that it went."""
    room = np.zeros((relations.shape[1],) * 2)
    for blocks, usual_share, power in _SHARED_WANDER:
        means = block_means(relations, blocks)
        slow, ways = np.linalg.eigh(means.T @ means / blocks)
        share = slow / ((relations @ ways).var(axis=0) + 1e-9)
        room += ways * slow * np.minimum((share / usual_share) ** power, _MOST_SHARED_ROOM) @ ways.T
    return room


def _operating_points(relations: Floats, nearness: Floats) -> Floats:
    count = int(np.clip(len(relations) // _ROWS_A_POINT, 1, _MOST_POINTS))
    sample = relations[:: 1 + len(relations) // _ROWS_SAMPLED] * np.sqrt(nearness)
    first = sample[np.linspace(0, len(sample) - 1, count).astype(int)]
    with warnings.catch_warnings(action="ignore"):  # a point with no rows is only left out
        points, labels = kmeans2(sample, first, iter=5, minit="matrix")
    return np.asarray(points[np.unique(labels)] / np.sqrt(nearness))


def _whitened(
    own: Standard, residuals: Callable[[Mask], Floats], allowance: Floats
) -> tuple[Floats, Floats]:
    """The whitening of one kind of residual, and each row's length by a fit that did not see it."""

    def fitted(seen: Mask) -> tuple[Floats, Floats]:
        means = running_means(residuals(seen), own.starts)
        return means, whitening_of(means[:, seen], np.full(len(own.sd), 1e-6), allowance)[0]

    unseen = []
    for fold in range(FOLDS):
        means, whitening = fitted(own.folds != fold)
        unseen.append(measured(means[:, own.folds == fold], whitening)[1])
    return fitted(own.folds >= 0)[1], np.hstack(unseen)


def _commonest(column: Floats) -> float:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return float(values[counts.argmax()])


def _grain(column: Floats, rest: float, ladder: Floats) -> float:
    """The coarsest round number of which its values are multiples more often than by chance."""
    if not len(values := column[is_telling(column, rest)]):
        return float(np.nanmax(ladder))
    shares = is_multiple(values[:, None], ladder).mean(axis=0)
    by_chance = finest_step(column) / ladder
    nearly = is_multiple(values[:, None], ladder, _NEARLY).mean(axis=0) > _MOST
    return float(ladder[nearly | (shares > np.clip(2 * by_chance, _SOME, _MOST))].max(initial=0.0))


def _patience(column: Floats) -> int:
    """A tag that is logged now and then is not dead until well past its longest usual wait."""
    waits = np.diff(np.flatnonzero(~np.isnan(column)))
    return int(2 * np.quantile(waits, 0.99))
