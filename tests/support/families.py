"""Each built-in plant's own asset, and the values that its simulator gives it."""

import math

from edge_agent.assets.engine import Engine
from edge_agent.site.file import load_site
from hil.plan import BUILT_IN
from simulators.catalog import PLANTS
from simulators.simulation import Simulation

SITES = {
    **{plant: (plant, "site.toml") for plant in PLANTS},
    "learning": ("motor_pump", "learning_site.toml"),
    "diagnosed": ("motor_pump", "diagnosed_site.toml"),
}


def asset_of(name):
    (asset,) = Engine(load_site(BUILT_IN.joinpath(*SITES[name]))).assets.values()
    return asset


def samples(name, steps, seed=0):
    simulation = Simulation(PLANTS[SITES[name][0]].make, seed)
    for _ in range(steps):
        sample = simulation.step()
        yield sample.time, {tag: value for tag, value in sample.new.items() if math.isfinite(value)}
