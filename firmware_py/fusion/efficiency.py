"""What would one more sensor buy? The efficiency factors of Pottmann and others, section 3.4."""

import math
from dataclasses import replace

import numpy as np

from firmware_py.core.gaussian import Gaussian
from firmware_py.fusion.model import FusionModel, Process, Sensor
from firmware_py.fusion.system import build_system

_MOST_STEPS = 200_000
_SETTLED = 1e-10


def steady_variance(model: FusionModel, reference_every_steps: int = 0) -> float:
    """The error variance once the filter has settled, averaged over the sensors' periods.

    Nothing bounds the error of sensors that all drift but a reference, so biases count only if
    `reference_every_steps` says how often one is drawn. Its delay is not counted.
    """
    if model.reference and reference_every_steps:
        lab = Sensor("reference", model.reference.variance, period_steps=reference_every_steps)
        sensors = (*model.sensors, lab)
    else:
        sensors = tuple(replace(s, bias_variance=0.0, bias_sd=0.0) for s in model.sensors)
    system = build_system(replace(model, sensors=sensors))
    shared = model.common_error
    if shared and len(sensors) > len(model.sensors):  # the reference does see that error
        system.observation[-1, -1] = 1.0
        system.sensor_noise[-1, -1] += shared.noise_variance
    periods = np.array([sensor.period_steps for sensor in sensors])
    cycle = min(math.lcm(*periods.tolist()), 4 * int(periods.max()))
    noise = system.process_noise + system.bias_noise
    belief = Gaussian(np.zeros(len(noise)), system.anywhere * system.sensor_noise.max())
    average = math.inf
    for start in range(0, _MOST_STEPS, cycle):
        total = 0.0
        for step in range(start, start + cycle):
            belief.predict(system.transition, noise)
            if len(due := (step % periods == 0).nonzero()[0]):
                sensor_noise = system.sensor_noise[due[:, None], due]
                belief.update(system.observation[due], sensor_noise, np.zeros(len(due)))
            total += float(system.quantity @ belief.covariance @ system.quantity)
        average, before = total / cycle, average
        settled = _SETTLED if cycle < 20 else 1e-3
        if start > len(noise) and abs(average - before) < settled * average:
            break
    return float(average) + (shared.noise_variance if shared else 0.0)


def efficiency(model: FusionModel, *added: Sensor, reference_every_steps: int = 0) -> float:
    """The error variance without the added sensors over that with them (eqs. 31, 39 and 44)."""
    richer = replace(model, sensors=(*model.sensors, *added))
    return steady_variance(model, reference_every_steps) / steady_variance(
        richer, reference_every_steps
    )


def correction_variance(process: Process, sensor_variance: float) -> float:
    """How much one plain sensor moves a settled estimate each step. Eq. 28: P for a random walk."""
    if process.transition.shape == (1, 1) and process.transition[0, 0] == 1:
        return float(process.output @ process.noise @ process.output)
    after = steady_variance(FusionModel(process, (Sensor("plain", sensor_variance),)))
    return after**2 / (sensor_variance - after)
