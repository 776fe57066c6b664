"""Where a batch is in its recipe, and what healthy batches read at that moment.

A moment is a phase and the steps since it began, so batches of unlike length meet again at each
phase. A visit is one stay in one phase. With no phase tag, a whole batch is one visit.
Where a recipe comes back to a phase, each round within the batch has a trajectory of its own.

    a tag changes --> TIMED
    a start or a gap --> ASSUMED --(no distant moment fits)--> TIMED
                                 --(another moment fits far better)--> MATCHED

An agent that joins, or comes back from a gap, cannot know when the visit began. It assumes that it
has just begun, until the readings bear that out or say otherwise. In the second case each row is
compared with the moment that it is most like, until the next visit.
"""

import math
from bisect import bisect, bisect_left
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.knowledge import SETTLING_STEPS, check_shapes
from firmware_py.diagnosis.settings import DEFAULTS, Settings

UNKNOWN_PHASE = -1
_LOOK_EVERY = 10  # steps, at other moments while the assumed one fits


@dataclass(frozen=True)
class Trajectories:
    """P phases with M knots in all, N readings. Between knots a trajectory is a straight line."""

    batch: str  # the name of each input, or empty
    phase: str
    values: Floats  # (P,): those of the phase tag, in order, with a value again for each round
    first: Integers  # (P + 1,): each phase's first knot, and then M
    strides: Integers  # (P,): steps from one knot to the next
    means: Floats  # (M, N)
    scales: Floats  # (M, N): the spread among healthy batches, as a multiple of `sd`
    sd: Floats  # (N,)
    closing: Floats  # with no batch tag, the value of any phase that ends a batch; or empty
    opening: int  # of the P, that with which a batch begins

    @property
    def tags(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.batch, self.phase)))

    def check(self, n: int) -> None:
        """Raises ValueError."""
        p, m = max(len(self.values), 1), len(self.means)
        shapes = {"values": (p,), "first": (p + 1,), "strides": (p,), "sd": (n,)}
        check_shapes(
            self,
            {**shapes, "closing": (min(len(self.closing), 1),), "means": (m, n), "scales": (m, n)},
        )
        in_order = self.first[0] == 0 and self.first[-1] == m and np.diff(self.first).min() > 0
        in_order = in_order and (np.diff(self.values) >= 0).all()
        if not (in_order and self.tags and min(self.strides.min(), self.scales.min()) > 0):
            raise ValueError("its trajectories do not fit together")
        if self.sd.min() <= 0:
            raise ValueError("sd must be above 0")

    def at(self, phase: Integers | int, age: Integers | int) -> tuple[Floats, Floats]:
        """The means and scales (..., N). A visit that outlasts the knots keeps the last."""
        stride, last = self.strides[phase], self.first[phase + 1] - 1
        place = np.maximum((age - (stride - 1) / 2) / stride, 0.0) + self.first[phase]
        knot = np.minimum(place.astype(np.int64), last)
        following, share = np.minimum(knot + 1, last), np.minimum(place - knot, 1.0)[..., None]
        means = self.means[knot] + share * (self.means[following] - self.means[knot])
        return means, self.scales[knot] + share * (self.scales[following] - self.scales[knot])


class Timing(IntEnum):
    """How the age of a visit is known. Checkpoints store the numbers."""

    TIMED = 0
    ASSUMED = 1
    MATCHED = 2


@dataclass(frozen=True, slots=True)
class Moment:
    batch: float  # the tag's value; NaN if there is no such tag
    value: float  # of the phase tag, likewise
    phase: int  # of `Trajectories.values`, or `UNKNOWN_PHASE`
    new_visit: bool
    timing: int
    matched: bool  # whether this row was compared with the moment that it is most like


