"""Makes the residuals of a diagnosis with `Levels`, standing in for tags that cannot be believed.

A tag is out while it is dead, failed by the sensor tests, or guilty: it alone broke the relations,
though the other tags know well what it should read. It is then estimated from them, and they stay
watched. A tag that has become coarse is put where they expect it, within its rounding.

    in use --(alone to blame for ten steps)--> guilty --(agrees for eight steps)--> in use
"""

import numpy as np

from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.diagnosis.blame import along
from firmware_py.diagnosis.knowledge import (
    CHANGES,
    HORIZONS,
    POINTS,
    RELATIONS,
    SETTLING_STEPS,
    Knowledge,
    Levels,
    from_nearest,
)
from firmware_py.diagnosis.normal import Normal, completed
from firmware_py.diagnosis.rounding import Rounding

_STEPS_TO_CONVICT, _STEPS_TO_ACQUIT = 10, 8
_GUILTY_SD, _AGREEING_SD = 4.0, 2.5
_WELL_KNOWN = 0.7  # of a tag's sd, that the others leave unexplained at the most
_WANDERING = 1.2  # and past this its level says less than its last readings do
_MOST_GUILTY = 0.34  # of the tags. More is a plant that has changed
_LEAST_PULL = 0.02  # toward the relations, a step, or a prediction fed on itself could run away
_WILD_SD = 15.0  # of a change. One such reading is a glitch; a second is believed
_FARTHEST_SD = 1e4  # of a signal. Past this a number says no more, and would take long to fade
_NOBODY = -1


def _leading(knowledge: Knowledge, fitted: Normal) -> Mask:
    """The tags that by themselves make most of a learned fault, which must stay nameable."""
    size = len(knowledge.symptoms)
    patterns = knowledge.means.reshape(-1, 2, len(HORIZONS), size)[:, RELATIONS]
    explained = (along(patterns, fitted.directions[RELATIONS]) ** 2).sum(axis=1)
    leading: Mask = (explained > (patterns**2).sum(axis=(1, 2))[:, None] / 2).any(axis=0)
    return leading


