"""Gaussian process regression over a bounded window of the most recent results.

The kernel is a sum: a Matérn 3/2 over some of the features, a linear one, and over time a random
walk and the transients. Its hyperparameters are the fit's and stay as they are. The mean is an
unknown constant, as in ordinary kriging, so the dual coefficients sum to zero.

From the newest sample onwards, all but the Matérn part is linear in the regressors that the
filter banks use. It is handed over as one more row of coefficients, and a step computes only the
Matérn part.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.soft.features import SquaredDistances
from firmware_py.soft.lesson import TRANSIENTS, Lesson, fading

MOST_WINDOW = 512
_NOTES = _VALUE, _BLUR, _TIME, _WALK, _BATCH = range(5)  # the columns of `Process.notes`
_LONGEST_WAIT = 1e4  # intervals; after so long nothing is remembered, and more would cost precision
# Times are multiples of this, in intervals, so that moving them all keeps their differences exact.
_TICK = 2.0**-20


def matern(distances: Floats) -> Floats:
    """The Matérn 3/2 kernel, of distances in units of the length scale over the root of 3."""
    kernel: Floats = (1 + distances) * np.exp(-distances)
    return kernel


@dataclass(frozen=True)
class Process:
    """One candidate, as it starts. Only the ratios of variances matter."""

    name: str
    logarithmic: bool
    metric: Floats  # (features, axes): to where the distances are those that `matern` takes
    basis: Floats  # (features, weights): to where each linear weight has a variance of 1
    curvature: float  # the variance of the Matérn part
    noise: float
    drift: float  # the variance that the random walk gains in an interval
    transients: Floats
    # The window, of which the first `count` rows are filled, oldest first
    count: int
    points: Floats  # (window, axes)
    regressors: Floats  # (window, weights)
    # (window, 5): the value; its added variance; its time, and its place in the random walk's
    # variance, both of which are 0 at the newest sample; and its batch.
    notes: Floats

    def check(self, features: int) -> None:
        """Raises ValueError."""
        window, axes, weights = len(self.notes), self.metric.shape[-1], self.basis.shape[-1]
        arrays = self.metric, self.basis, self.transients, self.points, self.regressors, self.notes
        shapes = [(features, axes), (features, weights), (TRANSIENTS,), (window, axes)]
        if [array.shape for array in arrays] != [*shapes, (window, weights), (window, len(_NOTES))]:
            raise ValueError("its Gaussian process has arrays that do not fit each other")
        if not 0 <= self.count <= window <= MOST_WINDOW:
            raise ValueError(f"its Gaussian process must have a window of at most {MOST_WINDOW}")
        variances = self.curvature, self.drift, self.transients.min(), self.notes[:, _BLUR].min()
        if not (self.noise > 0 and min(variances) >= 0):
            raise ValueError("its variances must be above 0")


def empty_window(size: int, axes: int, weights: int) -> tuple[int, Floats, Floats, Floats]:
    """The last four fields of a `Process` that has seen no result."""
    return 0, np.zeros((size, axes)), np.zeros((size, weights)), np.zeros((size, len(_NOTES)))


class WindowedProcess:
    """Call `coefficients` after learning and before `curve`, as it solves for both."""

    _KEPT = Kept(count="_count", points="_points", regressors="_regressors", notes="_notes")

    def __init__(self, process: Process) -> None:
        self._process, self._count = process, process.count
        self._points, self._regressors = process.points.copy(), process.regressors.copy()
        self._notes = process.notes.copy()
        self._scatter = process.noise + float(process.transients.sum()) + process.drift
        self.duals = np.zeros(0)  # the dual coefficients, times the variance of the Matérn part
        self._squares = SquaredDistances(self._points[:0])
        # The kernel between the first `_known` results of the window, less the random walk
        self._gram, self._known = np.zeros((0, 0)), 0

    @property
    def process(self) -> Process:
        """As it now stands."""
        points, regressors, notes = self._points.copy(), self._regressors.copy(), self._notes.copy()
        return replace(
            self._process, count=self._count, points=points, regressors=regressors, notes=notes
        )

    def learn(self, base: float, features: Floats, lesson: Lesson) -> None:
        process, notes = self._process, self._notes
        newer = round(min(max(lesson.ahead, -_LONGEST_WAIT), _LONGEST_WAIT) / _TICK) * _TICK
        ahead, behind = max(newer, 0.0), max(-newer, 0.0)
        notes[:, _TIME] -= ahead
        jump = 0.0 if lesson.batch else lesson.jump  # a batch's jump must not outlast it
        notes[:, _WALK] -= ahead * process.drift + jump * self._scatter
        if self._count == len(notes):
            for array in (self._points, self._regressors, notes):
                array[:-1] = array[1:]
            if self._known:
                self._gram[:-1, :-1], self._known = self._gram[1:, 1:], self._known - 1
        self._count = min(self._count + 1, len(notes))
        last = self._count - 1
        self._points[last] = features @ process.metric
        self._regressors[last] = features @ process.basis
        value = lesson.logarithm if process.logarithmic else lesson.value
        blur = (lesson.blur + lesson.blindness) * self._scatter
        notes[last] = value, blur, -behind, -behind * process.drift, lesson.batch

    def coefficients(self) -> Floats:
        """One row: on the base, the features, a 1 and each transient's fade."""
        process, count = self._process, self._count
        points, regressors = self._points[:count], self._regressors[:count]
        value, blur, time, walk, batch = self._notes[:count].T
        self._squares = SquaredDistances(points)
        if not count:
            self.duals = np.zeros(0)
            return np.zeros((1, len(process.basis) + 2 + TRANSIENTS))
        self._extend_gram()
        system, half, diagonal = np.ones((count + 1, count + 1)), walk / 2, np.arange(count)
        system[:count, :count] = self._gram[:count, :count] - np.abs(half[:, None] - half)
        system[diagonal, diagonal] += process.noise + blur
        system[count, count] = 0.0
        solved = np.linalg.solve(system, np.append(value, 0.0))
        duals, level = solved[:count], solved[count]
        self.duals = process.curvature * duals
        of_this_batch = duals * (batch == batch.max())
        on_fades = process.transients * (fading(-time, bool(batch[0])) @ of_this_batch)
        on_features = process.basis @ (duals @ regressors)
        return np.concatenate([[0.0], on_features, [level + 0.5 * duals @ walk], on_fades])[None]

    def _extend_gram(self) -> None:
        """A result adds one row. Each entry is worked out alone, so a restart gives the same."""
        process, size = self._process, len(self._notes)
        if not self._known:
            self._gram = np.zeros((size, size))
        for new in range(self._known, self._count):
            points, regressors = self._points[: new + 1], self._regressors[: new + 1]
            time, batch = self._notes[: new + 1, _TIME], self._notes[: new + 1, _BATCH]
            distances = np.sqrt(((points - points[new]) ** 2).sum(axis=1))
            left = fading(np.abs(time - time[new]), bool(batch[new])) * (batch == batch[new])
            self._gram[new, : new + 1] = self._gram[: new + 1, new] = (
                process.curvature * matern(distances)
                + (regressors * regressors[new]).sum(axis=1)
                + sum(process.transients[:, None] * left)
            )
        self._known = self._count

    def curve(self, features: Floats) -> float:
        """The Matérn part of the estimate."""
        features.dot(self._process.metric, self._squares.point)
        distances = np.sqrt(np.abs(self._squares()))
        decays = np.exp(-distances)
        return float(self.duals.dot(decays)) + float(self.duals.dot(decays * distances))

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._known = 0
