"""The soft sensor: inputs, cleaned and lagged, into regressions that learn from the lab."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import Estimate, Prediction, Signals
from firmware_py.core.snapshot import Snapshot, nest, part
from firmware_py.sensors.limits import SensorLimits
from firmware_py.soft.candidates import Regression
from firmware_py.soft.features import Bumps, Lags, Terms
from firmware_py.soft.inputs import InputHabits, Inputs
from firmware_py.soft.learner import Lab, LabLearner, Schooling

OUTPUT = "value"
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

    def check(self) -> None:
        """Raises ValueError."""
        self.inputs.check()
        self.terms.check(len(self.inputs.names))
        self.bumps.check(len(self.terms.input))
        for each in self.regressions:
            each.check(len(self.terms.input) + len(self.bumps.centres))
        self.schooling.check(sum(len(each.names) for each in self.regressions))
        if not self.variance > 0:
            raise ValueError("its variance must be above 0")


class SoftSensor:
    """Estimates one output, `value`, which is unknown until any input has given a value.

    With no `lab` it keeps the weights that it was fitted with.
    """

    takes_missing_inputs = True

    def __init__(
        self,
        model: SoftModel,
        lab: Lab | None = None,
        limits: Mapping[str, SensorLimits] | None = None,
    ) -> None:
        model.check()
        self.signals = Signals(model.inputs.names, (), (OUTPUT,), lab.name if lab else None)
        own = max(model.variance - (lab.variance if lab else 0.0), 0.05 * model.variance)
        self._bumps, self._promised = model.bumps, own
        self._inputs = Inputs(model.inputs, own, limits)
        self._lags = Lags(model.terms, model.inputs.persistence)
        self._learner = learner = LabLearner(
            OUTPUT, lab or Lab("", 0), model.regressions, model.schooling
        )
        self.recall, self.absorb = learner.recall, learner.absorb
        self.published, self.distrust = learner.published, learner.distrust

    def predict(self, inputs: Floats, steps: int) -> Prediction:
        values, doubt = self._inputs.step(inputs)
        terms = self._lags.step(values, steps)
        features = np.concatenate((terms, self._bumps.heights(terms)))
        self._learner.advance(steps)
        self._learner.follow(0.0, features, self._promised, doubt)
        return _NO_READINGS

    def update(self, readings: Floats, usable: Mask) -> None:
        """It has no readings."""

    def estimate(self) -> Estimate:
        mean, sd = self._learner.estimate()
        return Estimate(np.array([mean]), np.array([sd]))

    def trust(self, suspect: bool, failed: bool) -> None:
        """It judges its inputs itself."""

    def alarms(self) -> list[Alarm]:
        return self._inputs.alarms() + self._learner.alarms()

    def notices(self) -> list[Notice]:
        return []

    def snapshot(self) -> Snapshot:
        own = nest(inputs=self._inputs.snapshot(), lags=self._lags.snapshot())
        return {**own, **self._learner.snapshot()}

    def restore(self, snapshot: Snapshot) -> None:
        self._inputs.restore(part(snapshot, "inputs"))
        self._lags.restore(part(snapshot, "lags"))
        self._learner.restore(snapshot)
