"""Judges a batch, or one phase of it, as a whole: Hotelling's T^2 of its mean departure.

A small offset that lasts the whole visit hides in every row, and stands out in their mean. The
rest of a visit that is still going is taken as healthy (the zero filling of Nomikos and MacGregor
1995), so the score grows toward the finished visit's, and an alarm need not wait for the end.
An abnormal score then stands into the next visit, for as long as that is off in the same way.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.baseline import Baseline
from firmware_py.diagnosis.knowledge import RELATIONS, VisitLimits
from firmware_py.diagnosis.settings import DEFAULTS, Settings
from firmware_py.diagnosis.trajectories import UNKNOWN_PHASE, Moment, Timing


class Visit(NamedTuple):
    batch: float  # the values of those tags
    phase: float
    score: float
    stretch: float | None  # its length over the usual one, if that is what is abnormal
    deviations: Floats | None = None  # of its mean, if that is


class BatchJudge:
    _KEPT = Kept(
        batch="_batch",
        value="_value",
        phase="_phase",
        steps="_steps",
        count="_count",
        sums="_sums",
        intact="_intact",
        timed="_timed",
        whole="_whole",
        carried="_carried",
        way="_way",
        last_score="last_score",
    )

    def __init__(
        self, limits: VisitLimits, size: int, margin: float, settings: Settings = DEFAULTS
    ) -> None:
        self._limits, self._margin, self._settings = limits, margin, settings
        self._lengths = limits.lengths.tolist()
        self._batch = self._value = math.nan
        self._phase, self._steps, self._count = UNKNOWN_PHASE, 0, 0
        self._sums = np.zeros(size)  # of the visit's departures from the baseline in use
        self._intact = self._timed = False  # whether it can be judged; whether its start was seen
        self._whole = 0.0  # the score of its mean so far
        self._carried = 0.0  # the last visit's score, while that stands
        self._way = np.zeros(size)  # on which the last visit's mean departure projects to 1
        self.last_score = math.nan  # of the last visit that ended; NaN if it was not seen whole

    @property
    def score(self) -> float:
        return max(self._whole, self._length_score(ended=False), self._carried)

    @property
    def overdue(self) -> Visit | None:
        """The visit that is going on, if it has lasted too long."""
        return self._visit(ended=False) if self._length_score(ended=False) > 1 else None

    def advance(self, moment: Moment, steps: int, baseline: Baseline) -> Visit | None:
        """At every step. Gives the visit that has just ended, if it was seen whole."""
        ended = None
        if moment.new_visit:
            ended = self._finish(steps == 1, baseline)
            self._batch, self._value, self._phase = moment.batch, moment.value, moment.phase
            self._intact, self._timed = moment.phase != UNKNOWN_PHASE, True
            self._count, self._steps, self._whole, self._sums[:] = 0, 0, 0.0, 0.0
        self._steps += 1  # a pause does not count
        self._timed = self._timed and moment.timing == Timing.TIMED
        if moment.timing == Timing.MATCHED:
            self.give_up()
        return ended

    def observe(self, departures: Floats, baseline: Baseline) -> None:
        """Take in one step's relations."""
        if not self._intact:
            return
        self._count += 1
        self._sums += departures
        if limit := self._limits.limits.item(self._phase):
            features = self._mean().dot(baseline.whitening[RELATIONS, -1])
            features -= (
                self._limits.axes[self._phase].dot(features) @ self._limits.axes[self._phase]
            )
            self._whole = float(features.dot(features)) / limit / self._margin
        if self._carried:
            trust = self._settings.carried_steps
            if (self._way.dot(self._sums) + trust) / (self._count + trust) < 0.5:
                self._carried = 0.0

    def give_up(self) -> None:
        """The rows so far say nothing of this visit."""
        self._intact, self._whole, self._carried = False, 0.0, 0.0

    def deviations(self, baseline: Baseline) -> Floats | None:
        """Each tag's mean departure from what the others imply, in sd of a healthy visit's."""
        if self._whole <= 1:
            return None
        root = self._root(baseline)
        sizes: Floats = root @ (self._mean() @ root) / np.linalg.norm(root, axis=1)
        return sizes / math.sqrt(self._limits.least_variance)

    def _mean(self) -> Floats:
        mean: Floats = self._sums / max(self._count, self._lengths[self._phase][1])
        return mean

    def _root(self, baseline: Baseline) -> Floats:
        whitening, axes = baseline.whitening[RELATIONS, -1], self._limits.axes[self._phase]
        root: Floats = whitening - whitening @ axes.T @ axes
        return root

    def _length_score(self, ended: bool) -> float:
        shortest, usual, longest = self._lengths[self._phase]
        if not (self._intact and longest) or (self._steps <= usual and not ended):
            return 0.0
        bound = longest if self._steps > usual else shortest
        return (math.log(self._steps / usual) / math.log(bound / usual)) ** 2 / self._margin

    def _visit(self, ended: bool) -> Visit:
        length = self._length_score(ended)
        stretch = self._steps / self._lengths[self._phase][1] if length > 1 else None
        return Visit(self._batch, self._value, max(self._whole, length), stretch)

    def _finish(self, adjoining: bool, baseline: Baseline) -> Visit | None:
        """Beside a gap, a short visit may have gone on unseen."""
        timed, usual = self._timed and adjoining, self._lengths[self._phase][1]
        self.last_score, self._carried = math.nan, 0.0
        if not self._intact or not (timed or self._count >= self._settings.whole_visit * usual):
            return None
        visit = self._visit(ended=timed)._replace(deviations=self.deviations(baseline))
        if self._limits.limits[self._phase] or visit.stretch:
            self.last_score = visit.score
        if visit.score > 1 and adjoining:
            self._carried, self._way[:] = visit.score, 0.0
            if self._whole > 1:
                features = self._mean() @ (root := self._root(baseline))
                self._way[:] = root @ features / (features @ features)
        return visit

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
