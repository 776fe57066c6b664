"""Learns what healthy changes look like from traces, with limits that hold on new rows."""

from collections.abc import Sequence

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.knowledge import HORIZONS
from tools.fit.diagnosis.limits import of_a_log, of_a_model
from tools.fit.diagnosis.settings import DEFAULTS, FitSettings, Margins
from tools.fit.diagnosis.spread import FOLDS, chunks, folds_of, precision_of, products, whitening_of
from tools.fit.diagnosis.thresholds import learn_thresholds
from tools.fit.diagnosis.trace import Trace, change_means, joined

_FEWEST_IN_PHASE = 100


def _whitened(
    means: Floats, rows: Mask, floor: Floats, allowance: Floats
) -> tuple[Floats, Floats, Floats]:
    """The whitening and the sd of these rows, and each one's squared length (H, rows) by a
    whitening that did not see it.
    """
    places = np.flatnonzero(rows)
    folds = [places[folds_of(len(places)) == fold] for fold in range(FOLDS)]
    sums = np.array([sum(products(means[:, own[c]]) for c in chunks(len(own))) for own in folds])
    lengths = []
    for own, own_sums in zip(folds, sums, strict=True):
        others = sums.sum(axis=0) - own_sums, len(places) - len(own)
        root = whitening_of(*others, floor, allowance)[0]
        lengths += [((means[:, own[c]] @ root) ** 2).sum(axis=2) for c in chunks(len(own))]
    return *whitening_of(sums.sum(axis=0), len(places), floor, allowance), np.hstack(lengths)


def learn_health(
    traces: Sequence[Trace],
    symptoms: tuple[str, ...],
    variables: tuple[str, ...],
    phases: tuple[str, ...] = (),
    *,
    drifting: Mask | None = None,
    floor: Floats | None = None,
    margins: Margins | None = None,
    settings: FitSettings = DEFAULTS,
) -> Knowledge:
    """A phase that is seldom seen borrows the rows of all. `floor` is the least sd of a symptom.

    `margins` are for a prediction that was fitted to the log, and not for a model of the plant.
    """
    at = np.concatenate([trace.phases for trace in traces])
    residuals = joined([trace.symptoms for trace in traces])
    looked = np.concatenate([trace.looked for trace in traces])
    own = [looked & (at == phase) for phase in range(max(len(phases), 1))]
    own = [rows if rows.sum() >= _FEWEST_IN_PHASE else looked for rows in own]
    centre = np.nan_to_num([np.nanmean(residuals[rows], axis=0) for rows in own])
    floor = 1e-9 * np.abs(centre).max(axis=0) + 1e-100 if floor is None else floor
    allowance = np.zeros((len(HORIZONS), 1, 1))
    if drifting is not None:
        allowance = np.multiply.outer(settings.drift_allowance, np.diag(drifting * floor**2))
    precisions = np.array(
        [precision_of(residuals[rows] - c, floor) for rows, c in zip(own, centre, strict=True)]
    )
    means = joined([change_means(trace, centre, precisions) for trace in traces], axis=1)
    whitening, sd, unseen = zip(*[_whitened(means, r, floor, allowance) for r in own], strict=True)
    del means
    limits = [
        of_a_log(lengths, len(symptoms), margins, settings)
        if margins
        else of_a_model(lengths, len(symptoms), settings)
        for lengths in unseen
    ]
    offsets, thresholds, schedule = learn_thresholds(traces, own)
    none = np.zeros(0)
    return Knowledge(
        symptoms=symptoms,
        phases=phases,
        centre=centre,
        sd=np.array(sd),
        whitening=np.array(whitening),
        limits=np.array(limits),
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
