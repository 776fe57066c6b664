"""A small switching model, draws from it, and its exact mode probabilities by enumeration."""

import numpy as np
from filterpy.kalman import KalmanFilter

from firmware_py.switching import SwitchingModel
from tests.support.exchanger import histories


def jump_model(modes=2, order=2, stay=0.8, unit=1.0, outputs=1, **changes):
    """Each mode has another pole, gain, offset and dead time."""
    k = np.arange(modes)
    transition = np.tile(np.eye(order, k=-1), (modes, 1, 1))
    transition[:, 0, 0] = 0.8 - 0.1 * k
    transition[:, 0, 1:2] = -0.1
    first = np.eye(order)[0]
    keys = {
        "switching": (np.full((modes, modes), 1 - stay) + np.eye(modes) * (modes * stay - 1))
        / (modes - 1)
        if modes > 1
        else np.eye(1),
        "transition": transition,
        "input_gain": unit * (0.5 + 0.2 * k)[:, None, None, None] * first[:, None],
        "dead_steps": (1 + k)[:, None],
        "offset": unit * 0.6 * k[:, None] * first,
        "process_noise": unit**2 * np.tile(0.02 * np.outer(first, first), (modes, 1, 1)),
        "observation": np.tile(np.eye(outputs, order), (modes, 1, 1)),
        "sensor_noise": unit**2 * np.tile(0.05 * np.eye(outputs), (modes, 1, 1)),
        "initial_mean": np.zeros(order),
        "initial_covariance": unit**2 * np.eye(order),
    }
    return SwitchingModel(("u",), tuple("yz"[:outputs]), tuple(map(str, k + 1)), **keys | changes)


def drives(model, inputs):
    """(steps, modes, states)"""
    gain = model.history_gain().reshape(*model.offset.shape, -1)
    return np.einsum("knh,th->tkn", gain, histories(model, inputs)) + model.offset


def drawn(model, steps, seed):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(steps // 5 + 1, 1)).repeat(5, axis=0)[:steps]
    mode, state, modes, readings = 0, model.initial_mean, [], []
    for drive in drives(model, inputs):
        mode = rng.choice(len(model.modes), p=model.switching[mode])
        state = model.transition[mode] @ state + rng.multivariate_normal(
            drive[mode], model.process_noise[mode]
        )
        readings.append(
            rng.multivariate_normal(model.observation[mode] @ state, model.sensor_noise[mode])
        )
        modes.append(mode)
    return inputs, np.array(readings), np.array(modes)


def enumerated(model, inputs, readings):
    """filterpy's Kalman filter along every path of modes. Returns probabilities, and the last paths."""
    count, size = model.offset.shape
    paths, found = [(None, 1.0, model.initial_mean, model.initial_covariance)], []
    for drive, reading in zip(drives(model, inputs), readings, strict=True):
        longer = []
        for last, weight, mean, covariance in paths:
            for mode in range(count):
                peer = KalmanFilter(size, len(reading))
                peer.x, peer.P = mean, covariance
                peer.predict(
                    drive[mode], np.eye(size), model.transition[mode], model.process_noise[mode]
                )
                peer.update(reading, model.sensor_noise[mode], model.observation[mode])
                prior = 1.0 if last is None else model.switching[last, mode]
                longer.append((mode, weight * prior * peer.likelihood, peer.x, peer.P))
        paths = longer
        totals = np.bincount([path[0] for path in paths], [path[1] for path in paths])
        found.append(totals / totals.sum())
    return np.array(found), paths
