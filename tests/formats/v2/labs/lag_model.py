"""An estimator as a user would write one: a first-order lag, read by two sensors."""

import numpy as np

from firmware_py import Estimate, Gaussian, Prediction, Signals


class Lag:
    def __init__(self, input_tag="u", fails_above=np.inf, diverges_above=np.inf):
        self.signals = Signals(inputs=(input_tag,), readings=("a", "b"), outputs=("level",))
        self._limits = fails_above, diverges_above
        self._belief = Gaussian(np.zeros(1), np.array([[1e4]]))

    def predict(self, inputs, steps):
        if inputs[0] > self._limits[0]:
            raise ZeroDivisionError("the model cannot take that input")
        keep = 0.9**steps if inputs[0] <= self._limits[1] else np.inf
        self._belief.predict(np.array([[keep]]), np.array([[1e-4 * steps]]), (1 - keep) * inputs)
        return Prediction(*self._belief.project(np.ones((2, 1)), 0.01 * np.eye(2)))

    def update(self, readings, usable):
        if count := usable.sum():
            self._belief.update(np.ones((count, 1)), 0.01 * np.eye(count), readings[usable])

    def estimate(self):
        return Estimate(self._belief.mean, np.sqrt(self._belief.covariance[0]))

    def snapshot(self):
        return {"mean": self._belief.mean.copy(), "covariance": self._belief.covariance.copy()}

    def restore(self, snapshot):
        self._belief = Gaussian(snapshot["mean"].copy(), snapshot["covariance"].copy())
