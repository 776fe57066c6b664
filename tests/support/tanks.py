"""The measured cascaded tanks: a plain balance as a network, and one with the overflow."""

import numpy as np

from firmware_py import Equations
from firmware_py.dbn import Network


def root(level):
    return np.sqrt(np.maximum(level, 0))


def network(k1=0.05, k2=0.05, k3=0.05, k4=0.05, q1=0.05, q2=0.05, r=0.05):
    def upper(upper_prev, u):
        return upper_prev + 4 * (k4 * u - k1 * root(upper_prev))

    def lower(upper, lower_prev):
        return np.minimum(lower_prev + 4 * (k2 * root(upper) - k3 * root(lower_prev)), 10)

    net = Network()
    net.input("u")
    net.node("upper", upper, noise=q1, start=(5, 3))
    net.node("lower", lower, noise=q2, start=(5, 3))
    net.sensor("y", "lower", r)
    return net


def overflowing():
    """The pump has a dead band, and part of what spills over the upper tank's rim falls into the lower."""
    plant = Equations()
    plant.input("u")
    for name in ("k1", "k2", "k3", "k4"):
        plant.constant(name, 0.05, low=0)
    plant.constant("spill", 0.5, low=0)
    plant.constant("dead", 0.5)
    plant.constant("rim", 10, low=0)
    plant.variable("pumped", lambda u, dead, k4: k4 * np.maximum(u - dead, 0))
    plant.variable("over", lambda upper, rim: 0.3 * np.maximum(upper - rim, 0))
    levels = {"start": (5, 3), "drift": 0.025, "low": 0}
    plant.state("upper", lambda pumped, upper, over, k1: pumped - k1 * root(upper) - over, **levels)
    plant.state(
        "lower",
        lambda upper, lower, over, k2, k3, spill: (
            k2 * root(upper) - k3 * root(lower) + spill * over
        ),
        high=10,
        **levels,
    )
    plant.sensor("y", "lower", noise=0.05)
    return plant
