"""A first-order lag with two sensors and a lab, and an asset of every family that watches it."""

import shutil

import numpy as np

from edge_agent.common.tidy_log import Log, LogWriter
from tests.support.system import ROOT

ROWS = 400
EQUATIONS = """
from firmware_py import Equations

def model():
    plant = Equations()
    plant.input("u")
    plant.constant("rate", 0.15, sd=0.1)
    plant.state("level", lambda level, u, rate: rate * (u - level), start=(5, 3), drift=0.02)
    plant.sensor("a", "level", 0.1)
    plant.sensor("b", "level", 0.1)
    return plant
"""


def lagging_log(seed=0):
    """`true` is the level itself, and `lab` has it at every tenth row, two rows late."""
    rng, level, levels = np.random.default_rng(seed), 5.0, []
    for u in (inputs := 5 + rng.normal(size=ROWS // 10).repeat(10)):
        levels.append(level := 0.9 * level + 0.1 * u + 0.02 * rng.normal())
    a, b = levels + 0.1 * rng.normal(size=(2, ROWS))
    lab = np.full(ROWS, np.nan)
    lab[12::10] = np.array(levels)[10:-2:10] + 0.02 * rng.normal(size=len(lab[12::10]))
    values = np.column_stack([inputs, a, b, lab, levels, np.ones(ROWS)])
    tags = ("u", "a", "b", "lab", "true", "on")
    return Log("log.csv", np.arange(float(ROWS)), tags, values, dated=False)


def write_log(log, path):
    with path.open("w") as file:
        LogWriter(file, log.tags, dated=log.dated).write_all(
            np.column_stack([log.time, log.values])
        )


def write_models(folder):
    folder.mkdir(exist_ok=True)
    (folder / "lagging.py").write_text(EQUATIONS)
    shutil.copy(ROOT / "tests/support/lag_model.py", folder)
