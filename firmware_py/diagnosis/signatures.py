"""The paper's method as printed: normed signatures, two Manhattan indicators, the 0.68 rule."""

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.diagnosis.knowledge import Knowledge

LEAST_INDICATOR, MOST_AT_ONCE = 0.68, 3
_SPANS_PER_DOUBLING = 4


def span_of(age: Integers | int) -> Integers:
    """Steps since a phase began, from 1, in spans that lengthen as a model's error grows slower."""
    return np.asarray(_SPANS_PER_DOUBLING * np.log2(age), dtype=np.int64)


def thresholds_at(knowledge: Knowledge, phase: Integers | int, age: Integers | int) -> Floats:
    """Epsilon(t) of eq. 3. A file of version 1 has one for each phase."""
    if (schedule := knowledge.schedule) is None:
        return np.asarray(knowledge.thresholds[phase])
    return np.asarray(schedule[phase, np.minimum(span_of(age), schedule.shape[1] - 1)])


def signature(residuals: Floats, expected: Floats, thresholds: Floats) -> Floats:
    """Eqs. 2 and 3, on the last axis. Where 0 was expected, the residual stands in for it."""
    size = np.abs(residuals)
    scale = np.where(expected != 0, np.abs(expected), np.where(size > 0, size, 1.0))
    excess = np.fmax(size - thresholds, 0.0) / np.nan_to_num(scale, nan=1.0)
    total = excess.sum(axis=-1, keepdims=True)
    normed: Floats = excess / np.where(total > 0, total, 1.0)
    return normed


def indicators(seen: Floats, incidence: Floats) -> tuple[Floats, Floats]:
    """One less eq. 4, with its absolute value, and one less eq. 5. A row of `incidence` a fault."""
    relative = 1 - np.abs(seen - incidence).mean(axis=1)
    own = np.maximum(np.count_nonzero(incidence, axis=1), 1)
    gaps = np.abs(seen * np.count_nonzero(seen) - incidence * own[:, None])
    return relative, 1 - (gaps * incidence).sum(axis=1) / own


def suspects(seen: Floats, incidence: Floats) -> Floats:
    """The mean indicator of the likeliest three faults that pass on both; 0 for the others."""
    both = np.array(indicators(seen, incidence))
    passing = (both.min(axis=0) >= LEAST_INDICATOR) & incidence.any(axis=1)
    scores: Floats = both.mean(axis=0) * passing
    scores[np.argsort(-scores)[MOST_AT_ONCE:]] = 0.0
    return scores
