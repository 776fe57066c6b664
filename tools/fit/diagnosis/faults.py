"""Learns how each fault shows: its patterns, its row of the incidence matrix, its twins."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.naming import Patterns, excess
from firmware_py.diagnosis.signatures import signature, thresholds_at
from tools.fit.diagnosis.trace import Trace, ages_of, scored

_FEWEST_IN_PATTERN, _MOST_PATTERNS, _MOST_AXES = 10, 6, 16
_SIZE_SPREAD, _SHAPE_SPREAD = 0.15, 0.05  # shares of a pattern's length that it may always vary by
_MISFIT_MARGIN, _LEAST_MISFIT = 1.5, 0.7
_CONFUSED = 0.1  # of each other's rows; less than this the votes of a dozen steps outweigh
_PLENTY, _YOUNG_STEPS = 1000, 30


def _pattern(features: Floats, sizes: Floats, axes_kept: int) -> tuple[Floats | float, ...]:
    """The rows are brought to one length, so that the spread is of shape alone."""
    count = features.shape[1]
    lengths = np.sqrt(excess((features**2).sum(axis=1), count))
    scaled = features * (np.median(lengths) / lengths)[:, None]
    mean, size = scaled.mean(axis=0), float(np.median(lengths) * np.median(sizes / lengths))
    deviations = scaled - mean
    covariance = deviations.T @ deviations / len(scaled) + _SIZE_SPREAD**2 * np.outer(mean, mean)
    values, vectors = np.linalg.eigh(covariance)
    own = np.maximum(values[::-1] - 1, 0.0)
    blur = _SHAPE_SPREAD**2 * (mean @ mean + own.sum()) / count
    rest = blur + own[axes_kept:].sum() / max(count - axes_kept, 1)
    return mean, vectors[:, ::-1].T[:axes_kept], np.maximum(own[:axes_kept], rest), rest, size


def _clusters(features: Floats) -> list[Mask]:
    """By direction: a fault looks one way as it begins, and other ways later."""
    count = min(_MOST_PATTERNS, max(1, len(features) // (5 * features.shape[1])))
    directions = features / np.linalg.norm(features, axis=1, keepdims=True)
    with warnings.catch_warnings(action="ignore"):  # an empty cluster is only left out
        labels = kmeans2(directions, count, minit="++", seed=0)[1]
    return [at for n in range(count) if (at := labels == n).sum() >= _FEWEST_IN_PATTERN]


def _ages(abnormal: Mask, phases: Integers) -> Integers:
    """For each step, the abnormal steps so far in this visit to its phase."""
    visits = np.split(abnormal, np.flatnonzero(np.diff(phases)) + 1)
    return np.concatenate([np.cumsum(visit) for visit in visits])


def learn_faults(health: Knowledge, runs: Mapping[str, Sequence[Trace]]) -> Knowledge:
    """Only abnormal rows count, so a run may start healthy. A fault with none gets no pattern."""
    phases, faults = len(health.centre), tuple(runs)
    axes_kept = min(_MOST_AXES, health.width)
    owners, patterns, members, incidence = [], [], [], []
    for fault, traces in enumerate(runs.values()):
        found = [scored(health, trace) for trace in traces]
        features, scores = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        at = np.concatenate([trace.phases for trace in traces])
        sizes = np.concatenate([np.full(len(trace.phases), trace.size) for trace in traces])
        taught = scores > 1
        if taught.sum() > _PLENTY:  # a fault is named as it begins, which few of its rows show
            ages = np.concatenate(
                [_ages(a[1] > 1, b.phases) for a, b in zip(found, traces, strict=True)]
            )
            taught &= ages % (1 + ages // _YOUNG_STEPS) == 0
        for phase in range(phases):
            rows = (at == phase) & taught
            for cluster in _clusters(features[rows]) if rows.sum() >= _FEWEST_IN_PATTERN else ():
                owners.append((phase, fault))
                members.append(features[rows][cluster])
                pattern = _pattern(members[-1], sizes[rows][cluster], axes_kept)
                patterns.append((*pattern, _misfit_limit(health, members[-1], axes_kept)))
        gaps, expected = np.concatenate([trace.variables for trace in traces]).swapaxes(0, 1)
        thresholds = thresholds_at(health, at, np.concatenate([ages_of(t.starts) for t in traces]))
        seen = signature(gaps - health.offsets, expected + health.offsets, thresholds)
        incidence.append(np.round(seen.sum(axis=0) / max(seen.sum(), 1e-300), 3))
    knowledge = _with_patterns(health, faults, owners, patterns)
    confusable = _confusable(knowledge, members)
    return dataclasses.replace(knowledge, confusable=confusable, incidence=np.array(incidence))


def _misfit_limit(health: Knowledge, features: Floats, axes_kept: int) -> float:
    """By how well each third of a pattern's rows is fitted by the pattern of the others."""
    thirds, misfits = np.arange(len(features)) * 3 // len(features), []
    for third in range(3):
        seen, unseen = features[thirds != third], features[thirds == third]
        pattern = _pattern(seen, np.ones(len(seen)), axes_kept)
        patterns = Patterns(_with_patterns(health, ("",), [(0, 0)], [(*pattern, 1.0)]), 0)
        misfits += [patterns.fits(row)[1][0] for row in unseen[:: 1 + len(unseen) // 50]]
    return _MISFIT_MARGIN * max(float(np.quantile(misfits, 0.9)), _LEAST_MISFIT)


def _with_patterns(
    health: Knowledge,
    faults: tuple[str, ...],
    owners: list[tuple[int, int]],
    patterns: list[tuple[Floats | float, ...]],
) -> Knowledge:
    names = ("means", "axes", "spreads", "rest", "sizes", "misfit_limits")
    arrays: dict[str, Any] = {n: np.array([a[i] for a in patterns]) for i, n in enumerate(names)}
    places = np.array(owners, dtype=np.int64).reshape(-1, 2)
    return dataclasses.replace(health, faults=faults, owners=places, **arrays)


def _confusable(knowledge: Knowledge, members: list[Floats]) -> Integers:
    """Two faults are, if each takes a good share of the other's own rows."""
    count = len(knowledge.faults)
    shares = np.zeros((len(knowledge.centre), count, count))
    for phase, table in enumerate(shares):
        patterns = Patterns(knowledge, phase)
        for k in np.flatnonzero(knowledge.owners[:, 0] == phase):
            sample = members[k][:: 1 + len(members[k]) // 50]
            chances = np.mean([patterns.explain(row).chances for row in sample], axis=0)
            table[knowledge.owners[k, 1]] += len(members[k]) * chances
    shares /= np.maximum(shares.sum(axis=2, keepdims=True), 1e-300)
    mutual = np.minimum(shares, shares.swapaxes(1, 2)) * (1 - np.eye(count))
    return np.asarray(mutual > _CONFUSED, dtype=np.int64)


def confusable_pairs(knowledge: Knowledge) -> list[str]:
    return [
        f"{knowledge.faults[a]} and {knowledge.faults[b]}"
        + (f" while {knowledge.phases[phase]}" if knowledge.phases else "")
        for phase, a, b in np.argwhere(
            knowledge.confusable.reshape(knowledge.shapes()["confusable"])
        )
        if a < b
    ]
