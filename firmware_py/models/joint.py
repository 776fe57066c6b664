"""The joint EKF, which learns a model's constants and its true inputs along with its states.

Constants as further states are Ljung's (1979) use of the EKF as a parameter estimator. An input
that is read with noise biases whatever is learned from it (errors in variables), so such an input
is a further state too: a random walk, of which its tag is a reading.

`GuardedJointFilter` is what a gateway runs. While the plant stands still or a sensor is in doubt,
its constants are only considered, as in Schmidt's filter: their uncertainty counts, but nothing
changes them. A sensor is found out some time after it fails, so its failure also undoes the latest
learning.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.core.estimator import Prediction
from firmware_py.core.gaussian import inverse, symmetric
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.models.assumed import AssumedModel, State, wandering
from firmware_py.models.excitation import Excitation
from firmware_py.models.extended import ExtendedFilter
from firmware_py.models.readout import Readout

_COPY_EVERY = 300  # lessons; the slowest sensor test takes about as many steps to find a failure


@dataclass(frozen=True)
class InputNoise:
    """For each input. With leading axes on `step_sd` the filter is a bank."""

    sd: Floats  # of its white noise; 0 for one that is taken as exact
    step_sd: Floats  # of the true input's change in a step
    least_movement: Floats  # as `Excitation` takes it

    def check(self, inputs: int) -> None:
        """Raises ValueError."""
        for name, values in vars(self).items():
            if values.shape[-1:] != (inputs,) or not (values >= 0).all():
                raise ValueError(f"its input_noise needs a {name} of 0 or more for each input")


def lasting_constants(model: AssumedModel) -> Integers:
    """The states that are constants for ages. One declared to wander is followed like any state."""
    lasting = model.step_sd <= 1.001 * wandering(1.0, None)[1] * model.start_sd
    return np.flatnonzero(np.isin(model.states, model.constants) & lasting)


def _with_inputs_as_states(model: AssumedModel, input_sd: Floats) -> AssumedModel:
    count, noisy = len(model.states), np.flatnonzero(input_sd)
    if not len(noisy):
        return model

    def split(x: Any, u: Any) -> tuple[Floats, Floats]:
        true_inputs = u.copy()
        true_inputs[noisy] = x[count:]
        return x[:count].T, true_inputs.T

    def derive(x: Any, u: Any) -> Any:
        return np.concatenate([model.derive(*split(x, u)).T, x[count:]])

    added = {f"{model.inputs[i]}.true": State(0.0, input_sd[i]) for i in noisy}
    return AssumedModel(
        states=model.declared | added,
        inputs=model.inputs,
        readings=dict(zip(model.readings, model.reading_sd, strict=True)),
        step=lambda x, u: np.concatenate([model.step(*split(x, u)).T, x[count:]]),
        observe=lambda x, u: model.observe(*split(x, u)).T,
        start=lambda u: np.concatenate([model.start(u.T).T, u[noisy]]),
        derive=derive if model.has_derived else None,
        constants=model.constants,
    )


def padded(rows: Floats, more: Floats) -> Floats:
    """Each row, with these values after it."""
    return np.concatenate([rows, np.broadcast_to(more, (*rows.shape[:-1], len(more)))], axis=-1)


class JointFilter(ExtendedFilter):
    """`step_sd` and `start` are for the model's own states, as `ExtendedFilter` takes them.

    Unless it `learns`, the constants keep their declared values, and still widen the bands.
    """

    def __init__(
        self,
        model: AssumedModel,
        readout: Readout | None,
        step_sd: Floats,
        reading_sd: Floats,
        start: Floats | None,
        input_noise: InputNoise,
        learns: bool = True,
    ) -> None:
        count, readout = len(model.states), readout or Readout(model.states)
        joint = _with_inputs_as_states(model.with_parameters_as_states(), input_noise.sd)
        step_sd, more_sd = padded(step_sd, joint.step_sd[count:]), joint.start_sd[count:]
        if start is not None:
            start = np.hstack([start, [np.zeros_like(more_sd), more_sd]])
        super().__init__(joint, readout, step_sd, reading_sd, start, iterated=True)
        self.constants, self.learning = lasting_constants(joint), learns
        self._block = np.ix_(self.constants, self.constants)
        self._ignorance[self.constants, self.constants] = 0.0  # a lost plant is the same plant
        self._noisy = np.flatnonzero(input_noise.sd)
        self._input_rows = np.eye(len(joint.states))[len(joint.states) - len(self._noisy) :]
        self._input_noise = np.diag(input_noise.sd[self._noisy] ** 2)
        walk = input_noise.step_sd[..., None, self._noisy] ** 2
        self._input_walk = self._input_rows.T * walk @ self._input_rows

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        belief = self.belief
        if len(self._noisy) and not np.isnan(belief.mean.flat[0]):
            before = belief.mean, belief.covariance
            belief.covariance = belief.covariance + steps * self._input_walk
            belief.update(self._input_rows, self._input_noise, inputs[..., self._noisy])
            self._hold_constants(*before)
        return super().predict(inputs, steps)

    def update(self, readings: Floats, usable: Mask) -> None:
        before = self.belief.mean, self.belief.covariance
        super().update(readings, usable)
        self._hold_constants(*before)

    def _hold_constants(self, mean: Floats, covariance: Floats) -> None:
        """Unless it is learning, turn the update just made into Schmidt's."""
        if not self.learning:
            block = (..., self._block[0], self._block[1])
            self.belief.mean[..., self.constants] = mean[..., self.constants]
            self.belief.covariance[block] = covariance[block]


