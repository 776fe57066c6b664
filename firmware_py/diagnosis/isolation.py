"""Makes the residuals of a diagnosis with `Levels`, reconstructing tags that cannot be believed.

A tag is out while it is dead, failed by the sensor tests, or isolated. It is then estimated from
the others, which stay watched. A tag that has become coarse is put where they expect it, within
its rounding.

One tag that drifts from the rest may be a bad sensor, or a fault that only this sensor sees, such
as a hot bearing. The data cannot tell which. So a tag is isolated only if it also jumped there in
one step, which a machine seldom does without moving anything else.

    in use --(jumps, and alone is off for ten steps)--> isolated --(agrees for eight)--> in use
"""

import numpy as np

from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.diagnosis.baseline import Baseline, completed
from firmware_py.diagnosis.contributions import along, faulty_tags
from firmware_py.diagnosis.knowledge import (
    CHANGES,
    HORIZONS,
    MIDDLE,
    POINTS,
    RELATIONS,
    SETTLING_STEPS,
    Knowledge,
    Levels,
    from_nearest,
)
from firmware_py.diagnosis.predictor import Conditions
from firmware_py.diagnosis.rounding import Rounding
from firmware_py.diagnosis.settings import DEFAULTS, Settings

_NOBODY = -1


def _leading(knowledge: Knowledge, fitted: Baseline) -> Mask:
    """The tags that by themselves make most of a learned fault, which must stay nameable."""
    size = len(knowledge.symptoms)
    patterns = knowledge.means.reshape(-1, 2, len(HORIZONS), size)[:, RELATIONS]
    explained = (along(patterns, fitted.directions[RELATIONS]) ** 2).sum(axis=1)
    leading: Mask = (explained > (patterns**2).sum(axis=(1, 2))[:, None] / 2).any(axis=0)
    return leading


