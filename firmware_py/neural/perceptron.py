"""One hidden tanh layer beside a linear path, as a view of a flat array of weights.

Values are (..., lanes, width). Axes before the lanes pair with the weights' own leading axes, so
one call runs many lanes on one set of weights, or one lane on each of several.
"""

from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats

_LARGEST = 50.0  # no loop through a network can run away; outputs are usually near 1


class Shape(NamedTuple):
    inputs: int  # with the constant 1
    hidden: int
    outputs: int

    @property
    def size(self) -> int:
        return self.inputs * (self.hidden + self.outputs) + self.hidden * self.outputs


class Pass(NamedTuple):
    given: Floats
    hidden: Floats
    result: Floats

    def first(self) -> "Pass":
        """Of the first set of weights."""
        return Pass(self.given[0], self.hidden[0], self.result[0])


class Perceptron:
    def __init__(self, shape: Shape, weights: Floats) -> None:
        self.shape, lead = shape, weights.shape[:-1]
        cut = shape.inputs * (shape.hidden + shape.outputs)
        self.first = weights[..., :cut].reshape(*lead, shape.inputs, shape.hidden + shape.outputs)
        self.second = weights[..., cut:].reshape(*lead, shape.hidden, shape.outputs)

    def forward(self, given: Floats) -> Pass:
        sums, count = given @ self.first, self.shape.hidden
        hidden = np.tanh(sums[..., :count])
        result = hidden @ self.second
        result += sums[..., count:]
        return Pass(given, hidden, np.minimum(np.maximum(result, -_LARGEST), _LARGEST))

    def backward(self, done: Pass, slope: Floats, gradient: "Perceptron") -> Floats:
        """Given a cost's slope by the result, add to `gradient` and return it by what was given.

        This is for one set of weights.
        """
        slope = slope * (np.abs(done.result) < _LARGEST)
        by_hidden = slope.dot(self.second.T) * (1 - done.hidden * done.hidden)
        by_sums = np.concatenate((by_hidden, slope), axis=-1)
        gradient.second += done.hidden.T.dot(slope)
        gradient.first += done.given.T.dot(by_sums)
        by_given: Floats = by_sums.dot(self.first.T)
        return by_given
