"""Table 1's instruments, and a plainly written Kalman filter for them that shares no code."""

import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.site.file import load_site
from hil.plan import BUILT_IN
from simulators.polymer_feed import PolymerFeed
from simulators.simulation import Simulation

SITE = BUILT_IN / "polymer_feed" / "site.toml"
NAMES = ("gc1", "gc2", "nir", "model")
VARIANCE, DRIFT = (4e-3, 2e-3, 1e-2, 5e-3), (5e-4, 5e-4, 5e-4, 1e-3)
DELAY, PERIOD = (7, 9, 0, 0), (2, 2, 1, 2)
PROCESS, LAB_VARIANCE, STEP_S = 0.003, 2e-2, 30.0


def drawn_from_the_model(seed, steps):
    """Truth (steps,), readings (steps, 4), and lab samples as {arrives: (drawn, value)}.

    A bias that would pass 2.5 turns back, as the site file calls 3 a fault.
    """
    rng = np.random.default_rng(seed)
    truth = 12 + np.cumsum(rng.normal(0, PROCESS**0.5, steps))
    biases = rng.normal(0, 0.3, 4) + np.cumsum(rng.normal(0, np.sqrt(DRIFT), (steps, 4)), axis=0)
    biases = np.abs((biases - 2.5) % 10 - 5) - 2.5
    readings = np.full((steps, 4), np.nan)
    for i in range(4):
        k = np.arange(0, steps, PERIOD[i])
        noise = rng.normal(0, VARIANCE[i] ** 0.5, len(k))
        readings[k, i] = truth[np.maximum(k - DELAY[i], 0)] + biases[k, i] + noise
    labs = {
        k + int(rng.integers(60, 180)): (k, truth[k] + rng.normal(0, LAB_VARIANCE**0.5))
        for k in range(0, steps, 120)
    }
    return truth, readings, labs


def from_the_simulator(seed, steps, inputs=None):
    simulation = Simulation(PolymerFeed, seed)
    samples = [simulation.step(inputs) for _ in range(steps)]
    readings = np.array([[s.new.get(name, np.nan) for name in NAMES] for s in samples])
    labs = {
        k: (round(s.new["lab_time"] / STEP_S), s.new["lab"])
        for k, s in enumerate(samples)
        if "lab" in s.new
    }
    return np.array([s.truth["composition"] for s in samples]), readings, labs


def rows(readings, labs):
    for k, row in enumerate(readings):
        values = {name: v for name, v in zip(NAMES, row.tolist(), strict=True) if v == v}
        if k in labs:
            values |= {"lab": labs[k][1], "lab_time": labs[k][0] * STEP_S}
        yield k * STEP_S, values


def ours(readings, labs):
    """Mean, sd and events of the built-in site, through the engine that the gateway runs."""
    engine = Engine(load_site(SITE))
    outcomes = [engine.step(*row)[0] for row in rows(readings, labs)]
    mean, sd = np.array([(o.report.estimate.mean[0], o.report.estimate.sd[0]) for o in outcomes]).T
    return mean, sd, [event for outcome in outcomes for event in outcome.events]


def plain_kalman(readings, labs, process=PROCESS):
    """Eqs. 56 to 58, keeping every step's belief so that a lab sample can be put in its place."""
    a = np.eye(14)
    a[1:10, :10] = np.eye(10)[:9]
    q = np.diag([process, *[0] * 9, *DRIFT])
    c = np.zeros((5, 14))
    for i in range(4):
        c[i, DELAY[i]] = c[i, 10 + i] = 1
    c[4, 0] = 1
    r = np.array([*VARIANCE, LAB_VARIANCE])
    y = np.column_stack([readings, np.full(len(readings), np.nan)])
    x, p = np.zeros(14), np.diag([*[0.0] * 10, 1, 1, 1, 1])
    x[:10], p[:10, :10] = np.nanmean(readings[0]), 1e4
    beliefs, means = {-1: (x, p)}, []
    for now in range(len(y)):
        first = now
        if now in labs:
            first, y[labs[now][0], 4] = labs[now]
        x, p = beliefs[first - 1]
        for k in range(first, now + 1):
            x, p = a @ x, a @ p @ a.T + q
            seen = ~np.isnan(y[k])
            gain = p @ c[seen].T @ np.linalg.inv(c[seen] @ p @ c[seen].T + np.diag(r[seen]))
            x, p = x + gain @ (y[k, seen] - c[seen] @ x), p - gain @ c[seen] @ p
            beliefs[k] = x, (p := (p + p.T) / 2)
        means.append(x[0])
    return np.array(means)


def spoiled(readings, seed):
    """Spikes on all, a step on one and noise on another; and the same with those readings gone."""
    rng, steps = np.random.default_rng(seed), len(readings)
    errors = np.where(rng.random((steps, 4)) < 0.01, rng.choice([-1, 1], (steps, 4)), 0.0)
    errors *= rng.uniform(1, 5, (steps, 4))
    errors[steps // 4 : steps // 2, 2] += 2.0
    noisy = slice(2 * steps // 5, 3 * steps // 4)
    errors[noisy, 1] += rng.normal(0, 0.5, steps)[noisy]
    return readings + errors, np.where(errors == 0, readings, np.nan)


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
