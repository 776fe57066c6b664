"""The neural filter as an estimator: a learner and its frozen twin, stepped as a batch of two."""

import math
from typing import Any

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.estimator import Estimate, Prediction, Signals
from firmware_py.core.report import UNTRAINED
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.extended import MOST_STEPS_CAUGHT_UP
from firmware_py.models.readout import Readout
from firmware_py.neural.correction import Correction
from firmware_py.neural.design import Design, framed
from firmware_py.neural.learning import Learning, LearningLimits
from firmware_py.neural.perceptron import Pass
from firmware_py.neural.recursion import Memory, Predicted, Recursion

_MARGIN = 0.1  # of the trained range, on each side
_PATIENCE = 10  # steps outside it before an alarm, and inside it before that clears
# Doubt multiplies the variances measured on held-out rows. It fades to 1.
_COLD_DOUBT, _UNTRAINED_DOUBT, _BLIND_DOUBT, _SETTLED_DOUBT = 25.0, 9.0, 25.0, 1.5
_FADE_STEPS = 60
_MEMORY = Kept(
    state="state",
    readings="readings",
    inputs="inputs",
    state_errors="state_errors",
    output_errors="output_errors",
    innovations="innovations",
)
_PASS = Kept(given="given", hidden="hidden", result="result")


def cold_doubt(cold_start: tuple[float, float], age_steps: Any) -> Any:
    """The factor on the states' variances that training measured, so long after a cold start."""
    doubt, fading_steps = cold_start
    return 1 + (doubt - 1) * math.e ** (-age_steps / fading_steps)


def _for_both(values: Floats) -> Floats:
    """As (2, 1, width): one lane for the learner, and one for its twin."""
    return values[None, None].repeat(2, axis=0)


