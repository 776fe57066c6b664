"""Estimators that exist to give a diagnosis its residuals."""

from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import Estimate, Prediction, Signals
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.extended import ExtendedFilter

_SEEDING_STEPS = 20


@dataclass(frozen=True)
class Regression:
    """readings = [earlier readings, this step's and earlier inputs, 1] @ weights, newest first."""

    readings: tuple[str, ...]
    inputs: tuple[str, ...]
    lags: int
    weights: Floats
    usual: Floats  # the readings' means
    sd: Floats  # of the residuals

    def check(self) -> None:
        m, p = len(self.readings), len(self.inputs)
        shapes = (self.weights.shape, self.usual.shape, self.sd.shape)
        fitting = shapes == ((self.lags * (m + p) + p + 1, m), (m,), (m,)) and self.lags > 0
        if not (fitting and np.isfinite(self.weights).all() and (self.sd > 0).all()):
            raise ValueError("its arrays do not fit its signals")


class Predictor:
    """Predicts each reading from the past. A missing one keeps its last value, unless amended."""

    _KEPT = Kept(readings="_readings", inputs="_inputs")

    def __init__(self, regression: Regression) -> None:
        regression.check()
        self._model, self._covariance = regression, np.diag(regression.sd**2)
        self.signals = Signals(regression.inputs, regression.readings, ())
        self._readings = np.tile(regression.usual, (regression.lags, 1))
        self._inputs = np.full((regression.lags + 1, len(regression.inputs)), np.nan)

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        self._inputs[1:], self._inputs[0] = self._inputs[:-1], inputs
        np.copyto(self._inputs, inputs, where=np.isnan(self._inputs))
        known = np.concatenate((self._readings.ravel(), self._inputs.ravel(), (1.0,)))
        return Prediction(known @ self._model.weights, self._covariance)

    def update(self, readings: Floats, usable: Mask) -> None:
        self._readings[1:] = self._readings[:-1]
        np.copyto(self._readings[0], readings, where=usable)

    def amend(self, stand_ins: Floats) -> None:
        np.copyto(self._readings[0], stand_ins, where=np.isfinite(stand_ins))

    def estimate(self) -> Estimate:
        return Estimate(np.zeros(0), np.zeros(0))

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)


class ShadowedFilter(ExtendedFilter):
    """An EKF with the model's own simulation beside it.

    A phase begins at some moment within a step, and the agent may join a batch at any point. So at
    each new phase the filter forgets where it was, and the simulation starts again from it.
    """

    _KEPT = Kept(simulated="_simulated", phase="_phase", age="_age")

    def __init__(self, model: AssumedModel, step_sd: Floats | None = None) -> None:
        super().__init__(model, step_sd=step_sd)
        self.signals = replace(self.signals, modes=model.phases)
        self._simulated = np.full(len(model.states), np.nan)
        self._phase = self._age = 0

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        prediction, phase = super().predict(inputs, steps), self.model.phase(inputs)
        if phase != self._phase or steps > _SEEDING_STEPS:
            self._phase, self._age = phase, 0
            return self.forget()
        if self._age >= _SEEDING_STEPS:
            for _ in range(steps):
                self._simulated = self.model.bounded(self.model.step(self._simulated, inputs))
        return prediction

    def update(self, readings: Floats, usable: Mask) -> None:
        super().update(readings, usable)
        if self._age < _SEEDING_STEPS:
            self._simulated, self._age = self.belief.mean, self._age + 1

    def estimate(self) -> Estimate:
        mode = self._phase if self.model.phases else None
        return replace(super().estimate(), mode=mode, reference=self._simulated)

    def snapshot(self) -> Snapshot:
        return nest(own=self._KEPT.take(self), filter=super().snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        super().restore(part(snapshot, "filter"))
