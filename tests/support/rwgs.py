"""Runs of the RWGS plant, from the simulator and from the network that the estimator assumes."""

import numpy as np

from firmware_py.dbn import NetworkFilter
from firmware_py.dbn.plan import Plan
from simulators.rwgs import Rwgs
from simulators.simulation import Simulation

USUAL = {**Rwgs.inputs, "drain": 0.0}
HEALTHY = dict.fromkeys(Rwgs.faults, 0.0)


def from_the_simulator(seed, steps, inputs=lambda step: {}, faults=lambda step: {}):
    """Truth and readings, each as a dict of columns."""
    simulation = Simulation(Rwgs, seed)
    samples = [simulation.step(inputs(step), faults(step)) for step in range(steps)]
    return tuple(
        {name: np.array([each[name] for each in rows]) for name in rows[0]}
        for rows in ([s.truth for s in samples], [s.new for s in samples])
    )


def drawn_from(network, seed, steps):
    rng, plan = np.random.default_rng(seed), Plan(network)
    slices, knowns = NetworkFilter(network).slices, USUAL | HEALTHY
    count, rows, readings = len(plan.states), [], []
    state = rng.normal(slices.start_mean, slices.start_sd)
    observation, _, noise = slices.sensors(knowns)
    for _ in range(steps):
        draws = rng.normal(size=(len(plan.row_of), 1))
        values = plan.evaluate(state[:count, None], knowns, draws)[:, 0]
        biases = rng.normal(slices.contraction * state[count:], np.sqrt(1 - slices.contraction**2))
        rows.append({name: values[row] for name, row in plan.row_of.items()})
        state = np.array([*(rows[-1][name] for name in plan.states), *biases])
        joint = np.array([*state, *(rows[-1][name] for name in slices.names[slices.size :])])
        readings.append(rng.normal(observation @ joint, noise))
    columns = dict(zip((each.tag for each in network.sensors), np.transpose(readings), strict=True))
    truth = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return truth, columns | {name: np.full(steps, USUAL[name]) for name in network.known}


def tracked(tracker, columns):
    """The mean and sd of the first output, with no sensor tests."""
    signals, figures = tracker.signals, []
    readings, inputs = ([columns[n] for n in names] for names in (signals.readings, signals.inputs))
    for row, known in zip(np.transpose(readings), np.transpose(inputs), strict=True):
        tracker.predict(known)
        tracker.update(row, np.isfinite(row))
        figures.append((tracker.estimate().mean[0], tracker.estimate().sd[0]))
    return np.transpose(figures)


def particle_tracked(network, columns, widening, count=10_000):
    """A bootstrap filter's H2 fraction. Taking the sensors as noisier keeps more particles alive."""
    rng, slices, means = (
        np.random.default_rng(0),
        NetworkFilter(network, ["h2_fraction"]).slices,
        [],
    )
    plan, states, keep = slices.plan, len(slices.plan.states), slices.contraction[:, None]
    observation, _, noise = slices.sensors(USUAL)
    rows = [plan.row_of[name] for name in slices.names if name in plan.row_of]
    cloud = rng.normal(slices.start_mean, slices.start_sd, (count, slices.size)).T
    draws, noisy = (
        np.zeros((len(plan.row_of), count)),
        [
            plan.row_of[n]
            for node in network.nodes
            for n, sd in zip(node.names, node.noise, strict=True)
            if sd
        ],
    )
    for readings in np.transpose([columns[each.tag] for each in network.sensors]):
        draws[noisy] = rng.standard_normal((len(noisy), count))
        values = plan.evaluate(cloud[:states], USUAL, draws)[rows]
        biases = keep * cloud[states:] + np.sqrt(1 - keep**2) * rng.standard_normal(
            cloud[states:].shape
        )
        joint = np.vstack([values[:states], biases, values[states:]])
        away = (observation @ joint - readings[:, None]) / (widening * noise[:, None])
        weights = np.exp((logs := -(away**2).sum(axis=0) / 2) - logs.max())
        weights /= weights.sum()
        means.append(joint[slices.names.index("h2_fraction")] @ weights)
        chosen = np.searchsorted(weights.cumsum(), (rng.random() + np.arange(count)) / count)
        cloud = joint[: slices.size, chosen.clip(max=count - 1)]
    return np.array(means)
