"""The soft sensor: inputs, cleaned and lagged, into regressions that learn from the lab."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import Estimate, LateSample, Prediction, Signals
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.sensors.limits import SensorLimits
from firmware_py.soft.candidates import Regression
from firmware_py.soft.features import Bumps, Lags, Terms
from firmware_py.soft.inputs import InputHabits, Inputs
from firmware_py.soft.learner import Lab, LabLearner, Schooling

OUTPUT = "value"
_LEAST_OWN = (
    0.25  # of the fitted variance, when the lab's is taken out: both are only roughly known
)
_UNEVEN_STEPS, _AFTER_A_GAP = 3, 2.0  # a longer gap adds up to so many times the usual variance
_NO_READINGS = Prediction(np.zeros(0), np.zeros((0, 0)))


@dataclass(frozen=True)
class SoftModel:
    """What `fit soft` leaves. The features are the terms, then the bumps."""

    inputs: InputHabits
    terms: Terms
    bumps: Bumps
    regressions: tuple[Regression, ...]
    schooling: Schooling
    variance: float  # of the error on held-out results, had each come at once
    memory_steps: float  # how long the inputs take to act, on the whole

    def check(self) -> None:
        """Raises ValueError."""
        self.inputs.check()
        self.terms.check(len(self.inputs.names))
        self.bumps.check(len(self.terms.input))
        for each in self.regressions:
            each.check(len(self.terms.input) + len(self.bumps.centres))
        self.schooling.check(sum(len(each.names) for each in self.regressions))
        if not (self.variance > 0 and self.memory_steps > 0):
            raise ValueError("its variance and its memory must be above 0")


class SoftSensor:
    """Estimates one output, `value`, which is unknown until any input has given a value.

    With no `lab` it keeps the weights that it was fitted with.
    """

    takes_missing_inputs = True
    _KEPT = Kept(unseen="_unseen")  # the variance for lags that reach back to before it could see

    def __init__(
        self,
        model: SoftModel,
        lab: Lab | None = None,
        limits: Mapping[str, SensorLimits] | None = None,
    ) -> None:
        model.check()
        self.signals = Signals(model.inputs.names, (), (OUTPUT,), lab.name if lab else None)
        self._learner = learner = LabLearner(
            OUTPUT, lab or Lab("", 0), model.regressions, model.schooling
        )
        of_lab = lab.variance / learner.band.grown(1.0) if lab else 0.0
        own = max(model.variance - of_lab, _LEAST_OWN * model.variance)
        self._fading = math.exp(-2 / model.memory_steps)
        forgotten = 1 - model.inputs.persistence ** (2 * model.memory_steps)
        self._unseen = float(forgotten @ model.inputs.influence**2)
        self._bumps, self._promised = model.bumps, own
        self._inputs = Inputs(model.inputs, own, limits)
        self._lags = Lags(model.terms, model.inputs.persistence)
        self.recall = learner.recall
        self.published, self.distrust = learner.published, learner.distrust

    def predict(self, inputs: Floats, steps: int) -> Prediction:
        values, blind, strange = self._inputs.step(inputs)
        terms = self._lags.step(values, steps)
        features = np.concatenate((terms, self._bumps.heights(terms)))
        if steps > _UNEVEN_STEPS:
            missed = _AFTER_A_GAP * self._promised * (1 - self._fading ** (steps - 1))
            self._unseen = max(self._unseen, missed)
        self._unseen *= self._fading
        self._learner.advance(steps)
        self._learner.follow(0.0, features, self._promised, blind + self._unseen, strange)
        return _NO_READINGS

    def update(self, readings: Floats, usable: Mask) -> None:
        """It has no readings."""

    def estimate(self) -> Estimate:
        mean, sd = self._learner.estimate()
        return Estimate(np.array([mean]), np.array([sd]))

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        self._learner.absorb(sample, doubt)
        self._inputs.get_used()

    def trust(self, suspect: bool, failed: bool) -> None:
        """It judges its inputs itself."""

    def alarms(self) -> list[Alarm]:
        return self._inputs.alarms() + self._learner.alarms()

    def notices(self) -> list[Notice]:
        return []

    def snapshot(self) -> Snapshot:
        own = nest(
            sensor=self._KEPT.take(self), inputs=self._inputs.snapshot(), lags=self._lags.snapshot()
        )
        return {**own, **self._learner.snapshot()}

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "sensor"))
        self._inputs.restore(part(snapshot, "inputs"))
        self._lags.restore(part(snapshot, "lags"))
        self._learner.restore(snapshot)