class NeuralFilter:
    _KEPT = Kept(
        doubt="_doubt",
        outside="_outside",
        untrained="_untrained",
        failed="_failed",
        started="_started",
        age="_age",
    )

    def __init__(
        self,
        design: Design,
        model: AssumedModel | None = None,
        readout: Readout | None = None,
        limits: LearningLimits | None = None,
    ) -> None:
        design.check()
        model = design.checked_model(model)
        self._design, self._readout = design, readout or Readout(design.states)
        outputs, faults = self._readout.outputs, self._readout.faults
        self.signals = Signals(design.inputs, design.readings, outputs, faults=faults)
        self.learning = Learning(design, limits or LearningLimits())
        self._recursion = Recursion(design, model, self.learning.weights)
        self._learner = Recursion(design, model, self.learning.weights[0])
        self._gradient = np.zeros_like(design.weights)
        self._into = design.networks(self._gradient)
        low, high = design.input_frame[2:]
        self._low, self._high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        self._precision = design.reading_frame[1] ** 2 / design.innovation_covariance.diagonal()
        shown = self._readout.shown
        self._departure = np.zeros(len(design.states))
        self._departure[shown] = (design.state_frame[1] / design.state_sd)[shown] ** 2 / len(shown)

        usual_inputs, usual_states = design.input_frame[0], design.state_frame[0]
        self._memory = self._recursion.start(_for_both(usual_inputs), _for_both(usual_states))
        self._last = tuple(
            Pass(*(np.zeros((2, 1, width)) for width in design.shapes[which])) for which in (0, 2)
        )
        self._correction = None if design.correction is None else Correction(design, (2, 1))
        self._outside = np.zeros(len(design.inputs), dtype=np.int64)
        self._untrained = np.zeros(len(design.inputs), dtype=bool)
        self._doubt, self._started, self._age = _COLD_DOUBT, False, 0
        self._suspect = self._failed = self._teaching = False
        self._notices: list[Notice] = []
        self._ahead: Predicted

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        recursion, both = self._recursion, _for_both(inputs)
        if not self._started:
            self._memory, self._started = recursion.start(both), True
        for _ in range(min(steps - 1, MOST_STEPS_CAUGHT_UP)):
            ahead = recursion.predict(self._memory, both)
            unseen = np.zeros(len(self._precision), dtype=bool)
            self._memory = recursion.update(self._memory, ahead, ahead.readings, unseen).memory
            if self._correction:
                self._correction.remember(self._memory)
        self._doubt += min((steps - 1) * _BLIND_DOUBT / _FADE_STEPS, _COLD_DOUBT)
        self._check_range(inputs)
        wanted = self.learning.wanted(inputs)
        self._teaching = wanted and steps == 1 and self._doubt < _SETTLED_DOUBT
        self._ahead = recursion.predict(self._memory, both, with_jacobian=self._teaching)
        return self._prediction()

    def trust(self, suspect: bool, failed: bool) -> None:
        if failed and not self._failed:
            self.learning.unlearn()
        self._suspect, self._failed = suspect, failed

    def update(self, readings: Floats, usable: Mask) -> None:
        ahead, before = self._ahead, self._memory
        readings = framed(readings, self._design.reading_frame)
        self._memory, update_pass, _ = self._recursion.update(before, ahead, readings, usable)
        last, self._last = self._last, (ahead.state_pass, update_pass)
        if self._correction:
            self._correction.remember(self._memory)
        self._age += 1
        used = int(np.count_nonzero(usable))
        self._doubt += ((_BLIND_DOUBT if self._failed else 1.0) - self._doubt) / _FADE_STEPS
        if not used or self._suspect or self._failed:
            return
        errors = np.where(usable, ahead.readings - readings, 0.0)
        weighted = errors * self._precision
        own, frozen = (errors @ weighted.swapaxes(1, 2)).ravel().tolist()
        if self._teaching and ahead.jacobian is not None:
            self._gradient.fill(0.0)
            passes = last[0].first(), ahead.output_pass.first(), last[1].first()
            self._learner.online_gradient(
                passes, ahead.jacobian[0, 0], 2 * weighted[0], before.state[0], self._into
            )
            self.learning.learn(self._gradient)
        apart = self._memory.state[0, 0] - self._memory.state[1, 0]
        departure = (apart * apart).dot(self._departure) / self._doubt
        if why := self.learning.compare(own / used, frozen / used, departure):
            for memory in self._memory:
                memory[0] = memory[1]
            self._notices = [Notice("rolled_back", f"learning was undone, as {why}")]

    def estimate(self) -> Estimate:
        centre, scale = self._design.state_frame[:2]
        doubt = max(self._doubt, cold_doubt(self._design.cold_start, self._age))
        sd = self._design.state_sd * math.sqrt(doubt)
        state = self._memory.state
        if self._correction:
            state = self._correction.applied(state)
        return self._readout.estimate(state[0, 0] * scale + centre, sd)

    def alarms(self) -> list[Alarm]:
        design, alarms = self._design, []
        for i in self._untrained.nonzero()[0].tolist():
            name, (low, high) = design.inputs[i], design.input_frame[2:, i]
            detail = f"{name} is outside what the filter was trained on, {low:.4g} to {high:.4g}"
            alarms.append(Alarm(name, UNTRAINED, detail))
        return alarms

    def notices(self) -> list[Notice]:
        notices, self._notices = self._notices, []
        return notices

    @property
    def jump_covariance(self) -> Floats:
        return np.zeros_like(self._design.innovation_covariance)

    def widen(self, factor: float) -> Prediction:
        return self._prediction()

    def reacquire(self, readings: Floats, usable: Mask) -> Prediction:
        """The weights stay, less the latest lessons. The update network finds its own way back."""
        errors = framed(readings, self._design.reading_frame) - self._ahead.readings[0, 0]
        self._doubt = float(np.max((errors**2 * self._precision)[usable], initial=_COLD_DOUBT))
        self._teaching, self._age = False, 0
        self.learning.unlearn()
        return self._prediction()

    def relearn_bias(self, sensor: int, variance: float) -> None:
        """It keeps no biases."""

    def _prediction(self) -> Prediction:
        centre, scale = self._design.reading_frame[:2]
        covariance = self._design.innovation_covariance * self._doubt
        return Prediction(self._ahead.readings[0, 0] * scale + centre, covariance)

    def _check_range(self, inputs: Floats) -> None:
        outside = (inputs < self._low) | (inputs > self._high)
        if some(outside):
            self._doubt = max(self._doubt, _UNTRAINED_DOUBT)
        elif not some(self._outside):
            return
        self._outside = np.clip(self._outside + 2 * outside - 1, 0, _PATIENCE)
        self._untrained = (self._untrained | (self._outside == _PATIENCE)) & (self._outside > 0)

    def snapshot(self) -> Snapshot:
        return nest(
            own=self._KEPT.take(self),
            learning=self.learning.snapshot(),
            memory=_MEMORY.take(self._memory),
            state_pass=_PASS.take(self._last[0]),
            update_pass=_PASS.take(self._last[1]),
            correction=self._correction.snapshot() if self._correction else {},
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        self.learning.restore(part(snapshot, "learning"))
        if self._correction:
            self._correction.restore(part(snapshot, "correction"))
        self._memory = Memory(**_MEMORY.attributes(part(snapshot, "memory")))
        self._last = tuple(
            Pass(**_PASS.attributes(part(snapshot, f"{which}_pass")))
            for which in ("state", "update")
        )
