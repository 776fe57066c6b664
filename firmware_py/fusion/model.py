"""What fusion assumes of the process and of each sensor (Pottmann and others, 3.1 and 3.2)."""

import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.fusion.settings import FusionSettings


@dataclass(frozen=True, slots=True)
class Process:
    """x' = transition x + input_gain u + v, and the quantity is output . x (eqs. 3 and 4)."""

    transition: Floats  # (n, n)
    noise: Floats  # (n, n), the covariance of v
    output: Floats  # (n,)
    inputs: tuple[str, ...] = ()
    input_gain: Floats | None = None  # (n, inputs)


def random_walk(variance: float) -> Process:
    """Eq. 6, for when nothing is known but that the quantity moves smoothly."""
    return Process(np.eye(1), np.array([[variance]], dtype=float), np.ones(1))


@dataclass(frozen=True, slots=True)
class Sensor:
    """Reads gain * (the quantity, delayed and lagged) + offset + bias + noise."""

    name: str
    variance: float
    bias_variance: float = 0.0  # added to the bias each step (eq. 10)
    bias_sd: float = 0.0  # of the bias at the start; with no bias_variance it is eq. 8
    bias_steps: float = math.inf  # time constant with which the bias falls back to zero
    delay_steps: float = 0.0
    lag_steps: float = 0.0  # first-order time constant
    period_steps: int = 1  # used only to foresee precision: the filter takes what it is given
    gain: float = 1.0
    offset: float = 0.0

    @property
    def biased(self) -> bool:
        return self.bias_variance > 0 or self.bias_sd > 0


@dataclass(frozen=True, slots=True)
class Reference:
    """An unbiased sample that arrives late, and perhaps out of order (section 3.4.4)."""

    name: str
    variance: float
    max_delay_steps: int


@dataclass(frozen=True, slots=True)
class CommonError:
    """What all the sensors miss together, so that only the reference can show it.

    The quantity is what the sensors see plus this error (a Berkson error). One part is a
    first-order Gauss-Markov process, and the other is too quick for the reference to follow.
    """

    variance: float
    time_steps: float
    noise_variance: float = 0.0


@dataclass(frozen=True, slots=True)
class FusionModel:
    process: Process
    sensors: tuple[Sensor, ...]
    reference: Reference | None = None
    bias_correlation: Floats | None = None  # (sensors, sensors), of the steps that biases take
    noise_correlation: Floats | None = None  # (sensors, sensors)
    adapt: bool = True  # raise the process noise while the plant outruns it (section 4.1.1)
    common_error: CommonError | None = None  # with it, the band also learns from the reference
    settings: FusionSettings = FusionSettings()  # noqa: RUF009 (it is frozen)