class Instruments:
    _KEPT = Kept(
        absent="_absent",
        out="_out",
        wild="_wild",
        unsettled="_unsettled",
        guilty="guilty",
        apart="apart",
        agreeing="_agreeing",
        accused="_accused",
        strikes="_strikes",
    )

    def __init__(self, knowledge: Knowledge, levels: Levels, fitted: Normal) -> None:
        size, self._levels = len(knowledge.symptoms), levels
        self.sd: Floats = fitted.precision[RELATIONS].diagonal() ** -0.5  # given the other tags
        self._answerable = (self.sd < _WELL_KNOWN * levels.spread) & ~_leading(knowledge, fitted)
        self._wandering = self.sd > _WANDERING * levels.spread
        change = knowledge.sd[0, 0] ** 2
        self._pull = np.maximum(change / (change + self.sd**2), _LEAST_PULL)
        self._wild_change, self._reach = _WILD_SD * knowledge.sd[0, 0], _FARTHEST_SD * levels.spread
        self._rounding = Rounding(levels, np.minimum(self.sd, change**0.5))

        self._absent = np.zeros(size, dtype=np.int64)  # steps without a reading to believe
        self._out = np.zeros(size, dtype=bool)
        self._wild = np.zeros(size, dtype=bool)
        self._unsettled = 0  # steps until the prediction has got over a tag going out or coming in
        self.guilty = np.zeros(size, dtype=bool)
        self.apart = np.zeros(size)  # each reading less what the others imply
        self._agreeing = np.zeros(size, dtype=np.int64)
        self._accused, self._strikes = _NOBODY, 0
        self.expected: Floats | None = None
        self.grain: Floats | None = None  # of the tags that have become coarse, with 0 for the rest
        self.stand_ins: Floats | None = None  # NaN for a reading that needs none; None for all

    def residuals(
        self, readings: Floats, predicted: Floats, inputs: Floats, normal: Normal, settled: bool
    ) -> Floats:
        """(K, N), with NaN for what is not judged. Until `settled`, `predicted` is stale."""
        levels = self._levels
        self.grain = grain = self._rounding.observe(readings)
        usual = levels.usual(inputs)
        readings, predicted = np.minimum(
            np.maximum((readings, predicted), usual - self._reach), usual + self._reach
        )
        foreseen = predicted + normal.centre[CHANGES]
        doubted = self._doubted(readings, foreseen, settled)
        believed = np.where(doubted, np.nan, readings)
        exact = believed if grain is None else np.where(grain > 0, np.nan, believed)
        implied = self._implied(exact, usual + normal.centre[RELATIONS], normal)
        self.apart = readings - implied
        self.expected, self.stand_ins = np.where(self._wandering, foreseen, implied), None
        if grain is not None or some(doubted):
            estimates = foreseen + self._pull * (implied - foreseen)
            self.stand_ins = np.where(doubted, estimates, np.nan)
            if grain is not None:
                within = np.clip(estimates, believed - grain / 2, believed + grain / 2)
                believed = np.where(grain > 0, within, believed)
                np.copyto(self.stand_ins, believed, where=(grain > 0) & ~doubted)
                self.apart -= np.clip(self.apart, -grain / 2, grain / 2)
            self._hear_the_guilty()
        residuals = np.empty((3, len(readings)))
        residuals[CHANGES] = np.nan if self._unsettled else exact - predicted
        residuals[RELATIONS] = believed - usual
        residuals[POINTS] = from_nearest(residuals[RELATIONS], levels.points, levels.nearness)
        return residuals

    def accuse(self, tag: int | None) -> bool:
        """At each step, the tag that alone is to blame. Returns whether it is now found guilty."""
        if tag is None or not self._answerable[tag] or self.guilty[tag]:
            self._strikes = max(self._strikes - 1, 0)
            return False
        plain = abs(self.apart[tag]) > _GUILTY_SD * self.sd[tag]
        self._accused, self._strikes = tag, self._strikes * (tag == self._accused) + int(plain)
        room = np.count_nonzero(self.guilty) + 1 <= _MOST_GUILTY * len(self.guilty)
        if self._strikes < _STEPS_TO_CONVICT or not room:
            return False
        self.guilty[tag], self._agreeing[tag], self._strikes = True, 0, 0
        return True

    def pardon(self) -> None:
        self.guilty[:], self._strikes = False, 0

    def _doubted(self, readings: Floats, predicted: Floats, settled: bool) -> Mask:
        """The tags that are out, and any glitch."""
        self._absent = (self._absent + 1) * np.isnan(readings)
        dead = self._absent > self._levels.patience
        out, self._unsettled = dead | self.guilty, max(self._unsettled - 1, 0)
        if some(out != self._out):
            self._out, self._unsettled = out, SETTLING_STEPS
        self.guilty &= ~dead  # the sensor tests have an alarm for that
        were_wild, self._wild = self._wild, np.abs(readings - predicted) > self._wild_change
        doubted: Mask = out | (self._wild & ~were_wild & settled)
        return doubted

    def _implied(self, readings: Floats, usual: Floats, normal: Normal) -> Floats:
        """What each tag should read, by the others that have a reading."""
        precision, departures = normal.precision[RELATIONS], readings - usual
        if some(missing := np.isnan(departures)):
            departures = completed(departures, missing, precision)
        implied: Floats = usual + departures - precision @ departures / precision.diagonal()
        return implied

    def _hear_the_guilty(self) -> None:
        agrees = np.abs(self.apart) < _AGREEING_SD * self.sd
        np.copyto(self._agreeing, (self._agreeing + 1) * agrees, where=~np.isnan(self.apart))
        self.guilty &= self._agreeing < _STEPS_TO_ACQUIT

    def snapshot(self) -> Snapshot:
        return nest(own=self._KEPT.take(self), rounding=self._rounding.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        self._rounding.restore(part(snapshot, "rounding"))
