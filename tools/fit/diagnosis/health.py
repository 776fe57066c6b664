"""Learns what healthy changes look like from traces, with limits that hold on new rows."""

from collections.abc import Callable, Sequence

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.knowledge import HORIZONS
from tools.fit.diagnosis.limits import of_a_model
from tools.fit.diagnosis.spread import FOLDS, folds_of, precision_of, whitening_of
from tools.fit.diagnosis.thresholds import learn_thresholds
from tools.fit.diagnosis.trace import Trace, change_means

_FEWEST_IN_PHASE = 100
# The offset that a drifting signal's changes may keep up over each horizon, in their variance.
_DRIFT = np.array([0.0, 0.05, 2.0])


def unseen_lengths(means: Floats, floor: Floats, allowance: Floats | float = 0.0) -> Floats:
    """(H, rows): the squared length of each row's features, by a whitening that did not see it."""
    folds, lengths = folds_of(means.shape[1]), []
    for fold in range(FOLDS):
        whitening, _ = whitening_of(means[:, folds != fold], floor, allowance)
        lengths.append(((means[:, folds == fold] @ whitening) ** 2).sum(axis=2))
    return np.hstack(lengths)


def learn_health(
    traces: Sequence[Trace],
    symptoms: tuple[str, ...],
    variables: tuple[str, ...],
    phases: tuple[str, ...] = (),
    *,
    drifting: Mask | None = None,
    floor: Floats | None = None,
    limits_of: Callable[[Floats, int], Floats] = of_a_model,
) -> Knowledge:
    """A phase that is seldom seen borrows the rows of all. `floor` is the least sd of a symptom."""
    at = np.concatenate([trace.phases for trace in traces])
    residuals = np.concatenate([trace.symptoms for trace in traces])
    looked = np.concatenate([trace.looked for trace in traces])
    own = [looked & (at == phase) for phase in range(max(len(phases), 1))]
    own = [rows if rows.sum() >= _FEWEST_IN_PHASE else looked for rows in own]
    centre = np.nan_to_num([np.nanmean(residuals[rows], axis=0) for rows in own])
    floor = 1e-9 * np.abs(centre).max(axis=0) + 1e-100 if floor is None else floor
    allowance = np.zeros((len(HORIZONS), 1, 1))
    if drifting is not None:
        allowance = _DRIFT[:, None, None] * np.diag(drifting * floor**2)
    precisions = np.array(
        [precision_of(residuals[rows] - c, floor) for rows, c in zip(own, centre, strict=True)]
    )
    means = np.hstack([change_means(trace, centre, precisions) for trace in traces])
    whitening, sd = zip(*(whitening_of(means[:, r], floor, allowance) for r in own), strict=True)
    unseen = [unseen_lengths(means[:, rows], floor, allowance) for rows in own]
    offsets, thresholds, schedule = learn_thresholds(traces, own)
    none = np.zeros(0)
    return Knowledge(
        symptoms=symptoms,
        phases=phases,
        centre=centre,
        sd=np.array(sd),
        whitening=np.array(whitening),
        limits=np.array([limits_of(each, len(symptoms)) for each in unseen]),
        variables=variables,
        offsets=offsets,
        thresholds=thresholds,
        schedule=schedule,
        version=2,
        rows=len(at),
        faults=(),
        owners=none.astype(np.int64),
        means=none,
        axes=none,
        spreads=none,
        rest=none,
        sizes=none,
        misfit_limits=none,
        confusable=none.astype(np.int64),
        incidence=none,
    )
