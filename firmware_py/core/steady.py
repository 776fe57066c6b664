"""A Gaussian that stops working out its covariance once that has converged.

While the model and the set of readings stay the same, the covariance of an observable plant comes
to rest, and each step then repeats the last one's gain. Anything that differs, by a single bit,
goes the long way again. So this is only a cache, and a snapshot need not hold it.
"""

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import Gaussian, diagonal

_AT_REST = 1e-14  # of a covariance's change in a step, beside its sd; rounding alone gives 1e-16


class SteadyGaussian(Gaussian):
    """For one filter, not a bank. Replace `covariance`; never change it in place."""

    __slots__ = ("_before", "_gain", "_predicted", "_prior", "_updated")

    def __init__(self, mean: Floats, covariance: Floats) -> None:
        super().__init__(mean, covariance)
        self._before = self._prior = self._gain = covariance
        self._predicted: tuple[bytes, bytes] | None = None  # what took `_before` to `_prior`
        self._updated: tuple[bytes, bytes] | None = None  # and what takes that back to `_before`

    def predict(self, transition: Floats, noise: Floats, drive: Floats | None = None) -> None:
        model = transition.tobytes(), noise.tobytes()
        if self.covariance is self._before and model == self._predicted:
            self.mean = transition.dot(self.mean[:, None])[:, 0]
            self.mean, self.covariance = (
                self.mean if drive is None else self.mean + drive,
                self._prior,
            )
            return
        self._before, self._predicted, self._updated = self.covariance, model, None
        super().predict(transition, noise, drive)
        self._prior = self.covariance

    def _update_many(self, observation: Floats, noise: Floats, readings: Floats) -> Floats:
        sensors, in_turn = (observation.tobytes(), noise.tobytes()), self.covariance is self._prior
        if in_turn and sensors == self._updated:
            innovation = readings[:, None] - observation.dot(self.mean[:, None])
            self.mean, self.covariance = self.mean + self._gain.dot(innovation)[:, 0], self._before
            return self._gain
        gain, before = super()._update_many(observation, noise, readings), self._before
        if in_turn and abs(self.covariance.item(-1) - before.item(-1)) <= _AT_REST * before.item(
            -1
        ):
            sd = np.sqrt(np.abs(diagonal(before)))
            if (np.abs(self.covariance - before) <= _AT_REST * sd * sd[:, None]).all():
                self.covariance, self._gain, self._updated = before, gain, sensors
        return gain
