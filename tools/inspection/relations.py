"""Which tags move together, and which of them relate to the lab's results."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Mask
from tools.data.grid import held
from tools.data.lab_results import Results

_MOST_ROWS, _MOST_TAGS = 20_000, 500  # that are looked at
_TOGETHER = 0.9  # correlation
_LEAST_ROWS = 30
_SAME_QUANTITY = 0.3  # of a sensor's sd, by which a second sensor of its quantity may differ
_LEAST_RESULTS = 5
_LAGS = 2 ** np.arange(9)  # rows
_BETTER = 0.03  # of correlation, that a lag must add to be worth naming


@dataclass(frozen=True)
class CorrelatedTags:
    tags: list[str]
    least: float  # the size of the weakest correlation of any with the first
    same: list[str]  # those that also read alike, as sensors of one quantity do


@dataclass(frozen=True)
class Relation:
    tag: str
    correlation: float  # Spearman's, with the results
    lag: float  # seconds before the sample was drawn, at which it is strongest
    clear: bool  # beyond what chance gives two series as smooth as these


def moving_together(log: Log, tags: Sequence[str], rows: Mask) -> list[CorrelatedTags]:
    """Each group gathers round the tag that has the most partners left."""
    chosen, tags = np.flatnonzero(rows), tags[:_MOST_TAGS]
    if len(tags) < 2 or len(chosen) < _LEAST_ROWS:
        return []
    chosen = chosen[:: len(chosen) // _MOST_ROWS + 1]
    values = np.column_stack([log.column(tag)[chosen] for tag in tags])
    correlation = _correlations(values)
    close, groups = np.abs(correlation) >= _TOGETHER, []
    while (partners := close.sum(axis=1)).max() > 1:
        first = int(partners.argmax())
        members = [first, *(int(i) for i in np.flatnonzero(close[first]) if i != first)]
        least = float(np.abs(correlation[first, members]).min())
        same = max((_reading_like(values, i, members) for i in members[:_LEAST_ROWS]), key=len)
        groups.append(CorrelatedTags([tags[i] for i in members], least, [tags[i] for i in same]))
        close[members, :] = close[:, members] = False
    return groups


def _correlations(values: Floats) -> Floats:
    """Pearson's, each over the rows in which both tags have a value."""
    known = (~np.isnan(values)).astype(float)
    centred = np.nan_to_num(values - np.nansum(values, axis=0) / known.sum(axis=0).clip(1))
    counts = known.T @ known
    with np.errstate(divide="ignore", invalid="ignore"):
        means = centred.T @ known / counts
        variances = (centred**2).T @ known / counts - means**2
        found = (centred.T @ centred / counts - means * means.T) / np.sqrt(variances * variances.T)
    varies = variances > 1e-18 * np.nanmax(values**2, axis=0, initial=0)[:, None]
    return np.where((counts >= _LEAST_ROWS) & varies & varies.T, found, 0.0).clip(-1, 1)


def _reading_like(values: Floats, first: int, members: list[int]) -> list[int]:
    """A copy is no second sensor."""
    own, alike = values[:, first], [first]
    for other in members:
        apart = np.abs(values[:, other] - own)
        apart = apart[~np.isnan(apart)]
        if len(apart) and np.median(apart) and apart.mean() < _SAME_QUANTITY * np.nanstd(own):
            alike.append(other)
    return sorted(alike) if len(alike) > 1 else []


def related_to_lab(log: Log, tags: Sequence[str], results: Results) -> list[Relation]:
    """The strongest first."""
    if len(results) < _LEAST_RESULTS:
        return []
    results = results[np.argsort(results.drawn)[:: 10 * len(results) // _MOST_ROWS + 1]]
    rows = np.searchsorted(log.time, results.drawn, side="right") - 1
    lags = [0, *_LAGS[len(log.time) / 50 >= _LAGS]]
    relations = []
    for tag in tags:
        column = held(log.column(tag)[:, None])[:, 0]
        found = [_spearman(column[np.maximum(rows - lag, 0)], results.value) for lag in lags]
        best = int(np.argmax([abs(correlation) for correlation, _ in found]))
        if not found[best][1] or abs(found[best][0]) < abs(found[0][0]) + _BETTER:
            best = 0
        correlation, clear = found[best]
        relations.append(Relation(tag, correlation, float(lags[best] * log.period), clear))
    return sorted(relations, key=lambda relation: (not relation.clear, -abs(relation.correlation)))


def _spearman(values: Floats, results: Floats) -> tuple[float, bool]:
    """And whether it is three standard errors from none, by Bartlett's effective sample size."""
    known = ~np.isnan(values)
    if known.sum() < _LEAST_RESULTS or not np.ptp(values[known]) or not np.ptp(results[known]):
        return 0.0, False
    one, other = _ranks(values[known]), _ranks(results[known])
    correlation = float(np.mean(one * other))
    memory = max(float(np.mean(one[1:] * one[:-1]) * np.mean(other[1:] * other[:-1])), 0.0)
    effective = max(len(one) * (1 - memory) / (1 + memory), _LEAST_RESULTS)
    return correlation, bool(np.arctanh(min(abs(correlation), 0.999)) ** 2 * (effective - 1) > 9)


def _ranks(values: Floats) -> Floats:
    """Standardised, with ties sharing their mean rank."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[place]
    standardised: Floats = (ranks - ranks.mean()) / ranks.std()
    return standardised
