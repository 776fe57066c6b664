"""The estimator of a diagnosis that was fitted to a log: a vector autoregression with inputs.

It works on each reading less what the moment of the batch and the regime explain, divided by its
spread there. So one regression and one baseline serve every regime, and every moment of a batch.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.estimator import Estimate, Prediction, Signals
from firmware_py.core.snapshot import Snapshot, nest, part
from firmware_py.diagnosis.regimes import Regimes
from firmware_py.diagnosis.settings import DEFAULTS, Settings
from firmware_py.diagnosis.trajectories import BatchClock, Moment, Trajectories

_NOTHING = np.zeros(0)
_NO_ESTIMATE = Estimate(_NOTHING, _NOTHING)


@dataclass(frozen=True)
class Regression:
    """readings = [earlier readings, this step's and earlier inputs, 1] @ weights, newest first."""

    readings: tuple[str, ...]
    inputs: tuple[str, ...]
    lags: int
    weights: Floats
    usual: Floats  # the readings' means
    sd: Floats  # of the residuals
    trajectories: Trajectories | None = None
    regimes: Regimes | None = None

    def check(self) -> None:
        """Raises ValueError."""
        m, p = len(self.readings), len(self.inputs)
        shapes = (self.weights.shape, self.usual.shape, self.sd.shape)
        fitting = shapes == ((self.lags * (m + p) + p + 1, m), (m,), (m,)) and self.lags > 0
        if not (fitting and np.isfinite(self.weights).all() and (self.sd > 0).all()):
            raise ValueError("its arrays do not fit its signals")
        if self.trajectories:
            self.trajectories.check(m)
        if self.regimes:
            self.regimes.check(m, p)


@dataclass(frozen=True, slots=True, kw_only=True)
class Conditions(Estimate):
    """What a predictor with regimes or trajectories says of a step. It has no outputs."""

    offsets: Floats  # the baseline is of (readings - offsets) / scales
    scales: Floats
    inputs: Floats  # as `Levels` has them: less the batch's tags, and with any `Regimes.aside`
    moment: Moment | None


class Predictor:
    """Predicts each reading from the past. A missing one keeps its last value, unless amended.

    Its inputs are the regression's, and then the tags of any batch and phase.
    """

    def __init__(self, regression: Regression, settings: Settings = DEFAULTS) -> None:
        regression.check()
        self._model, self._covariance = regression, np.diag(regression.sd**2)
        course, lags, size = regression.trajectories, regression.lags, len(regression.readings)
        self._clock = BatchClock(course, settings) if course else None
        self._profiled = bool(course or regression.regimes)
        inputs = (*regression.inputs, *(course.tags if course else ()))
        self.signals = Signals(inputs, regression.readings, ())
        self._known = np.ones(len(regression.weights))  # the next two are views of it
        self._readings = self._known[: lags * size].reshape(lags, size)
        self._inputs = self._known[lags * size : -1].reshape(lags + 1, len(regression.inputs))
        self._readings[:], self._inputs[:] = regression.usual, np.nan
        self._moment: tuple[Floats, Floats] = np.zeros(size), np.ones(size)  # offsets and scales
        self._regime = self._total = self._moment

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        count = self._inputs.shape[1]
        if count:
            self._inputs[1:], self._inputs[0] = self._inputs[:-1], inputs[:count]
            if (oldest := self._inputs.item(-1)) != oldest:
                self._inputs[1:] = np.where(np.isnan(self._inputs), inputs[:count], self._inputs)[
                    1:
                ]
        predicted = self._known.dot(self._model.weights)
        if not self._profiled:
            return Prediction(predicted, self._covariance)
        if self._clock:
            self._moment = self._clock.advance(inputs[count:], steps)
        if self._model.regimes:
            self._regime = self._model.regimes.at(inputs[:count])
        offsets, scales = self._total = self._combined()
        return Prediction(offsets + scales * predicted, self._covariance * scales**2)

    def _combined(self) -> tuple[Floats, Floats]:
        if not (self._clock and self._model.regimes):
            return self._moment if self._clock else self._regime
        (means, spreads), (offsets, scales) = self._moment, self._regime
        return means + spreads * offsets, spreads * scales

    def update(self, readings: Floats, usable: Mask) -> None:
        if self._clock and some(usable):
            unregimed = np.where(usable, readings - self._total[0] + self._moment[0], np.nan)
            self._moment = self._clock.match(unregimed, *self._moment)
            self._total = self._combined()
        self._readings[1:] = self._readings[:-1]
        np.copyto(self._readings[0], self._standard(readings), where=usable)

    def amend(self, stand_ins: Floats) -> None:
        np.copyto(self._readings[0], self._standard(stand_ins), where=np.isfinite(stand_ins))

    def _standard(self, readings: Floats) -> Floats:
        return (readings - self._total[0]) / self._total[1] if self._profiled else readings

    def estimate(self) -> Estimate:
        if not self._profiled:
            return _NO_ESTIMATE
        inputs, (offsets, scales) = self._inputs[0].copy(), self._total
        if self._model.regimes:
            inputs = np.concatenate((inputs, self._model.regimes.aside(inputs)))
        moment = self._clock.moment if self._clock else None
        return Conditions(
            _NOTHING, _NOTHING, offsets=offsets, scales=scales, inputs=inputs, moment=moment
        )

    def snapshot(self) -> Snapshot:
        clock = nest(clock=self._clock.snapshot()) if self._clock else {}
        return {"readings": self._readings.copy(), "inputs": self._inputs.copy(), **clock}

    def restore(self, snapshot: Snapshot) -> None:
        for key, own in (("readings", self._readings), ("inputs", self._inputs)):
            if key not in snapshot or snapshot[key].shape != own.shape:
                raise ValueError(f"the snapshot has no '{key}' of shape {own.shape}")
            own[:] = snapshot[key]
        if self._clock:
            self._clock.restore(part(snapshot, "clock"))
