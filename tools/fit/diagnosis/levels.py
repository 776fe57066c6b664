"""Learns where a healthy plant's readings lie: their relations, and its operating points.

Levels hold only as far as the log shows them to, so what wandered is given room to wander further.
The work is done in each signal's own sd.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis.knowledge import HORIZONS, Levels, measured
from firmware_py.diagnosis.rounding import grains, is_multiple, is_telling
from tools.fit.diagnosis import limits, wander
from tools.fit.diagnosis.coverage import learn_ranges
from tools.fit.diagnosis.rows import Rows
from tools.fit.diagnosis.settings import FitSettings
from tools.fit.diagnosis.spread import (
    FOLDS,
    complete,
    folds_of,
    precision_of,
    products,
    running_means,
    whitening_of,
)
from tools.fit.diagnosis.trace import away_from
from tools.fit.diagnosis.wander import Restlessness
from tools.fit.moments import finest_step

_FLOOR = 1e-6  # of a residual's sd
_ROWS_SAMPLED = 2000
_GRAIN_SAMPLED = 20_000  # values, which tell a share to well within the next
_SOME, _MOST = 0.02, 0.7  # of a signal's values
_NEARLY = 0.05  # of a grain, as a historian's resampling puts a coarse sensor's values off


@dataclass(frozen=True)
class Standard:
    """The rows of a log in sd from their means, with what they lack completed."""

    readings: Floats
    drive: Floats  # the inputs, and a 1
    starts: Mask
    folds: Integers
    noise: Floats  # the covariance that rounding, or the least sd, always leaves
    mean: Floats
    sd: Floats
    input_mean: Floats
    input_sd: Floats
    settings: FitSettings

    @classmethod
    def of(cls, rows: Rows, least_sd: Floats, settings: FitSettings) -> "Standard":
        mean, sd = np.nanmean(rows.readings, axis=0), np.nanstd(rows.readings, axis=0)
        sd = np.maximum(sd, least_sd)
        input_mean = rows.inputs.mean(axis=0)
        input_sd = np.where(np.ptp(rows.inputs, axis=0) > 0, rows.inputs.std(axis=0), np.inf)
        both = np.hstack([(rows.readings - mean) / sd, (rows.inputs - input_mean) / input_sd])
        both = complete(both, precision_of(both, np.full(both.shape[1], settings.least_sd)))
        return cls(
            readings=both[:, : len(sd)],
            drive=np.hstack([both[:, len(sd) :], np.ones((len(both), 1))]),
            starts=rows.after_gap,
            folds=folds_of(len(both)),
            noise=np.diag(np.clip(rows.rounding_sd / sd, settings.least_sd, 1.0) ** 2),
            mean=mean,
            sd=sd,
            input_mean=input_mean,
            input_sd=input_sd,
            settings=settings,
        )

    def weights(self, seen: Mask) -> Floats:
        drive = self.drive * seen[:, None]
        ridge = np.diag([*[self.settings.input_ridge * seen.sum()] * len(self.input_sd), 0.0])
        return np.asarray(np.linalg.solve(drive.T @ drive + ridge, drive.T @ self.readings))

    def relations(self, seen: Mask) -> Floats:
        """Of every row, by a fit to the rows that are `seen`."""
        usual = self.drive @ self.weights(seen)
        return np.asarray(np.subtract(self.readings, usual, out=usual))

    def unexplained(self) -> Floats:
        """Each reading less what the rest of its row implies, by a fit that did not see it."""
        left = np.empty_like(self.readings)
        for fold in range(FOLDS):
            relations = self.relations(seen := self.folds != fold)
            unseen = relations[~seen]
            covariance = (relations.T @ relations - unseen.T @ unseen) / seen.sum()
            precision = np.linalg.inv(covariance + self.noise)
            left[~seen] = unseen @ (precision / precision.diagonal())
        return left


@dataclass(frozen=True)
class LearnedLevels:
    levels: Levels
    restlessness: Restlessness
    wandering: Mask  # the signals whose level says next to nothing
    steady_biases: Floats  # the smallest that would show, were there no wander and no upsets


def learn_levels(
    raw: Rows, rows: Rows, names: tuple[str, ...], lasting: Floats, settings: FitSettings
) -> LearnedLevels:
    """`rows` are the `raw` ones less their profile, and `names` are those of their inputs."""
    own = Standard.of(rows, raw.least_sd, settings)
    everything = np.ones(len(own.folds), dtype=bool)
    relations, unexplained = own.relations(everything), own.unexplained()
    covariance = relations.T @ relations / len(relations)
    room = wander.own_room(unexplained, settings)
    allowance = own.noise + wander.shared_room(relations, covariance, settings)
    allowance += np.diag(wander.apportioned(room, covariance + own.noise))
    restless = Restlessness(relations, unexplained, covariance + own.noise, settings)
    nearness, count = 1 / (1 + room), len(room)
    points = _operating_points(relations, everything, nearness, settings)
    del relations, unexplained

    def away(seen: Mask) -> Floats:
        relations = own.relations(seen)
        return away_from(
            relations, _operating_points(relations, seen, nearness, settings), nearness
        )

    whitening, bounds, floor = [], [], np.full(count, _FLOOR)
    for residuals, margins, share in (
        (own.relations, settings.relations, restless.of_plant),
        (away, settings.points, restless.of_load),
    ):
        sums, unseen = _cross_validated(own, residuals, allowance)
        root = whitening_of(sums, len(everything), floor, allowance)[0]
        whitening.append(restless.widened(root, restless.factor(share, margins)) / own.sd[:, None])
        bounds.append(limits.of_a_log(unseen, count, margins, settings))
        if residuals is not away:
            gains = (whitening_of(sums, len(everything), floor, own.noise)[0] ** 2).sum(axis=-1)
    weights = own.weights(everything) * own.sd
    slopes = weights[:-1] / own.input_sd[:, None]
    constant = weights[-1] + own.mean - own.input_mean @ slopes
    ranges = learn_ranges(rows.inputs, rows.aside, settings)
    if rows.aside is not None:
        slopes, names = np.vstack([slopes, 0 * slopes]), names + names
    rest = np.array([_commonest(column) for column in raw.readings.T])
    levels = Levels(
        weights=np.vstack([slopes, constant]),
        points=points * own.sd,
        nearness=nearness / own.sd**2,
        whitening=np.array(whitening),
        limits=np.array(bounds),
        spread=own.sd,
        lasting=lasting,
        grain=np.array(list(map(_grain, raw.readings.T, rest, grains(own.sd)))),
        rest=rest,
        patience=np.array([_patience(column) for column in raw.readings.T]),
        inputs=names,
        **ranges._asdict(),
    )
    steady = own.sd * np.sqrt(limits.ideal_limit(count) / gains.max(axis=0))
    return LearnedLevels(levels, restless, room > 1, steady)


def _operating_points(
    relations: Floats, seen: Mask, nearness: Floats, settings: FitSettings
) -> Floats:
    rows = np.flatnonzero(seen)
    count = int(np.clip(len(rows) // settings.rows_a_point, 1, settings.most_points))
    sample = relations[rows[:: 1 + len(rows) // _ROWS_SAMPLED]] * np.sqrt(nearness)
    first = sample[np.linspace(0, len(sample) - 1, count).astype(int)]
    with warnings.catch_warnings(action="ignore"):  # a point with no rows is only left out
        points, labels = kmeans2(sample, first, iter=5, minit="matrix")
    return np.asarray(points[np.unique(labels)] / np.sqrt(nearness))


def _cross_validated(
    own: Standard, residuals: Callable[[Mask], Floats], allowance: Floats
) -> tuple[Floats, Floats]:
    """The `products` of one kind's running means, and each row's squared length (H, rows) by a
    fit that did not see it.
    """
    unseen, floor = [], np.full(len(own.sd), _FLOOR)
    for fold in (*range(FOLDS), None):
        seen, sums, held_out = own.folds != fold, np.zeros((len(HORIZONS), *allowance.shape)), []
        for rows, means in running_means(residuals(seen), own.starts):
            sums += products(means if seen[rows].all() else means[:, seen[rows]])
            held_out.append(means[:, ~seen[rows]])
        whitening = whitening_of(sums, int(seen.sum()), floor, allowance)[0]
        unseen += [measured(means, whitening)[1] for means in held_out]
    return sums, np.hstack(unseen)


def _commonest(column: Floats) -> float:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return float(values[counts.argmax()])


def _grain(column: Floats, rest: float, ladder: Floats) -> float:
    """The coarsest round number of which its values are multiples more often than by chance."""
    if not len(values := column[is_telling(column, rest)]):
        return float(np.nanmax(ladder))
    values = values[:: 1 + len(values) // _GRAIN_SAMPLED]
    shares = is_multiple(values[:, None], ladder).mean(axis=0)
    by_chance = finest_step(column) / ladder
    nearly = is_multiple(values[:, None], ladder, _NEARLY).mean(axis=0) > _MOST
    return float(ladder[nearly | (shares > np.clip(2 * by_chance, _SOME, _MOST))].max(initial=0.0))


def _patience(column: Floats) -> int:
    """A tag that is logged now and then is not dead until well past its longest usual wait."""
    waits = np.diff(np.flatnonzero(~np.isnan(column)))
    return int(2 * np.quantile(waits, 0.99))
