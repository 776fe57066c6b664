"""Process and sensors as one linear system (Pottmann and others, eqs. 15 to 19, and 56).

The state is: the process states, the quantity at each past step that a delay reaches, the output
of each sensor's lag, each sensor's bias, and the error that all sensors share.
"""

import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import repeated
from firmware_py.fusion.model import FusionModel


@dataclass(frozen=True, slots=True)
class System:
    transition: Floats  # (n, n)
    input_gain: Floats  # (n, inputs)
    process_noise: Floats  # (n, n)
    bias_noise: Floats  # (n, n), of the biases and the common error
    observation: Floats  # (sensors, n)
    sensor_noise: Floats  # (sensors, sensors)
    quantity: Floats  # (n,): picks the quantity out of the state
    biases: Floats  # (sensors, n): picks each bias, or nothing
    initial_covariance: Floats  # (n, n), of those alone
    anywhere: Floats  # (n, n): "the plant may be anywhere", scaled to a quantity variance of 1
    together: Floats  # (n,): the quantity up and every bias down, which no biased sensor sees


def build_system(model: FusionModel) -> System:
    process, sensors = model.process, model.sensors
    order = len(process.transition)
    depth = max(math.ceil(sensor.delay_steps) for sensor in sensors)
    lagged = [i for i, sensor in enumerate(sensors) if sensor.lag_steps > 0]
    biased = [i for i, sensor in enumerate(sensors) if sensor.biased]
    first_lag, first_bias = order + depth, order + depth + len(lagged)
    shared = model.common_error
    size = first_bias + len(biased) + bool(shared)
    unit = np.eye(size)
    gains = np.array([sensor.gain for sensor in sensors])

    quantity = process.output @ unit[:order]
    past = np.vstack([quantity, unit[order:first_lag]])  # row k is the quantity k steps ago
    transition = unit.copy()
    transition[:order, :order] = process.transition
    transition[order:first_lag] = past[:-1]

    seen = np.zeros((len(sensors), size))
    for i, sensor in enumerate(sensors):
        whole, fraction = math.floor(sensor.delay_steps), sensor.delay_steps % 1
        seen[i] = (1 - fraction) * past[whole] + fraction * past[min(whole + 1, depth)]
    then_lag = unit.copy()  # a lag follows the quantity of the step just reached
    for state, i in enumerate(lagged, first_lag):
        keep = math.exp(-1 / sensors[i].lag_steps)
        then_lag[state] = keep * unit[state] + (1 - keep) * seen[i]
        seen[i] = unit[state]

    biases = np.zeros((len(sensors), size))
    for state, i in enumerate(biased, first_bias):
        biases[i, state] = 1.0
        transition[state, state] = math.exp(-1 / sensors[i].bias_steps)
    common = gains @ biases
    drifts = _covariance([sensor.bias_variance for sensor in sensors], model.bias_correlation)

    into_state = then_lag[:, :order]
    input_gain = np.zeros((order, 0)) if process.input_gain is None else process.input_gain
    anywhere = _anywhere(model, size, first_bias)
    bias_noise = biases.T @ drifts @ biases
    initial = np.diag(np.array([sensor.bias_sd**2 for sensor in sensors]) @ biases)
    together = anywhere @ quantity - common if len(biased) == len(sensors) else np.zeros(size)
    if shared:
        transition[-1, -1] = keep = math.exp(-1 / shared.time_steps)
        bias_noise[-1, -1], initial[-1, -1] = shared.variance * (1 - keep**2), shared.variance
        quantity = quantity + unit[-1]
        together = together if together.any() else unit[-1]
    return System(
        transition=then_lag @ transition,
        input_gain=into_state @ input_gain,
        process_noise=into_state @ process.noise @ into_state.T,
        bias_noise=bias_noise,
        observation=gains[:, None] * seen + biases,
        sensor_noise=_covariance([s.variance for s in sensors], model.noise_correlation),
        quantity=quantity,
        biases=biases,
        initial_covariance=initial,
        anywhere=anywhere,
        together=together,
    )


def _covariance(variances: list[float], correlation: Floats | None) -> Floats:
    """Sensors past the end of the correlation matrix are independent."""
    whole = np.eye(len(variances))
    if correlation is not None:
        whole[: len(correlation), : len(correlation)] = correlation
    sd = np.sqrt(variances)
    whole *= np.outer(sd, sd)
    return whole


def _anywhere(model: FusionModel, size: int, first_bias: int) -> Floats:
    """Takes its shape from where the process noise pushes the states, so it suits any units."""
    process = model.process
    order = len(process.transition)
    reach = repeated(process.transition, process.noise, 10 * order)[2]
    variance = process.output @ reach @ process.output
    if not variance > 0:
        raise ValueError("the process noise never reaches the quantity")
    spread = np.zeros((size, order))
    spread[:order] = np.eye(order)
    spread[order:first_bias] = process.output
    anywhere: Floats = spread @ reach @ spread.T / variance
    return anywhere
