"""The extended Kalman filter of an assumed model, on the Gaussian core."""

from collections.abc import Callable

import numpy as np

from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.estimator import Estimate, Prediction, Signals
from firmware_py.core.gaussian import BELIEF, Gaussian, diagonal, transposed
from firmware_py.core.snapshot import Snapshot
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.readout import Readout

MOST_STEPS_CAUGHT_UP = 100
_MOST_PASSES, _BENT = 8, 0.1  # the second is of the variance of a reading's noise
_MOST_FORGOTTEN = 1e4  # times the variance at the start; much more would cost all the digits


def _variances(sd: Floats) -> Floats:
    return sd[..., None] ** 2 * np.eye(sd.shape[-1])


class ExtendedFilter:
    """The two sd replace the model's own. Given leading axes, and inputs and readings with the
    same, it is a bank of filters, whose result is `belief`. `start` has two rows: a shift of the
    model's starting states, and their sd. If `iterated`, an update that has moved the states past
    where its slopes hold is made again with new ones, as the first after a cold start must be.
    `further_sd` gives noise to add to the readings' own, where the states are as given.
    """

    def __init__(
        self,
        model: AssumedModel,
        readout: Readout | None = None,
        step_sd: Floats | None = None,
        reading_sd: Floats | None = None,
        start: Floats | None = None,
        iterated: bool = False,
        further_sd: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.model, self._readout = model, readout or Readout(model.states)
        outputs, faults = self._readout.outputs, self._readout.faults
        self.signals = Signals(model.inputs, model.readings, outputs, faults=faults)
        shift, start_sd = (np.zeros(len(model.states)), model.start_sd) if start is None else start
        self._start_shift: Floats = shift
        self._most_passes, self._inputs = _MOST_PASSES if iterated else 1, np.empty(0)
        self._process = _variances(model.step_sd if step_sd is None else step_sd)
        self._noise = _variances(model.reading_sd if reading_sd is None else reading_sd)
        self._own_noise, self._further_sd = self._noise, further_sd
        self._ignorance, bank = _variances(model.start_sd), self._process.shape
        self.belief = Gaussian(
            np.full(bank[:-1], np.nan), np.broadcast_to(_variances(start_sd), bank).copy()
        )
        self._expected = np.full(self._noise.shape[:-1], np.nan)
        self._observation = np.zeros((len(model.readings), len(model.states)))

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        model, belief, self._inputs = self.model, self.belief, inputs
        if np.isnan(belief.mean.flat[0]):
            belief.mean = model.bounded(model.start(inputs) + self._start_shift)
        for _ in range(min(steps, MOST_STEPS_CAUGHT_UP)):
            stepped, transition = model.slopes(model.step(*model.around(belief.mean, inputs)))
            belief.predict(transition, self._process)
            belief.mean = model.bounded(stepped)
        if steps > MOST_STEPS_CAUGHT_UP:
            grown = self._process * (steps - MOST_STEPS_CAUGHT_UP)
            belief.covariance = belief.covariance + np.minimum(grown, self._ignorance)
        around = model.around(belief.mean, inputs)
        if model.has_derived:  # they must share in the noise that the others have just had
            derived, transition = model.slopes(model.derive(*around))
            belief.predict(transition, np.zeros_like(transition))
            belief.mean = derived
        self._expected, self._observation = model.slopes(model.observe(*around))
        self._set_noise(belief.mean)
        return self._prediction()

    def update(self, readings: Floats, usable: Mask) -> None:
        if not usable.any():
            return
        model, belief = self.model, self.belief
        prior, point = (belief.mean, belief.covariance), belief.mean
        expected, slopes = self._expected, self._observation
        for passes in range(1, self._most_passes + 1):
            observation = slopes * usable[..., None]
            linear = (observation @ point[..., None])[..., 0]
            belief.mean, belief.covariance = prior
            innovation = np.where(usable, readings - expected, 0.0)
            belief.update(observation, self._noise, linear + innovation)
            belief.mean = model.bounded(belief.mean)
            if passes == self._most_passes:
                break
            foreseen = expected + (slopes @ (belief.mean - point)[..., None])[..., 0]
            point = belief.mean
            expected, slopes = model.slopes(model.observe(*model.around(point, self._inputs)))
            if not some(usable & ((expected - foreseen) ** 2 > _BENT * diagonal(self._noise))):
                break
            self._set_noise(point)

    def _set_noise(self, states: Floats) -> None:
        if self._further_sd:
            self._noise = self._own_noise + _variances(self._further_sd(states))

    def estimate(self) -> Estimate:
        sd = np.sqrt(diagonal(self.belief.covariance))
        return self._readout.estimate(self.belief.mean, sd, self.belief.repairs)

    @property
    def jump_covariance(self) -> Floats:
        return self._observation @ self._process @ transposed(self._observation)

    def widen(self, factor: float) -> Prediction:
        self.belief.covariance = self.belief.covariance + factor * self._process
        return self._prediction()

    def reacquire(self, readings: Floats, usable: Mask) -> Prediction:
        reach = diagonal(self._observation @ self._ignorance @ transposed(self._observation))
        reach = reach + diagonal(self._noise)
        factor = np.max(((readings - self._expected) ** 2 / reach)[usable], initial=1.0)
        return self.forget(min(factor, _MOST_FORGOTTEN))

    def forget(self, factor: float = 1.0) -> Prediction:
        self.belief.covariance = self.belief.covariance + factor * self._ignorance
        return self._prediction()

    def relearn_bias(self, sensor: int, variance: float) -> None:
        """It keeps no biases."""

    def _prediction(self) -> Prediction:
        return Prediction(self._expected, self.belief.project(self._observation, self._noise)[1])

    def snapshot(self) -> Snapshot:
        return BELIEF.take(self.belief)

    def restore(self, snapshot: Snapshot) -> None:
        BELIEF.put(self.belief, snapshot)
