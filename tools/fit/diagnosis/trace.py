"""A run of a plant as the diagnoser sees it, in whole arrays."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_py import Report, Signals, Status
from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.baseline import Baseline
from firmware_py.diagnosis.coverage import Discount
from firmware_py.diagnosis.knowledge import (
    CHANGES,
    HORIZONS,
    POINTS,
    RELATIONS,
    SETTLING_STEPS,
    from_nearest,
    measured,
)
from firmware_py.diagnosis.symptoms import Symptoms
from tools.fit.diagnosis.spread import chunks, complete, running_means

_Chunk = tuple[Integers, Floats]  # some steps, and their running means (H, steps, N)


def ages_of(starts: Mask) -> Integers:
    """Each row's count, from 1, since the first row or the last of `starts`."""
    rows = np.arange(len(starts))
    return np.asarray(rows - np.maximum.accumulate(rows * starts) + 1)


@dataclass(frozen=True)
class Trace:
    """A row a step. `variables` is (steps, 2, M): residuals and what was expected."""

    symptoms: Floats
    variables: Floats
    phases: Integers
    size: float = 1.0  # of its fault
    after_gap: Mask | None = None
    relations: Floats | None = None  # for a diagnosis with levels
    discount: Discount | None = None  # with factors for each step, if any inputs were rare

    @property
    def starts(self) -> Mask:
        """The steps at which the diagnoser starts afresh."""
        starts: Mask = np.diff(self.phases, prepend=-1) != 0
        return starts if self.after_gap is None else starts | self.after_gap

    @property
    def looked(self) -> Mask:
        """The steps whose changes the diagnoser takes in."""
        settled = ages_of(self.starts) > SETTLING_STEPS
        return np.asarray(settled & np.isfinite(self.symptoms).any(axis=1))

    def discounted(self, residuals: Floats, steps: Integers) -> Floats:
        if not self.discount:
            return residuals
        return replace(self.discount, factors=self.discount.factors[steps])(residuals)

    def only(self, kept: Mask) -> "Trace":
        """What is left out becomes a gap."""
        after_gap = (self.starts | ~np.roll(kept, 1))[kept]
        own = self.symptoms[kept], self.variables[kept], self.phases[kept]
        return Trace(*own, self.size, after_gap)


def trace_of(
    reports: Iterable[Report], signals: Signals, symptoms: Sequence[str], variables: Sequence[str]
) -> Trace:
    pickers, rows = [Symptoms(names, signals) for names in (symptoms, variables)], []
    count = len(signals.readings)
    for report in reports:
        believed = np.where(report.status == Status.OK, report.readings, np.nan)[:count]
        own, paper = (pick(believed, report.predicted[:count], report.estimate) for pick in pickers)
        rows.append((own[0], paper, report.estimate.mode or 0))
    residuals, pairs, phases = map(np.array, zip(*rows, strict=True))
    return Trace(residuals, pairs, phases)


def joined(arrays: Sequence[Floats], axis: int = 0) -> Floats:
    """One alone is not copied."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=axis)


def _change_chunks(trace: Trace, centre: Floats, precisions: Floats) -> Iterator[_Chunk]:
    looked = np.flatnonzero(trace.looked)
    departures, phases = trace.symptoms[looked], trace.phases[looked]
    for phase in np.unique(phases):
        at = slice(None) if len(centre) == 1 else phases == phase
        departures[at] -= centre[phase]
        departures[at] = complete(departures[at], precisions[phase])
    starts = np.diff(np.cumsum(trace.starts)[looked], prepend=0) > 0
    for rows, means in running_means(trace.discounted(departures, looked), starts):
        yield looked[rows], means


def change_means(trace: Trace, centre: Floats, precisions: Floats) -> Floats:
    """The running means of its changes (H, steps, N), and 0 at the steps that are not taken in."""
    means = np.zeros((len(HORIZONS), *trace.symptoms.shape))
    for steps, own in _change_chunks(trace, centre, precisions):
        means[:, steps] = own
    return means


def _kinds(
    knowledge: Knowledge, trace: Trace, fitted: list[Baseline]
) -> Iterator[Iterator[_Chunk]]:
    """The running means of each kind of residual."""
    precisions = np.array([baseline.precision[CHANGES] for baseline in fitted])
    yield _change_chunks(trace, knowledge.centre, precisions)
    if (levels := knowledge.levels) and (residuals := trace.relations) is not None:
        steps = np.arange(len(residuals))
        for kind in (RELATIONS, POINTS):
            if kind == POINTS:
                residuals = away_from(residuals, levels.points, levels.nearness)
            whole = trace.discounted(complete(residuals, fitted[0].precision[kind]), steps)
            yield ((steps[rows], means) for rows, means in running_means(whole, trace.starts))


def away_from(relations: Floats, points: Floats, nearness: Floats) -> Floats:
    """As `from_nearest`, for any number of rows."""
    away = np.empty_like(relations)
    for rows in chunks(len(away)):
        away[rows] = from_nearest(relations[rows], points, nearness)
    return away


def scores_of(knowledge: Knowledge, trace: Trace, features: Floats | None = None) -> Floats:
    """Each step's score, were no tag ever stood in for and no batch judged as a whole.

    The features are written to any array (steps, kinds, H, N) that is given.
    """
    fitted = [Baseline.fitted(knowledge, phase) for phase in range(len(knowledge.centre))]
    scores = np.zeros(len(trace.phases))
    for kind, own in enumerate(_kinds(knowledge, trace, fitted)):
        for steps, means in own:
            for phase in np.unique(trace.phases[steps]):
                baseline, at = fitted[phase], trace.phases[steps] == phase
                found, lengths = measured(means[:, at], baseline.whitening[kind])
                worst = (lengths.T / baseline.limits[kind]).max(axis=1)
                scores[steps[at]] = np.maximum(scores[steps[at]], worst)
                if features is not None and kind < POINTS:
                    features[steps[at], kind] = found.swapaxes(0, 1)
    return scores


def scored(knowledge: Knowledge, trace: Trace) -> tuple[Floats, Floats]:
    """Each step's features (steps, D), and its score."""
    steps, size = trace.symptoms.shape
    features = np.zeros((steps, knowledge.width))
    return features, scores_of(knowledge, trace, features.reshape(steps, -1, len(HORIZONS), size))
