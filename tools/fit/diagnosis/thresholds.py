"""The thresholds of the paper's method, from an ensemble of healthy runs (its section 6.3).

A simulation that no reading corrects strays further from the plant the longer it has run. So a
threshold is some sd of the ensemble's residuals at that age of that phase, and no less than any
that lasted: when boiling starts early, the vapour's residual is far from Gaussian.
"""

from collections.abc import Sequence

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.signatures import span_of
from tools.fit.diagnosis.spread import lasting
from tools.fit.diagnosis.trace import Trace, ages_of, joined

THRESHOLD_SD = 4.0
_MARGIN = 1.1  # on the largest lasting residual
_FEWEST_VISITS = 5  # to a span of ages, for it to have a threshold of its own


def learn_thresholds(
    traces: Sequence[Trace], phase_rows: Sequence[Mask]
) -> tuple[Floats, Floats, Floats]:
    """The `offsets`, `thresholds` and `schedule` of a `Knowledge`."""
    gaps, expected = joined([trace.variables for trace in traces]).swapaxes(0, 1)
    offsets = np.where((np.abs(expected) > 0).any(axis=0), 0.0, np.nanmean(gaps, axis=0))
    sizes = np.abs(gaps - offsets)
    sizes[np.isnan(sizes)] = 0.0
    kept_up = lasting(sizes.T).T
    np.maximum(_MARGIN * kept_up, 1e-100, out=kept_up)
    thresholds = np.array([kept_up[rows].max(axis=0) for rows in phase_rows])
    starts = np.concatenate([trace.starts for trace in traces])
    spans, visits = span_of(ages_of(starts)), np.cumsum(starts)
    schedule = np.repeat(thresholds[:, None], spans.max() + 2, axis=1)
    for phase, rows in enumerate(phase_rows):
        for span in np.unique(spans[rows]):
            near = rows & (np.abs(spans - span) <= 1)
            if len(np.unique(visits[near])) >= _FEWEST_VISITS:
                sd = np.sqrt(np.mean(sizes[near] ** 2, axis=0))
                schedule[phase, span] = np.maximum(THRESHOLD_SD * sd, kept_up[near].max(axis=0))
    return offsets, thresholds, schedule
