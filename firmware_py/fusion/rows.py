"""A row of the history: all that changed the belief in one step, and how it is applied.

The same three methods (`advance`, `loosen`, `correct`) apply a row live and on a rewind. So a late
sample gives the belief that it would have given on time.
"""

import math

import numpy as np

from firmware_py.core.arrays import Floats, some
from firmware_py.core.gaussian import Gaussian, repeated
from firmware_py.fusion.system import System

# The first columns of a row. Inputs, readings and the variance added to each bias follow.
STEPS, SCALE, JUMP, SHIFT, SPREAD, DOUBT, SAMPLE_WEIGHT, SAMPLE_SUM, _FIXED = range(9)
OF_THE_LAB = slice(DOUBT, SAMPLE_SUM + 1)


class Rows:
    def __init__(self, system: System) -> None:
        self._system = system
        inputs, sensors = system.input_gain.shape[1], len(system.observation)
        self.inputs = slice(_FIXED, _FIXED + inputs)
        self.readings = slice(_FIXED + inputs, _FIXED + inputs + sensors)
        self.biases = slice(_FIXED + inputs + sensors, None)
        self.width = _FIXED + inputs + 2 * sensors
        self._driven = inputs > 0
        self._usual_noise = system.process_noise + system.bias_noise
        self._walks = (system.transition == np.eye(len(system.transition))).all().item()
        self._upward = system.anywhere @ system.quantity

    def apply(self, belief: Gaussian, row: Floats) -> None:
        self.advance(belief, row)
        if some(row[JUMP : DOUBT + 1]) or some(row[self.biases]):
            self.loosen(belief, row)
        self.correct(belief, row)

    def apply_lab(self, belief: Gaussian, columns: Floats) -> None:
        """Add `OF_THE_LAB` to a row that was applied without them.

        The order does not matter, as the doubt lies in a direction that no sensor sees.
        """
        doubt, weight, total = columns.tolist()
        together = self._system.together
        belief.covariance = belief.covariance + doubt * np.outer(together, together)
        self._take_samples(belief, weight, total)

    def advance(self, belief: Gaussian, row: Floats) -> None:
        system = self._system
        transition, noise = system.transition, self._usual_noise
        if (scale := row.item(SCALE)) != 1:
            noise = scale * system.process_noise + system.bias_noise
        drive = system.input_gain @ row[self.inputs] if self._driven else None
        if (steps := row.item(STEPS)) != 1:
            transition, accumulate, noise = repeated(transition, noise, int(steps))
            drive = None if drive is None else accumulate @ drive
        if self._walks and drive is None:
            belief.covariance = belief.covariance + noise
        else:
            belief.predict(transition, noise, drive)

    def loosen(self, belief: Gaussian, row: Floats) -> None:
        system = self._system
        belief.mean = belief.mean + row[SHIFT] * self._upward
        belief.covariance = (
            belief.covariance
            + row[JUMP] * system.process_noise
            + row[SPREAD] * system.anywhere
            + row[DOUBT] * np.outer(system.together, system.together)
            + np.diag(row[self.biases] @ system.biases)
        )

    def correct(self, belief: Gaussian, row: Floats) -> None:
        system, readings = self._system, row[self.readings]
        if not math.isnan(sum(readings.tolist())):
            belief.update(system.observation, system.sensor_noise, readings)
        elif len(used := (readings == readings).nonzero()[0]):
            noise = system.sensor_noise[used[:, None], used]
            belief.update(system.observation[used], noise, readings[used])
        self._take_samples(belief, row.item(SAMPLE_WEIGHT), row.item(SAMPLE_SUM))

    def _take_samples(self, belief: Gaussian, weight: float, total: float) -> None:
        if weight:
            variance, mean = np.array([[1 / weight]]), np.array([total / weight])
            belief.update(self._system.quantity[None], variance, mean)