class GuardedJointFilter(JointFilter):
    _KEPT = Kept(
        copied_means="_copied_means",
        copied_covariances="_copied_covariances",
        failed="_failed",
        suspect="_suspect",
        lessons="lessons",
    )

    def __init__(
        self,
        model: AssumedModel,
        readout: Readout | None,
        step_sd: Floats,
        reading_sd: Floats,
        start: Floats | None,
        input_noise: InputNoise,
        learns: bool = True,
    ) -> None:
        super().__init__(model, readout, step_sd, reading_sd, start, input_noise, learns)
        self._may_learn, self._excitation = learns, Excitation(input_noise.least_movement)
        self._copied_means = np.full((2, len(self.constants)), np.nan)  # the newer, the older
        self._copied_covariances = np.array([self.belief.covariance[self._block]] * 2)
        self._failed = self._suspect = False
        self.lessons = 0

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        moving = self._excitation.moving(inputs)
        self.learning = self._may_learn and moving and steps == 1 and not self._suspect
        prediction = super().predict(inputs, steps)
        if np.isnan(self._copied_means).any():
            self._copied_means[:] = self.belief.mean[self.constants]
        return prediction

    def trust(self, suspect: bool, failed: bool) -> None:
        if failed and not self._failed:
            self._unlearn()
        self._suspect, self._failed = suspect or failed, failed
        self.learning = self.learning and not self._suspect

    def update(self, readings: Floats, usable: Mask) -> None:
        super().update(readings, usable)
        if not self.learning:
            return
        self.lessons += 1
        if self.lessons % _COPY_EVERY == 0:
            mean, covariance = self.belief.mean[self.constants], self.belief.covariance[self._block]
            self._copied_means = np.array([mean, self._copied_means[0]])
            self._copied_covariances = np.array([covariance, self._copied_covariances[0]])

    def reacquire(self, readings: Floats, usable: Mask) -> Prediction:
        self._unlearn()
        self.learning = False
        return super().reacquire(readings, usable)

    def alarms(self) -> list[Alarm]:
        return []

    def notices(self) -> list[Notice]:
        return []

    def _unlearn(self) -> None:
        """Go back to the older copy of the constants. The states follow by their regression."""
        if not len(self.constants):
            return
        belief, mean, covariance = self.belief, self._copied_means[1], self._copied_covariances[1]
        now = belief.covariance[self._block]
        slopes = belief.covariance[:, self.constants] @ inverse(now)
        shift = slopes @ (mean - belief.mean[self.constants])
        belief.mean = self.model.bounded(belief.mean + shift)
        belief.covariance = symmetric(belief.covariance + slopes @ (covariance - now) @ slopes.T)
        self._expected = self._expected + self._observation @ shift
        self._copied_means[0], self._copied_covariances[0] = mean, covariance

    def snapshot(self) -> Snapshot:
        own = nest(guards=self._KEPT.take(self), excitation=self._excitation.snapshot())
        return {**super().snapshot(), **own}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._KEPT.put(self, part(snapshot, "guards"))
        self._excitation.restore(part(snapshot, "excitation"))
