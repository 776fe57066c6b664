"""The measured cell, and a model of it with a straight voltage line and guessed resistances."""

import numpy as np

from firmware_py import AssumedModel, State
from tests.support.system import public_data

REFERENCE_EVERY = 30  # rows of 10 s


def model(slope=0.8, resistance=0.1, drift=1e-4):
    return AssumedModel(
        states={"soc": State(drift, 0.3), "relaxing": State(1e-3, 0.02)},
        inputs=["I"],
        readings={"V": 0.02},
        step=lambda x, u: (x[0] + u[0] * 10 / 7200, 0.7 * x[1] + 0.3 * 0.03 * u[0]),
        observe=lambda x, u: [3.3 + slope * x[0] + x[1] + resistance * u[0]],
        start=lambda u: (0.5, 0.0),
    )


def drive(name, whole=False):
    """Columns: time, I, V, soc. The whole test has a charge and a rest before the drive."""
    table = np.loadtxt(public_data(f"battery/{name}.csv"), delimiter=",", skiprows=1)
    return table[whole | (table[:, 4] == 1), :4]


def thinned(charge):
    return np.where(np.arange(len(charge)) % REFERENCE_EVERY, np.nan, charge)
