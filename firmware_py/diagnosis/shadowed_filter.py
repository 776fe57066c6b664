"""A model of the plant, run so as to give a diagnosis its residuals."""

from dataclasses import replace

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import Estimate, Prediction
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.extended import ExtendedFilter

_SEEDING_STEPS = 20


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
