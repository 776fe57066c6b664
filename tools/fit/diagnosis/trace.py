"""A run of a plant as the diagnoser sees it, in whole arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_py import Report, Signals, Status
from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.baseline import Baseline
from firmware_py.diagnosis.knowledge import (
    CHANGES,
    HORIZONS,
    POINTS,
    SETTLING_STEPS,
    from_nearest,
    measured,
)
from firmware_py.diagnosis.symptoms import Symptoms
from tools.fit.diagnosis.spread import complete, running_means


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
        own, paper = (each(believed, report.predicted[:count], report.estimate) for each in pickers)
        rows.append((own[0], paper, report.estimate.mode or 0))
    residuals, pairs, phases = map(np.array, zip(*rows, strict=True))
    return Trace(residuals, pairs, phases)


def change_means(trace: Trace, centre: Floats, precisions: Floats) -> Floats:
    """The running means of its changes (H, steps, N), and 0 at the steps that are not taken in."""
    looked, departures = trace.looked, trace.symptoms - centre[trace.phases]
    for phase in np.unique(trace.phases):
        at = looked & (trace.phases == phase)
        departures[at] = complete(departures[at], precisions[phase])
    means = np.zeros((len(HORIZONS), *departures.shape))
    visits = np.cumsum(trace.starts)[looked]
    means[:, looked] = running_means(departures[looked], np.diff(visits, prepend=0) > 0)
    return means


def scored(knowledge: Knowledge, trace: Trace) -> tuple[Floats, Floats]:
    """Each step's features (steps, D) and its score, were no tag ever stood in for."""
    normals = [Baseline.fitted(knowledge, phase) for phase in range(len(knowledge.centre))]
    precisions = np.array([normal.precision[CHANGES] for normal in normals])
    kinds = [change_means(trace, knowledge.centre, precisions)]
    if (levels := knowledge.levels) and trace.relations is not None:
        away = from_nearest(trace.relations, levels.points, levels.nearness)
        for residuals, precision in zip(
            (trace.relations, away), normals[0].precision[1:], strict=True
        ):
            kinds.append(running_means(complete(residuals, precision), trace.starts))
    scores = np.zeros(len(trace.phases))
    for phase in np.unique(trace.phases):
        normal, at = normals[phase], trace.phases == phase
        for kind, means in enumerate(kinds):
            means[:, at], lengths = measured(means[:, at], normal.whitening[kind])
            scores[at] = np.maximum(scores[at], (lengths.T / normal.limits[kind]).max(axis=1))
    return np.hstack([each for features in kinds[:POINTS] for each in features]), scores
