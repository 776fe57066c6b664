import dataclasses

import numpy as np
import pytest

from firmware_py.neural.design import framed
from firmware_py.neural.perceptron import Perceptron, Shape
from firmware_py.neural.recursion import Recursion
from recipes.neural import MODELS, simulated_rows
from tests.support.neural import shipped
from tools.fit.neural.training import Targets, through_time


def check(cost, weights, gradient, parts, rng):
    """Along random directions within each part, by central differences."""
    for part in parts:
        for _ in range(3):
            direction = np.zeros_like(weights)
            direction[part] = rng.normal(size=len(part)) * 1e-6
            slope = (cost(weights + direction) - cost(weights - direction)) / 2
            assert abs(slope) > 1e-12
            assert gradient @ direction == pytest.approx(slope, rel=2e-3)


def setting(plant):
    design, rng = shipped(plant)[0], np.random.default_rng(0)
    weights = design.weights + 0.003 * rng.normal(size=len(design.weights))
    design, rows = dataclasses.replace(design, weights=weights), simulated_rows(plant, 3, 12)
    parts = np.split(np.arange(len(weights)), np.cumsum([s.size for s in design.shapes])[:-1])
    readings = framed(rows.readings, design.reading_frame)[:, None]
    return design, MODELS[plant][0](), rows.inputs[:, None], readings, parts, rng


def test_a_networks_gradient_which_is_all_of_teacher_forcing():
    rng, shape = np.random.default_rng(0), Shape(5, 4, 3)
    weights, given, gradient = rng.normal(size=shape.size), rng.normal(size=(7, 5)), np.zeros(47)
    done = (network := Perceptron(shape, weights)).forward(given)
    network.backward(done, 2 * done.result, Perceptron(shape, gradient))

    def cost(w):
        return (Perceptron(shape, w).forward(given).result ** 2).sum()

    check(cost, weights, gradient, np.arange(47)[:, None], rng)


@pytest.mark.parametrize("plant", MODELS)
def test_the_gradient_through_time_with_readings_missing(plant):
    design, model, inputs, readings, parts, rng = setting(plant)
    wanted = rng.normal(size=(12, 1, len(design.states)))
    usable = rng.random(readings.shape) < 0.7
    targets = Targets(readings, usable, 3 + 0 * readings, wanted, 2 + 0 * wanted)

    def cost(weights, gradient=None):
        recursion = Recursion(design, model, weights)
        gradient = 0 * weights if gradient is None else gradient
        return through_time(recursion, recursion.start(inputs[0]), inputs, targets, gradient)[0]

    cost(design.weights, gradient := 0 * design.weights)
    check(cost, design.weights, gradient, parts, rng)


@pytest.mark.parametrize("plant", MODELS)
def test_the_online_gradient_with_the_error_taps_held_as_the_paper_has_it(plant):
    design, model, inputs, readings, parts, rng = setting(plant)
    usable, plain = np.ones(len(design.readings), bool), Recursion(design, model, design.weights)
    memory = plain.start(inputs[0])
    for k in range(10):
        memory = plain.update(memory, plain.predict(memory, inputs[k]), readings[k], usable).memory
    first = plain.predict(memory, inputs[10])
    after = plain.update(memory, first, readings[10], usable)
    second, gradient = plain.predict(after.memory, inputs[11], True), 0 * design.weights
    passes = first.state_pass, second.output_pass, after.update_pass
    slope, into = 2 * (second.readings - readings[11]), design.networks(gradient)
    plain.online_gradient(passes, second.jacobian[0], slope, after.memory.state, into)

    def cost(weights):
        moved = Recursion(design, model, weights)
        ahead = moved.predict(memory, inputs[10])._replace(readings=first.readings)
        state = moved.update(memory, ahead, readings[10], usable).memory.state
        predicted = moved.predict(after.memory._replace(state=state), inputs[11]).readings
        return ((predicted - readings[11]) ** 2).sum()

    check(cost, design.weights, gradient, parts, rng)
