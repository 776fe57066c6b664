"""Motor-pumps that differ from each other, under one of the built-in sites."""

from unittest import mock

import numpy as np

from edge_agent.site.file import load_site
from recipes.neural import simulated_rows
from simulators.motor_pump import plant
from tests.support.neural import reports, truth
from tests.support.system import ROOT

FOLDER = ROOT / "hil/scenarios/motor_pump"
CONSTANTS = (
    *("_INDUCTANCE", "_COLD_RESISTANCE", "_FLUX", "_INERTIA", "_STATIC_FRICTION"),
    *("_VISCOUS_FRICTION", "_PUMP", "_HEAD", "_PIPE", "_COPPER", "_KELVIN_A_WATT", "_COOLING_S"),
)


def another_motor(seed, steps, faults=lambda step: {}, **factors):
    """Rows of one whose every constant is drawn within 5%, or is off by the factors given."""
    drawn = np.random.default_rng([seed, 5]).uniform(0.95, 1.05, len(CONSTANTS))
    factors = factors or dict(zip(CONSTANTS, drawn, strict=True))
    with mock.patch.multiple(plant, **{k: getattr(plant, k) * v for k, v in factors.items()}):
        return simulated_rows("motor_pump", seed, steps, faults=faults)


def watched(rows, site="site.toml"):
    """The errors and sd of resistance, cold resistance and flux, and each alarm's first step."""
    run = reports(load_site(FOLDER / site).assets["motor"].build_monitor(FOLDER, {}), rows)
    mean, sd = (np.array([getattr(each.estimate, name) for each in run]) for name in ("mean", "sd"))
    alarms = {alarm.source: k for k, each in [*enumerate(run)][::-1] for alarm in each.alarms}
    return mean[:, :3] - truth("motor_pump", rows), sd[:, :3], alarms
