"""The shipped heat exchanger model, its rivals, and data for both."""

import itertools

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

from edge_agent.site.families.switching import parse_model
from firmware_py.control.pid import Gains, Pid
from hil import run_scenario
from hil.plan import BUILT_IN
from simulators.heat_exchanger import HeatExchanger
from simulators.heat_exchanger.physics import Exchanger
from simulators.simulation import Simulation

FOLDER = BUILT_IN / "heat_exchanger"
SEEN = np.ones(1, dtype=bool)


def shipped_model():
    return parse_model((FOLDER / "model.json").read_bytes())[0]


def simulated(seed, steps):
    """The steam valve, the outlet's reading, and the true mode from 0."""
    simulation = Simulation(HeatExchanger, seed)
    samples = [simulation.step() for _ in range(steps)]
    table = np.array([(s.new["FV202"], s.new["TT201"], s.truth["mode"] - 1) for s in samples])
    return table[:, :1], table[:, 1:2], table[:, 2].astype(int)


def tracked(tracker, inputs, readings):
    """The mode probabilities after each step."""
    found = []
    for given, reading in zip(inputs, readings, strict=True):
        tracker.propose(given)
        tracker.update(reading, SEEN)
        found.append(tracker.probabilities)
    return np.array(found)


def histories(model, inputs):
    steps = np.maximum(np.arange(len(inputs))[:, None] - np.arange(model.history), 0)
    return inputs[steps].reshape(len(inputs), -1)


def imm_tracked(model, inputs, readings):
    filters, states = [], len(model.initial_mean)
    for mode, gain in enumerate(model.history_gain()):
        each = KalmanFilter(states, 1)
        each.x, each.P = model.initial_mean.copy(), model.initial_covariance.copy()
        each.F, each.Q = model.transition[mode], model.process_noise[mode]
        each.H, each.R = model.observation[mode], model.sensor_noise[mode]
        each.B = np.column_stack([gain.reshape(states, -1), model.offset[mode]])
        filters.append(each)
    imm, found = IMMEstimator(filters, np.ones(len(filters)), model.switching), []
    for recent, reading in zip(histories(model, inputs), readings, strict=True):
        imm.predict(np.append(recent, 1.0))
        imm.update(reading)
        found.append(imm.mu.copy())
    return np.array(found)


def best_pid_for_normal_flow():
    """The gains that settle a step soonest on the true plant, with at most 5% of overshoot."""

    def settling(gains):
        plant, pid, rng = Exchanger(32, 49.5, 25), Pid(5, 80, 10), np.random.default_rng(0)
        target, path = plant.outlet + 5, []
        pid.start(32, plant.outlet, plant.outlet)
        for _ in range(100):
            valve = pid.step(gains, target, plant.outlet + rng.normal(0, 0.005**0.5))
            plant.advance(2.0, valve, 49.5, 25, 0)
            path.append(plant.outlet - target)
        late = np.abs(path) > 0.25
        return (max(path) > 0.25, late.nonzero()[0][-1], np.abs(path).sum())

    grid = itertools.product(np.arange(1.25, 3.1, 0.25), (8, 9, 10, 11, 12, 14), (0, 1.5, 2.5, 3.5))
    return min((Gains(*map(float, each)) for each in grid), key=settling)


def responses(folder, gains=None, seed=None):
    """Overshoot and settling time at normal, very high and very low flow, on the rig."""
    site = (FOLDER / "site.toml").read_text().replace('"model.json"', f"'{FOLDER}/model.json'")
    if gains:
        times = (
            f"integral_time = {2 * gains.integral_steps}, derivative_time = "
            f"{2 * gains.derivative_steps}"
        )
        site += f"gains = {{ gain = {gains.gain}, {times} }}\n"
    (folder / "site.toml").write_text(site)
    (path := folder / "control.toml").write_text(
        'site = "site.toml"\n' + (FOLDER / "control.toml").read_text()
    )
    checks = run_scenario(path, seed=seed).checks
    figures = [
        np.inf if each.value is None else each.value for each in checks if "flow" in each.name
    ]
    return np.reshape(figures, (3, 2)).T
