"""All that training finds: sizes, scales, weights, and what held-out rows say of the errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.models.assumed import AssumedModel, State
from firmware_py.neural.perceptron import Perceptron, Shape

CORRECTION_TAPS, CORRECTION_MEANS = 8, (10, 33, 100)  # the means' memories are in steps


class Perceptrons(NamedTuple):
    state: Perceptron  # f_NN of eq. 2
    output: Perceptron  # h_NN of eq. 5
    update: Perceptron  # K_NN of eq. 8


@dataclass(frozen=True)
class Design:
    """The networks work on (value - centre) / scale. A `_frame` has those two rows, and then the
    lowest and highest values: for inputs those trained on, and for states those allowed.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    readings: tuple[str, ...]
    hidden: int
    input_taps: int
    taps: int  # of the readings, and of each error
    state_frame: Floats
    input_frame: Floats
    reading_frame: Floats
    # The usual size, in scales, of what each network gives and of the innovations
    state_size: Floats
    output_size: Floats
    update_size: Floats
    innovation_size: Floats
    input_noise: Floats  # sd, in scales
    start_shift: Floats  # how far the states usually are from where the model starts them
    weights: Floats
    state_sd: Floats
    innovation_covariance: Floats
    keep: float | None = None  # with no assumed model, the share of a state that a step keeps
    # The least factor on the states' variances at a cold start, and the steps in which it fades
    cold_start: tuple[float, float] = (1.0, 1.0)
    correction: Floats | None = None  # (terms, states): the weights of a `Correction`

    @property
    def correction_terms(self) -> int:
        past = (CORRECTION_TAPS + len(CORRECTION_MEANS)) * (len(self.inputs) + len(self.readings))
        return 3 * past + len(self.states) + 1

    @property
    def shapes(self) -> tuple[Shape, Shape, Shape]:
        states, readings = len(self.states), len(self.readings)
        shared = 1 + self.taps * readings + self.input_taps * len(self.inputs)
        return (
            Shape(shared + (1 + self.taps) * states, self.hidden, states),
            Shape(shared + (1 + self.taps) * readings, self.hidden, readings),
            Shape(1 + states + 2 * self.taps * readings, self.hidden, states),
        )

    def networks(self, weights: Floats) -> Perceptrons:
        """Views: a change of `weights` in place changes them."""
        ends = np.cumsum([shape.size for shape in self.shapes])
        return Perceptrons(*map(Perceptron, self.shapes, np.split(weights, ends[:-1], axis=-1)))

    def check(self) -> None:
        """Raises ValueError if the arrays do not fit together."""
        n, p, m = len(self.states), len(self.inputs), len(self.readings)
        if min(n, p, self.hidden, self.input_taps, self.taps) < 1:
            raise ValueError("it needs a state, an input, a hidden unit and a tap of each kind")
        if not min(self.cold_start) >= 1:
            raise ValueError("cold_start must be two numbers of 1 or more")
        wanted = {
            "state_frame": (4, n),
            "input_frame": (4, p),
            "reading_frame": (4, m),
            "state_size": (n,),
            "output_size": (m,),
            "update_size": (n,),
            "innovation_size": (m,),
            "input_noise": (p,),
            "start_shift": (n,),
            "weights": (sum(shape.size for shape in self.shapes),),
            "state_sd": (n,),
            "innovation_covariance": (m, m),
        }
        if self.correction is not None:
            wanted["correction"] = (self.correction_terms, n)
        for name, shape in wanted.items():
            if (own := getattr(self, name)).shape != shape or not np.isfinite(own).all():
                raise ValueError(f"{name} must be finite numbers in the shape {shape}")

    def checked_model(self, model: AssumedModel | None) -> AssumedModel:
        """`model` or its stand-in. Raises ValueError if it was trained for another."""
        if (model is None) != (self.keep is not None):
            raise ValueError(f"it was trained {'without a' if model else 'with an assumed'} model")
        model = model or self.forgetful_model()
        for kind in ("states", "inputs", "readings"):
            if (trained := getattr(self, kind)) != getattr(model, kind):
                raise ValueError(f"it was trained for a model with the {kind} {', '.join(trained)}")
        return model

    def forgetful_model(self) -> AssumedModel:
        """What stands in for an assumed model: the states fade to their usual values."""
        (centre, scale), keep = self.state_frame[:2], self.keep or 0.0
        return AssumedModel(
            states={name: State(0.0, sd) for name, sd in zip(self.states, scale, strict=True)},
            inputs=self.inputs,
            readings=dict(zip(self.readings, self.reading_frame[1], strict=True)),
            step=lambda x, u: (centre + keep * (x.T - centre)).T,
            observe=lambda x, u: self.reading_frame[0].tolist(),
            start=lambda u: centre.tolist(),
        )


def framed(values: Floats, frame: Floats) -> Floats:
    scaled: Floats = (values - frame[0]) / frame[1]
    return scaled
