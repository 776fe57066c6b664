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

_DIFFUSE = 1e4  # times a reading's variance: wide enough to forget, narrow enough to keep digits
_AUDIT_EVERY = 256  # steps between full checks of the covariance


class FusionFilter:
    """Estimates one output, `value`, which is unknown until the first reading."""

    _KEPT = Kept(started="_started", inputs="_inputs", since_audit="_since_audit")

    def __init__(self, model: FusionModel) -> None:
        for each in (*model.sensors, model.reference):
            if each and not each.variance > 0:
                raise ValueError(f"the variance of {each.name} must be above 0")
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
            model.reference, self._rows, self._history, self._belief, self._step_variance
        )
        self._pace = ProcessVariance(self._step_variance)
        # Those of the step before, which drive this one (eq. 3)
        self._inputs = np.zeros(len(model.process.inputs))
        self._started = False
        self._since_audit = 0

    @property
    def process_scale(self) -> float:
        """The process noise in use, as a multiple of the model's."""
        return self._pace.scale

    def predict(self, inputs: Floats, steps: int) -> Prediction:
        if self._started:
            if self._samples:
                self._samples.make_room()
            row = self._history.begin(self._belief, steps)
            # A burst of movement before a gap says little about the whole gap.
            row[STEPS], row[SCALE] = steps, 1 + (self._pace.scale - 1) / steps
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
            self._pace.observe(
                0.0 if explained else float(quantity.dot(self._belief.mean) - before)
            )
        self._since_audit = (self._since_audit + 1) % _AUDIT_EVERY
        if not self._since_audit:
            self._belief.repair()

    def estimate(self) -> Estimate:
        mean, variance = self._quantity(self._belief) if self._started else (math.nan, math.nan)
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
        self._add(SPREAD, _DIFFUSE * float(variances[usable].min()))
        return self._prediction()

    def relearn_bias(self, sensor: int, variance: float) -> None:
        self._add(self._rows.biases.start + sensor, variance)

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        if not self._samples or (found := self._samples.recall(sample)) is None:
            return None
        mean, variance = self._quantity(found[0])
        return mean, variance + found[1]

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
        return Prediction(mean, covariance, system.biases.dot(self._belief.mean), self._pace.steady)

    def _quantity(self, belief: Gaussian) -> tuple[float, float]:
        quantity = self._system.quantity
        return float(quantity.dot(belief.mean)), float(
            quantity.dot(belief.covariance).dot(quantity)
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
            pace=self._pace.snapshot(),
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        BELIEF.put(self._belief, part(snapshot, "belief"))
        self._history.restore(part(snapshot, "history"))
        if self._samples:
            self._samples.restore(part(snapshot, "history.samples"))
        self._pace.restore(part(snapshot, "pace"))
