"""Learns what health looks like from traces of residuals, with limits that hold on new rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.signal import lfilter

from firmware_py import Report, Signals, Status
from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.diagnoser import DEBOUNCE_STEPS
from firmware_py.diagnosis.knowledge import HORIZONS, SETTLING_STEPS, completed
from firmware_py.diagnosis.symptoms import Symptoms
from tools.fit.diagnosis.regression import FOLDS

_ALLOWANCE, _DRIFT_ALLOWANCE = 0.05, 2.0  # offsets that health may have, in a residual's variance
# On the limit. Any one symptom may wander more than the log shows, which tells most among few.
_MARGIN, _WANDER, _FEW, _LONG_LOG = 1.2, 14.0, 8, 5000
_FEWEST_IN_PHASE, _THRESHOLD_MARGIN = 100, 1.1


@dataclass(frozen=True)
class Trace:
    """One run, a row a step. `variables` is (steps, 2, M): residuals and what was expected."""

    symptoms: Floats
    variables: Floats
    phases: Integers
    size: float = 1.0  # of its fault


def trace_of(
    reports: Iterable[Report], signals: Signals, symptoms: Sequence[str], variables: Sequence[str]
) -> Trace:
    pickers, rows = [Symptoms(names, signals) for names in (symptoms, variables)], []
    count = len(signals.readings)
    for report in reports:
        believed = np.where(report.status == Status.OK, report.readings, np.nan)[:count]
        own, paper = (each(believed, report.predicted[:count], report.estimate) for each in pickers)
        rows.append((own[0], paper, report.estimate.mode or 0))
    residuals, pairs, phases = map(np.array, zip(*rows, strict=True))
    return Trace(residuals, pairs, phases)


def _looked(trace: Trace) -> Mask:
    """The steps that the diagnoser takes in."""
    steps = np.arange(len(trace.phases))
    began = np.maximum.accumulate(steps * (np.diff(trace.phases, prepend=0) != 0))
    return np.asarray((steps - began >= SETTLING_STEPS) & np.isfinite(trace.symptoms).any(axis=1))


def _complete(residuals: Floats, precision: Floats) -> Floats:
    gaps, which = np.unique(~np.isfinite(residuals), axis=0, return_inverse=True)
    whole = residuals.copy()
    for n in np.flatnonzero(gaps.any(axis=1)):
        whole[which == n] = completed(residuals[which == n], gaps[n], precision)
    return whole


def _precision(residuals: Floats, floor: Floats) -> Floats:
    whole = np.nan_to_num(residuals)
    for _ in range(1 if np.isfinite(residuals).all() else 6):
        root = _whitening(whole[:, None], np.zeros(len(floor), dtype=bool), floor)[0][0]
        precision: Floats = root @ root.T
        whole = _complete(residuals, precision)
    return precision


def running_means(trace: Trace, centre: Floats, precisions: Floats) -> Floats:
    """As the diagnoser keeps them: (steps, H, N), and 0 at the steps that it does not take in."""
    means, looked = np.zeros((len(trace.phases), len(HORIZONS), centre.shape[1])), _looked(trace)
    for visit in np.split(np.arange(len(means)), np.flatnonzero(np.diff(trace.phases)) + 1):
        phase = trace.phases[visit[0]]
        if len(steps := visit[looked[visit]]):
            residuals = _complete(trace.symptoms[steps] - centre[phase], precisions[phase])
            for h, pace in enumerate(1 / HORIZONS):
                means[steps, h] = lfilter([pace], [1, pace - 1], residuals, axis=0)
    return means


def _whitening(means: Floats, drifting: Mask, floor: Floats) -> tuple[Floats, Floats]:
    """Long horizons have few independent rows, and lean on what white residuals would give."""
    rows, _, count = means.shape
    moments = np.einsum("khi,khj->hij", means, means) / rows
    sd = np.maximum(np.sqrt(moments[0].diagonal()), floor)
    white = moments[0] / sd / sd[:, None]
    np.fill_diagonal(white, 1 + 1e-4)
    roots, spreads = [], []
    for horizon, moment in zip(HORIZONS, moments / sd / sd[:, None], strict=False):
        lean = count / (count + rows / horizon) if horizon > 1 else 1.0
        covariance = (1 - lean) * moment + lean * white / (2 * horizon - 1)
        covariance += (horizon > 1) * (_ALLOWANCE * white + np.diag(_DRIFT_ALLOWANCE * drifting))
        values, vectors = np.linalg.eigh(covariance)
        roots.append(vectors / np.sqrt(values) @ vectors.T / sd[:, None])
        spreads.append(sd * np.sqrt(covariance.diagonal()))
    return np.array(roots), np.array(spreads)


def _health(means: Floats, drifting: Mask, floor: Floats) -> tuple[Floats, Floats, Floats]:
    """The limits are set on rows that the whitening has not seen."""
    folds, lengths = np.arange(len(means)) * FOLDS // len(means), []
    for fold in range(FOLDS):
        whitening, _ = _whitening(means[folds != fold], drifting, floor)
        lengths.append((np.einsum("khi,hij->khj", means[folds == fold], whitening) ** 2).sum(2))
    unseen = np.concatenate(lengths)
    usual = np.quantile(unseen, 0.99, axis=0) * (1 + _WANDER / max(means.shape[2], _FEW))
    lasting = np.quantile(minimum_filter1d(unseen, DEBOUNCE_STEPS, axis=0), 0.9999, axis=0)
    limits = _MARGIN * np.maximum(usual, lasting * (len(means) > _LONG_LOG))
    return *_whitening(means, drifting, floor), np.maximum(limits, 1.0)


def learn_health(
    traces: Sequence[Trace],
    symptoms: tuple[str, ...],
    variables: tuple[str, ...],
    phases: tuple[str, ...] = (),
    drifting: Mask | None = None,
    floor: Floats | None = None,
) -> Knowledge:
    """A phase that is seldom seen borrows the rows of all. `floor` is the least sd of a symptom."""
    at = np.concatenate([trace.phases for trace in traces])
    residuals = np.concatenate([trace.symptoms for trace in traces])
    looked = np.concatenate([_looked(trace) for trace in traces])
    own = [looked & (at == phase) for phase in range(max(len(phases), 1))]
    own = [rows if rows.sum() >= _FEWEST_IN_PHASE else looked for rows in own]
    centre = np.nan_to_num([np.nanmean(residuals[rows], axis=0) for rows in own])
    drifting = np.zeros(len(symptoms), dtype=bool) if drifting is None else drifting
    floor = 1e-9 * np.abs(centre).max(axis=0) + 1e-100 if floor is None else floor
    precisions = np.array(
        [_precision(residuals[r] - c, floor) for r, c in zip(own, centre, strict=True)]
    )
    means = np.concatenate([running_means(trace, centre, precisions) for trace in traces])
    found = [_health(means[rows], drifting, floor) for rows in own]
    whitening, sd, limits = map(np.array, zip(*found, strict=True))
    gaps, expected = np.concatenate([trace.variables for trace in traces]).swapaxes(0, 1)
    offsets = np.where(np.nan_to_num(expected).any(axis=0), 0.0, np.nanmean(gaps, axis=0))
    sizes = minimum_filter1d(np.nan_to_num(np.abs(gaps - offsets)), DEBOUNCE_STEPS, axis=0)
    thresholds = [_THRESHOLD_MARGIN * sizes[rows].max(axis=0) for rows in own]
    none = np.zeros(0)
    return Knowledge(
        symptoms, phases, (), centre, sd, whitening, limits, none.astype(np.int64), none, none,
        none, none, none, none, none.astype(np.int64), variables, offsets,
        np.maximum(thresholds, 1e-100), none,
    )  # fmt: skip


def scored(knowledge: Knowledge, trace: Trace) -> tuple[Floats, Floats]:
    """Each step's features, flat, and its score, which is 0 where the diagnoser would not look."""
    roots = knowledge.whitening[:, 0]
    means = running_means(trace, knowledge.centre, roots @ roots.swapaxes(1, 2))
    scores = np.zeros(len(means))
    for phase in np.unique(trace.phases):
        at = trace.phases == phase
        means[at], scores[at] = knowledge.judge(phase, means[at])
    return means.reshape(len(means), -1), scores
