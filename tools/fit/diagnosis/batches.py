"""Limits for whole visits to a phase: on their mean departure, and on their length."""

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.diagnosis.knowledge import VisitLimits
from tools.fit.diagnosis.settings import FitSettings
from tools.fit.diagnosis.spread import FOLDS, folds_of
from tools.fit.diagnosis.visits import Visits

_MOST_NUMBERS = 100_000  # of all the phases' axes, which keeps the file within its limit


def learn_visit_limits(
    features: Floats,
    visits: Visits,
    phases: Integers,
    timed: bool,
    factor: float,
    settings: FitSettings,
) -> VisitLimits:
    """`features` are each row's relations, whitened for the longest horizon. Lengths are judged
    only if the visits are `timed` by a batch tag. `factor` widens the limits.
    """
    count, size = int(phases.max()) + 1, features.shape[1]
    rank = int(np.clip(_MOST_NUMBERS // (count * size), 1, size))
    axes, limits, lengths = np.zeros((count, rank, size)), np.zeros(count), np.zeros((count, 3))
    _, first, rows = np.unique(visits.number, return_index=True, return_counts=True)
    length = visits.length[first]
    whole = visits.ends_whole[first] & (rows >= settings.whole_visit * length)
    for phase in range(count):
        own = phases[first] == phase
        usual = lengths[phase, 1] = np.median(length[own]) if own.any() else 1.0
        if np.count_nonzero(own := own & whole) < settings.fewest_visits:
            continue
        runs = [features[i : i + n] for i, n in zip(first[own], rows[own], strict=True)]
        means = np.array([run.sum(axis=0) / max(len(run), usual) for run in runs])
        axes[phase] = _axes(means, rank, settings)
        tops = _unseen_tops(runs, means, usual, rank, settings)
        limit = max(settings.visit_margin * np.quantile(tops, 0.9), settings.least_visit_variance)
        limits[phase] = factor * (1 + settings.few_visits / len(runs)) * limit
        if timed:
            lengths[phase, ::2] = _length_bounds(length[own], usual, settings)
    return VisitLimits(axes, limits, lengths, settings.least_visit_variance)


def _axes(means: Floats, rank: int, settings: FitSettings) -> Floats:
    """Along these the features are shrunk to the least variance, which they have elsewhere."""
    variances, ways = np.linalg.eigh(means.T @ means / len(means))
    kept = (1 + variances[-rank:].clip(0) / settings.least_visit_variance) ** -0.5
    return np.asarray((ways[:, -rank:] * np.sqrt(1 - kept)).T)


def _unseen_tops(
    runs: list[Floats], means: Floats, usual: float, rank: int, settings: FitSettings
) -> list[float]:
    """The highest squared length in the course of each visit, by axes that did not see it."""
    folds, tops = folds_of(len(runs)), []
    for fold in range(FOLDS):
        axes = _axes(means[folds != fold], rank, settings)
        for i in np.flatnonzero(folds == fold):
            counts = np.maximum(np.arange(1, len(runs[i]) + 1), usual)
            so_far = runs[i].cumsum(axis=0) / counts[:, None]
            tops.append(float(((so_far - so_far @ axes.T @ axes) ** 2).sum(axis=1).max()))
    return tops


def _length_bounds(lengths: Integers, usual: float, settings: FitSettings) -> tuple[float, float]:
    """Never nearer than two steps, as the grid alone can add or take one."""
    sd = max(float(np.sqrt(np.mean(np.log(lengths / usual) ** 2))), settings.least_length_sd)
    ratio = np.exp(settings.length_sd * sd)
    shortest = min(usual / ratio, int(lengths.min()) - 2)
    return max(shortest, 0.5), max(usual * ratio, int(lengths.max()) + 2)
