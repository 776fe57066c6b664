"""The Kalman filter over the process and its sensors (Pottmann and others, section 3.3).

Whatever changes the belief is first written in the step's row of the history, so that the filter
can rewind for a late sample.
"""

import math
from collections.abc import Callable

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import Estimate, LateSample, Prediction, Signals
from firmware_py.core.gaussian import BELIEF, Gaussian, diagonal
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.fusion.efficiency import correction_variance
from firmware_py.fusion.history import History
from firmware_py.fusion.model import FusionModel
from firmware_py.fusion.process_variance import ProcessVariance
from firmware_py.fusion.rows import JUMP, SCALE, SHIFT, SPREAD, STEPS, Rows
from firmware_py.fusion.samples import LateSamples
from firmware_py.fusion.system import build_system


class FusionFilter:
    """Estimates one output, `value`, which is unknown until the first reading."""

    _KEPT = Kept(started="_started", inputs="_inputs", since_audit="_since_audit")

    def __init__(self, model: FusionModel) -> None:
        for source in (*model.sensors, model.reference):
            if source and not source.variance > 0:
                raise ValueError(f"the variance of {source.name} must be above 0")
        self.model = model
        self.signals = Signals(
            inputs=model.process.inputs,
            readings=tuple(sensor.name for sensor in model.sensors),
            outputs=("value",),
            reference=model.reference.name if model.reference else None,
        )
        self._system = system = build_system(model)
        self.jump_covariance = system.observation @ system.process_noise @ system.observation.T
        self._gains = np.array([sensor.gain for sensor in model.sensors])
        self._offsets = np.array([sensor.offset for sensor in model.sensors])
        self._finest = float((diagonal(system.sensor_noise) / self._gains**2).min())
        self._step_variance = correction_variance(model.process, self._finest)

        self._rows, states = Rows(system), len(system.transition)
        reach = model.reference.max_delay_steps if model.reference else 0
        self._history = History(reach, self._rows.width, states)
        self._belief = Gaussian(np.zeros(states), system.initial_covariance.copy())
        self._samples = model.reference and LateSamples(
            model, system.quantity, self._rows, self._history, self._belief, self._step_variance
        )
        self._process_variance = ProcessVariance(self._step_variance, model.settings)
        # Those of the step before, which drive this one (eq. 3)
        self._inputs = np.zeros(len(model.process.inputs))
        self._started = False
        self._since_audit = 0

    @property
    def process_scale(self) -> float:
        """The process noise in use, as a multiple of the model's."""
        return self._process_variance.scale

    def predict(self, inputs: Floats, steps: int) -> Prediction:
        if self._started:
            if self._samples:
                self._samples.make_room()
            row = self._history.begin(self._belief, steps)
            # A burst of movement before a gap says little about the whole gap.
            row[STEPS], row[SCALE] = steps, 1 + (self._process_variance.scale - 1) / steps
            if self.signals.inputs:
                row[self._rows.inputs] = self._inputs
            self._rows.advance(self._belief, row)
        self._inputs = inputs.copy()
        return self._prediction()

    def update(self, readings: Floats, usable: Mask) -> None:
        if not self._started:
            if not usable.any():
                return
            self.reacquire(readings, usable)
        row, quantity = self._history.latest, self._system.quantity
        row[self._rows.readings] = readings - self._offsets
        if not all(usable.tolist()):
            row[self._rows.readings][~usable] = np.nan
        before = quantity.dot(self._belief.mean)
        self._rows.correct(self._belief, row)
        if self.model.adapt:
            # A jump has had its own allowance; counted here it would loosen the next 25 steps.
            explained = row[JUMP] or row[SPREAD] or row[STEPS] > 1
            self._process_variance.observe(
                0.0 if explained else float(quantity.dot(self._belief.mean) - before)
            )
        self._since_audit = (self._since_audit + 1) % self.model.settings.audit_every
        if not self._since_audit:
            self._belief.repair()

    def estimate(self) -> Estimate:
        quantity, mean, variance = self._system.quantity, math.nan, math.nan
        if self._started:
            mean = float(quantity.dot(self._belief.mean))
            variance = float(quantity.dot(self._belief.covariance).dot(quantity))
        if shared := self.model.common_error:
            variance += shared.noise_variance
            variance *= self._samples.widening if self._samples else 1.0
        sd = math.sqrt(variance) if variance >= 0 else math.nan
        return Estimate(np.array((mean,)), np.array((sd,)), self._belief.repairs)

    def widen(self, factor: float) -> Prediction:
        self._add(JUMP, factor)
        return self._prediction()

    def reacquire(self, readings: Floats, usable: Mask) -> Prediction:
        if not self._started:
            self._history.begin(self._belief, 1)
            self._started = True
        expected = self._prediction()
        offsets = ((readings - expected.mean) / self._gains)[usable]
        variances = diagonal(expected.covariance) / self._gains**2
        self._add(SHIFT, float(np.sort(offsets)[len(offsets) // 2]))
        self._add(SPREAD, self.model.settings.diffuse_factor * float(variances[usable].min()))
        return self._prediction()

    def relearn_bias(self, sensor: int, variance: float) -> None:
        self._add(self._rows.biases.start + sensor, variance)

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        return self._samples.recall(sample) if self._samples else None

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        if not self._samples:
            raise ValueError("the model has no reference")
        self._samples.absorb(sample, doubt)

    @property
    def noted(self) -> int:
        return self._samples.noted if self._samples else 0

    def note(self, sample: LateSample) -> None:
        if self._samples:
            self._samples.note(sample)

    def redo(self, count: int, offer: Callable[[int], None]) -> None:
        if self._samples:
            self._samples.redo(count, offer)

    def _prediction(self) -> Prediction:
        system = self._system
        mean, covariance = self._belief.project(system.observation, system.sensor_noise)
        mean = mean + self._offsets if self._started else np.full_like(mean, np.nan)
        return Prediction(
            mean, covariance, system.biases.dot(self._belief.mean), self._process_variance.steady
        )

    def _add(self, column: int, amount: float) -> None:
        change = np.zeros_like(self._history.latest)
        change[column] = amount
        self._history.latest[column] += amount
        self._rows.loosen(self._belief, change)

    def snapshot(self) -> Snapshot:
        # The samples lie within the history's part, as neither can be resumed without the other.
        samples = nest(samples=self._samples.snapshot()) if self._samples else {}
        return nest(
            own=self._KEPT.take(self),
            belief=BELIEF.take(self._belief),
            history={**self._history.snapshot(), **samples},
            pace=self._process_variance.snapshot(),
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        BELIEF.put(self._belief, part(snapshot, "belief"))
        self._history.restore(part(snapshot, "history"))
        if self._samples:
            self._samples.restore(part(snapshot, "history.samples"))
        self._process_variance.restore(part(snapshot, "pace"))