class BatchClock:
    _KEPT = Kept(
        batch="_batch",
        value="_value",
        phase="_phase",
        age="_age",
        timing="_timing",
        misses="_misses",
        rounds="_rounds",
        counted="_counted",
    )

    def __init__(self, trajectories: Trajectories, settings: Settings = DEFAULTS) -> None:
        self._model, self._settings = trajectories, settings
        values = trajectories.values.tolist()
        self._phases = {v: range(bisect_left(values, v), bisect(values, v)) for v in values}
        self._rounds = np.zeros(len(values), dtype=np.int64)  # so far, at each value's first place
        self._counted = False  # whether it has seen every visit of this batch
        self._batch = self._value = math.nan
        self._phase, self._age, self._timing, self._misses = UNKNOWN_PHASE, 0, 0, 0
        self._new_visit = self._matched = False

    @property
    def moment(self) -> Moment:
        batch = self._batch if self._model.batch else math.nan
        value = self._value if self._model.phase else math.nan
        return Moment(batch, value, self._phase, self._new_visit, self._timing, self._matched)

    def advance(self, tags: Floats, steps: int) -> tuple[Floats, Floats]:
        """`tags` are the values of `Trajectories.tags`. Gives the moment's means and scales."""
        batch = tags.item(0) if self._model.batch else 0.0
        value = tags.item(-1) if self._model.phase else 0.0
        self._new_visit, self._matched = batch != self._batch or value != self._value, False
        self._age += steps
        if self._new_visit:
            self._begin(batch, value, seen=steps == 1 and not math.isnan(self._batch))
        elif steps > SETTLING_STEPS and self._timing == Timing.TIMED:  # it may have paused too
            self._timing = int(Timing.ASSUMED)
        return self._model.at(max(self._phase, 0), self._age)

    def _begin(self, batch: float, value: float, seen: bool) -> None:
        if new_batch := batch != self._batch or self._value in self._model.closing.tolist():
            self._rounds.fill(0)
        self._counted = seen and (self._counted or new_batch)
        self._batch, self._value, self._age, self._misses = batch, value, 0, 0
        self._phase, self._timing = UNKNOWN_PHASE, int(Timing.ASSUMED)
        if rounds := self._phases.get(value):
            self._phase = rounds[min(self._rounds.item(rounds[0]), len(rounds) - 1)]
            self._rounds[rounds[0]] += 1
            if self._counted or (seen and len(rounds) == 1):
                self._timing = int(Timing.TIMED)

    def match(self, readings: Floats, means: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The means and scales to go by: those given, or those of the moment that fits best."""
        if self._timing == Timing.TIMED or self._phase == UNKNOWN_PHASE:
            return means, scales
        model, settings = self._model, self._settings
        rounds = self._phases[self._value]
        knots = slice(model.first.item(rounds.start), model.first.item(rounds.stop))
        with np.errstate(over="ignore"):
            assumed = float(np.nansum(((readings - means) / (scales * model.sd)) ** 2))
            fits = self._timing == Timing.ASSUMED and assumed <= settings.better_match * len(means)
            if fits and self._age > _LOOK_EVERY and self._age % _LOOK_EVERY:
                self._misses = 0
                return means, scales
            sizes = (readings - model.means[knots]) / (model.scales[knots] * model.sd)
            distances = np.nansum(sizes * sizes, axis=1)
        best = int(distances.argmin())
        if self._timing == Timing.ASSUMED:
            if fits or assumed <= settings.better_match * distances[best]:
                self._misses = 0
                if fits:
                    self._confirm(
                        knots, distances <= settings.better_match * max(assumed, len(means))
                    )
                return means, scales
            self._misses += 1
            if self._misses >= settings.misses_to_match or self._new_visit:
                self._timing = int(Timing.MATCHED)
        self._matched, knot = True, knots.start + best
        if self._timing == Timing.MATCHED:
            self._phase = int(np.searchsorted(model.first, knot, "right")) - 1
            self._age = (knot - model.first.item(self._phase)) * model.strides.item(self._phase)
        return model.means[knot], settings.matched_scale * model.scales[knot]

    def _confirm(self, knots: slice, plausible: Mask) -> None:
        """The assumed moment fits. It is the true one if only its neighbours fit too."""
        first, after = self._model.first[self._phase : self._phase + 2].tolist()
        assumed = min(first + self._age // self._model.strides.item(self._phase), after - 1)
        reach = max(self._settings.near_moments * (after - first), 1)
        others = knots.start + np.flatnonzero(plausible)
        if (
            (others >= max(assumed - reach, first)) & (others < min(assumed + reach + 1, after))
        ).all():
            self._timing = int(Timing.TIMED)
            self._counted = self._counted or self._phase == self._model.opening

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
