"""The Kalman filter over process and sensors (section 3.3), which can rewind for a late sample.

Whatever changes the belief is first written in the step's row of the history, and the same three
methods (`_advance`, `_loosen`, `_correct`) apply a row live and on a rewind. So a late sample
gives the belief that it would have given on time.
"""

import math

import numpy as np

from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.estimator import Estimate, LateSample, Prediction, Signals
from firmware_py.core.gaussian import BELIEF, Gaussian, diagonal, repeated
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.fusion.efficiency import correction_variance
from firmware_py.fusion.history import History
from firmware_py.fusion.model import FusionModel
from firmware_py.fusion.process_variance import ProcessVariance
from firmware_py.fusion.system import build_system

# The first columns of a row. Inputs, readings and the variance added to each bias follow.
_STEPS, _SCALE, _JUMP, _SHIFT, _SPREAD, _DOUBT, _SAMPLE_WEIGHT, _SAMPLE_SUM, _FIXED = range(9)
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
        self._usual_noise = system.process_noise + system.bias_noise
        self._walks = (system.transition == np.eye(len(system.transition))).all().item()
        self._gains = np.array([sensor.gain for sensor in model.sensors])
        self._offsets = np.array([sensor.offset for sensor in model.sensors])
        self._upward = system.anywhere @ system.quantity
        self._finest = float((diagonal(system.sensor_noise) / self._gains**2).min())
        self._step_variance = correction_variance(model.process, self._finest)

        inputs, sensors, states = len(model.process.inputs), len(self._gains), len(self._upward)
        self._input_columns = slice(_FIXED, _FIXED + inputs)
        self._reading_columns = slice(_FIXED + inputs, _FIXED + inputs + sensors)
        self._bias_columns = slice(_FIXED + inputs + sensors, None)
        reach = model.reference.max_delay_steps if model.reference else 0
        self._history = History(reach, _FIXED + inputs + 2 * sensors, states)
        self._belief = Gaussian(np.zeros(states), system.initial_covariance.copy())
        self._pace = ProcessVariance(self._step_variance)
        self._inputs = np.zeros(inputs)  # those of the step before, which drive this one (eq. 3)
        self._started = False
        self._since_audit = 0

    @property
    def process_scale(self) -> float:
        """The process noise in use, as a multiple of the model's."""
        return self._pace.scale

    def predict(self, inputs: Floats, steps: int) -> Prediction:
        if self._started:
            row = self._history.begin(self._belief, steps)
            # A burst of movement before a gap says little about the whole gap.
            row[_STEPS], row[_SCALE] = steps, 1 + (self._pace.scale - 1) / steps
            if self.signals.inputs:
                row[self._input_columns] = self._inputs
            self._advance(self._belief, row)
        self._inputs = inputs.copy()
        return self._prediction()

    def update(self, readings: Floats, usable: Mask) -> None:
        if not self._started:
            if not usable.any():
                return
            self.reacquire(readings, usable)
        row, quantity = self._history.latest, self._system.quantity
        row[self._reading_columns] = readings - self._offsets
        if not all(usable.tolist()):
            row[self._reading_columns][~usable] = np.nan
        before = quantity.dot(self._belief.mean)
        self._correct(self._belief, row)
        if self.model.adapt:
            # A jump has had its own allowance; counted here it would loosen the next 25 steps.
            explained = row[_JUMP] or row[_SPREAD] or row[_STEPS] > 1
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
        self._add(_JUMP, factor)
        return self._prediction()

    def reacquire(self, readings: Floats, usable: Mask) -> Prediction:
        if not self._started:
            self._history.begin(self._belief, 1)
            self._started = True
        expected = self._prediction()
        offsets = ((readings - expected.mean) / self._gains)[usable]
        variances = diagonal(expected.covariance) / self._gains**2
        self._add(_SHIFT, float(np.sort(offsets)[len(offsets) // 2]))
        self._add(_SPREAD, _DIFFUSE * float(variances[usable].min()))
        return self._prediction()

    def relearn_bias(self, sensor: int, variance: float) -> None:
        self._add(self._bias_columns.start + sensor, variance)

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        if (found := self._locate(sample)) is None:
            return None
        then = Gaussian(self._belief.mean, self._belief.covariance)
        for row in self._history.rewind(then, found[0], to_present=False):
            self._retake(then, row)
        mean, variance = self._quantity(then)
        return mean, variance + found[1]

    def absorb(self, sample: LateSample, doubt: float = 0.0) -> None:
        if (found := self._locate(sample)) is None:
            raise ValueError("the sample was drawn outside the kept history")
        number, variance = found
        row = self._history.row(number)
        row[_DOUBT] += doubt
        row[_SAMPLE_WEIGHT] += 1 / variance
        row[_SAMPLE_SUM] += sample.value / variance
        for row in self._history.rewind(self._belief, number, to_present=True):
            self._retake(self._belief, row)

    def _locate(self, sample: LateSample) -> tuple[int, float] | None:
        """The sample's row and its variance there, which is larger if it was drawn in a gap."""
        reference = self.model.reference
        if reference is None or not -0.5 <= sample.age_steps <= reference.max_delay_steps + 0.5:
            return None
        if (nearest := self._history.nearest(sample.age_steps)) is None:
            return None
        return nearest[0], reference.variance + nearest[1] * self._step_variance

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
        self._loosen(self._belief, change)

    def _retake(self, belief: Gaussian, row: Floats) -> None:
        self._advance(belief, row)
        if some(row[_JUMP : _DOUBT + 1]) or some(row[self._bias_columns]):
            self._loosen(belief, row)
        self._correct(belief, row)

    def _advance(self, belief: Gaussian, row: Floats) -> None:
        system = self._system
        transition, noise = system.transition, self._usual_noise
        if (scale := row.item(_SCALE)) != 1:
            noise = scale * system.process_noise + system.bias_noise
        drive = system.input_gain @ row[self._input_columns] if len(self._inputs) else None
        if (steps := row.item(_STEPS)) != 1:
            transition, accumulate, noise = repeated(transition, noise, int(steps))
            drive = None if drive is None else accumulate @ drive
        if self._walks and drive is None:
            belief.covariance = belief.covariance + noise
        else:
            belief.predict(transition, noise, drive)

    def _loosen(self, belief: Gaussian, row: Floats) -> None:
        system = self._system
        belief.mean = belief.mean + row[_SHIFT] * self._upward
        belief.covariance = (
            belief.covariance
            + row[_JUMP] * system.process_noise
            + row[_SPREAD] * system.anywhere
            + row[_DOUBT] * np.outer(system.together, system.together)
            + np.diag(row[self._bias_columns] @ system.biases)
        )

    def _correct(self, belief: Gaussian, row: Floats) -> None:
        system, readings = self._system, row[self._reading_columns]
        if not math.isnan(sum(readings.tolist())):
            belief.update(system.observation, system.sensor_noise, readings)
        elif len(used := (readings == readings).nonzero()[0]):
            noise = system.sensor_noise[used[:, None], used]
            belief.update(system.observation[used], noise, readings[used])
        if weight := row[_SAMPLE_WEIGHT]:
            sample = np.array([row[_SAMPLE_SUM] / weight])
            belief.update(system.quantity[None], np.array([[1 / weight]]), sample)

    def snapshot(self) -> Snapshot:
        return nest(
            own=self._KEPT.take(self),
            belief=BELIEF.take(self._belief),
            history=self._history.snapshot(),
            pace=self._pace.snapshot(),
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        BELIEF.put(self._belief, part(snapshot, "belief"))
        self._history.restore(part(snapshot, "history"))
        self._pace.restore(part(snapshot, "pace"))
