"""The shipped neural filters, and ways to run and score filters on simulated rows."""

import numpy as np

from edge_agent.site.families.neural import parse_model
from firmware_py import Monitor, SensorLimits
from firmware_py.models.readout import Readout
from firmware_py.neural import LearningLimits, NeuralFilter
from recipes.neural import MODELS
from tests.support.system import ROOT

FROZEN = LearningLimits(rate=0.0)


def shipped(plant):
    return parse_model((ROOT / "hil/scenarios" / plant / "model.json").read_bytes())[:2]


def neural(plant, limits=None, design=None):
    make, outputs = MODELS[plant]
    model = make()
    return NeuralFilter(design or shipped(plant)[0], model, Readout(model.states, outputs), limits)


def extended(plant, tuning, learns=True, model=None):
    make, outputs = MODELS[plant]
    model = model or make()
    readout = Readout(model.states, outputs, calibration=tuning.calibration)
    return tuning.filter(model, readout, learns)


def monitored(estimator):
    limits = SensorLimits(outlier_sd=8, innovation_variance=3)
    return Monitor(estimator, dict.fromkeys(estimator.signals.readings, limits))


def reports(monitor, rows):
    return [monitor.step(y, u) for u, y in zip(rows.inputs, rows.readings, strict=True)]


def estimates(estimator, rows):
    """With no sensor tests: the means and the sd."""
    means, sd = [], []
    for inputs, readings in zip(rows.inputs, rows.readings, strict=True):
        estimator.predict(inputs, 1)
        estimator.update(readings, ~np.isnan(readings))
        means.append((estimate := estimator.estimate()).mean)
        sd.append(estimate.sd)
    return np.array(means), np.array(sd)


def truth(plant, rows):
    make, outputs = MODELS[plant]
    return rows.states[:, [make().states.index(name) for name in outputs]]