class Isolation:
    _KEPT = Kept(
        absent="_absent",
        out="_out",
        wild="_glitch",
        unsettled="_unsettled",
        guilty="isolated",
        apart="apart",
        agreeing="_agreeing",
        accused="_suspect",
        strikes="_strikes",
        jumps="_jumps",
        jump_age="_jump_age",
        faulty="_faulty",
    )

    def __init__(
        self, knowledge: Knowledge, levels: Levels, fitted: Baseline, settings: Settings = DEFAULTS
    ) -> None:
        size, self._levels, self._settings = len(knowledge.symptoms), levels, settings
        self.sd: Floats = fitted.precision[RELATIONS].diagonal() ** -0.5  # given the other tags
        well_known = self.sd < settings.well_known * levels.spread
        self._isolable = well_known & ~_leading(knowledge, fitted)
        self._wandering = self.sd > settings.wandering * levels.spread
        change_sd = knowledge.sd[0, 0]
        self._pull = np.maximum(change_sd**2 / (change_sd**2 + self.sd**2), settings.least_pull)
        self._least_glitch = settings.glitch_sd * change_sd
        self._reach = settings.farthest_sd * levels.spread
        self._ordinary = np.array([self._least_glitch, self._reach])
        self._pulls = levels.points * levels.nearness
        self._half_lengths = (self._pulls * levels.points).sum(axis=1) / 2
        self._rounding = Rounding(levels, np.minimum(self.sd, change_sd))

        self._absent = np.zeros(size, dtype=np.int64)  # steps without a reading to believe
        self._out = np.zeros(size, dtype=bool)
        self._glitch = np.zeros(size, dtype=bool)
        self._unsettled = 0  # steps until the prediction has got over a tag going out or coming in
        self.isolated = np.zeros(size, dtype=bool)
        self.apart = np.zeros(size)  # each reading less what the others imply
        self._apart_before = self.apart
        self._agreeing = np.zeros(size, dtype=np.int64)
        self._suspect, self._strikes = _NOBODY, 0
        self._jumps, self._jump_age = np.zeros(size), 0  # each tag's largest of late; steps since
        self._faulty = np.zeros(size, dtype=bool)  # the tags that `expected` does not go by
        self.expected = np.full(size, np.nan)
        self.scales = np.ones(size)  # what `apart` is multiplied by to be in the tag's own unit
        self.grain: Floats | None = None  # of the tags that have become coarse, with 0 for the rest
        self.stand_ins: Floats | None = None  # NaN for a reading that needs none; None for all
        self.unisolated: Floats | None = None  # the residuals with any isolated tags left in
        self._take_stock()

    def residuals(
        self,
        readings: Floats,
        predicted: Floats,
        inputs: Floats,
        baseline: Baseline,
        settled: bool,
        conditions: Conditions | None = None,
    ) -> Floats:
        """(K, N), with NaN for what is not judged. Until `settled`, `predicted` is stale."""
        self.grain = grain = self._rounding.observe(readings)
        if not conditions:
            return self._residuals(readings, predicted, inputs, baseline, settled, grain)
        offsets, scales = conditions.offsets, conditions.scales
        readings, predicted = (readings - offsets) / scales, (predicted - offsets) / scales
        grain = None if grain is None else grain / scales
        residuals = self._residuals(readings, predicted, inputs, baseline, settled, grain)
        self.expected, self.scales = offsets + scales * self.expected, scales
        if self.stand_ins is not None:
            self.stand_ins = offsets + scales * self.stand_ins
        return residuals

    def _residuals(
        self,
        readings: Floats,
        predicted: Floats,
        inputs: Floats,
        baseline: Baseline,
        settled: bool,
        grain: Floats | None,
    ) -> Floats:
        self._unsettled, self._jump_age = max(self._unsettled - 1, 0), self._jump_age + 1
        if self._jump_age == self._settings.jump_steps:
            self._jumps.fill(0.0)
        self.stand_ins = self.unisolated = None
        self._apart_before = self.apart
        usual = self._levels.usual(inputs) if len(inputs) else self._levels.weights[-1]
        residuals = np.empty((3, len(readings)))
        np.subtract(readings, predicted, out=residuals[CHANGES])
        np.subtract(readings, usual, out=residuals[RELATIONS])
        departures = residuals[:POINTS] - baseline.centre[:POINTS]
        ordinary = np.count_nonzero(np.abs(departures) <= self._ordinary) == departures.size
        if not ordinary or grain is not None or self._unsettled or self._any_doubted:
            return self._with_doubts(readings, predicted, usual, baseline, settled, grain)
        # As at nearly every step, each tag has a reading that needs no stand-in.
        self.apart = baseline.unexplained.dot(departures[RELATIONS])
        unexpected = self._unexpected(departures[RELATIONS], baseline)
        self.expected = readings - np.where(self._by_prediction, departures[CHANGES], unexpected)
        relations = residuals[RELATIONS]
        nearest = (self._pulls.dot(relations) - self._half_lengths).argmax()
        np.subtract(relations, self._levels.points[nearest], out=residuals[POINTS])
        return residuals

    def _unexpected(self, departures: Floats, baseline: Baseline) -> Floats:
        """Each tag less what it should read by the others that are not faulty."""
        if not self._any_faulty:
            return self.apart
        return departures - _implied(np.where(self._faulty, np.nan, departures), baseline)

    def _with_doubts(
        self,
        readings: Floats,
        predicted: Floats,
        usual: Floats,
        baseline: Baseline,
        settled: bool,
        grain: Floats | None,
    ) -> Floats:
        low, high = usual - self._reach, usual + self._reach
        readings = np.minimum(np.maximum(readings, low), high)
        predicted = np.minimum(np.maximum(predicted, low), high)
        foreseen, centre = predicted + baseline.centre[CHANGES], usual + baseline.centre[RELATIONS]
        doubted = self._doubted(readings, readings - foreseen, settled)
        any_doubted = some(doubted)
        believed = np.where(doubted, np.nan, readings) if any_doubted else readings
        exact = believed if grain is None else np.where(grain > 0, np.nan, believed)
        healthy = implied = centre + _implied(exact - centre, baseline)
        self.apart = readings - implied
        if settled:
            self.note_jumps()
        if self._any_faulty:
            healthy = centre + _implied(np.where(self._faulty, np.nan, exact - centre), baseline)
        self.expected = np.where(self._by_prediction, foreseen, healthy)
        if grain is not None or any_doubted:
            estimates = foreseen + self._pull * (implied - foreseen)
            self.stand_ins = np.where(doubted, estimates, np.nan)
            if grain is not None:
                within = np.clip(estimates, believed - grain / 2, believed + grain / 2)
                believed = np.where(grain > 0, within, believed)
                np.copyto(self.stand_ins, believed, where=(grain > 0) & ~doubted)
                self.apart -= np.clip(self.apart, -grain / 2, grain / 2)
            self._test_for_return()
        changes = np.nan if self._unsettled else exact - predicted
        if any_doubted and some(self.isolated):
            every_tag = np.where(self.isolated, readings, believed)
            self.unisolated = self._kinds(changes, every_tag - usual)
        self._take_stock()
        return self._kinds(changes, believed - usual)

    def _kinds(self, changes: Floats | float, relations: Floats) -> Floats:
        residuals = np.empty((3, len(relations)))
        residuals[CHANGES], residuals[RELATIONS] = changes, relations
        residuals[POINTS] = from_nearest(relations, self._levels.points, self._levels.nearness)
        return residuals

    def _take_stock(self) -> None:
        """Work out what follows from the state that is kept."""
        self.any_isolated, self._any_faulty = some(self.isolated), some(self._faulty)
        self._any_doubted = self.any_isolated or any(
            map(some, (self._absent, self._glitch, self._out))
        )
        self._by_prediction = self._wandering & ~self._faulty

    def note_jumps(self) -> None:
        """At a step that is not ordinary. A jump from what the others imply is not the load's."""
        moves = self.apart - self._apart_before
        least = np.maximum(self._settings.jump_sd * self.sd, np.abs(self._jumps))
        if some(jumped := (np.abs(moves) > least) & ~self._out):
            self._jumps[jumped], self._jump_age = moves[jumped], 0

    def find_faulty(self, baseline: Baseline, means: Floats) -> None:
        """Keep `expected` from following the tags that these running means show to be off."""
        self._faulty = faulty_tags(means[RELATIONS, MIDDLE], baseline.precision[RELATIONS])
        self._take_stock()

    def forget_faulty(self) -> None:
        if self._any_faulty:
            self._faulty.fill(False)
            self._take_stock()

    def suspect(self, tag: int | None) -> bool:
        """At each abnormal step, the tag that alone is off. Returns whether it is now isolated."""
        settings = self._settings
        if tag is None or not self._isolable[tag] or self.isolated[tag]:
            self._strikes = max(self._strikes - 1, 0)
            return False
        apart = self.apart[tag]
        plain = abs(apart) > settings.isolating_sd * self.sd[tag]
        jumped = self._jumps[tag] * apart > settings.jump_share * apart**2
        strikes = self._strikes if tag == self._suspect else 0
        self._suspect, self._strikes = tag, strikes + int(plain and jumped)
        room = np.count_nonzero(self.isolated) + 1 <= settings.most_isolated * len(self.isolated)
        if self._strikes < settings.steps_to_isolate or not room:
            return False
        self.isolated[tag], self._agreeing[tag], self._strikes = True, 0, 0
        self._take_stock()
        return True

    def reinstate(self) -> None:
        self.isolated[:], self._strikes = False, 0
        self._faulty.fill(False)
        self._take_stock()

    def _doubted(self, readings: Floats, changes: Floats, settled: bool) -> Mask:
        """The tags that are out, and any glitch."""
        sizes = np.abs(changes)
        self._absent = (self._absent + 1) * np.isnan(readings)
        dead = self._absent > self._levels.patience
        if some((out := dead | self.isolated) != self._out):
            self._out, self._unsettled = out, SETTLING_STEPS
        self.isolated &= ~dead  # the sensor tests have an alarm for that
        were_glitches, self._glitch = self._glitch, sizes > self._least_glitch
        doubted: Mask = out | (self._glitch & ~were_glitches & settled)
        return doubted

    def _test_for_return(self) -> None:
        agrees = np.abs(self.apart) < self._settings.agreeing_sd * self.sd
        np.copyto(self._agreeing, (self._agreeing + 1) * agrees, where=~np.isnan(self.apart))
        self.isolated &= self._agreeing < self._settings.steps_to_reinstate

    def snapshot(self) -> Snapshot:
        return nest(own=self._KEPT.take(self), rounding=self._rounding.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        self._rounding.restore(part(snapshot, "rounding"))
        self._take_stock()


def _implied(departures: Floats, baseline: Baseline) -> Floats:
    """How far each tag should be from the centre, by the others that have a reading."""
    if some(missing := np.isnan(departures)):
        departures = completed(departures, missing, baseline.precision[RELATIONS])
    implied: Floats = departures - baseline.unexplained.dot(departures)
    return implied
