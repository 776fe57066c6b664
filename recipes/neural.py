"""Rebuilds the neural models of the built-in plants from their seeds: `make models`."""

import sys
from collections.abc import Callable, Mapping

import numpy as np

from edge_agent.site.families.neural import model_json
from firmware_py.models.assumed import AssumedModel
from firmware_py.plants import motor_pump, utsg
from hil.plan import BUILT_IN
from simulators.catalog import PLANTS
from simulators.simulation import Simulation
from tools.fit.neural.commissioning import Names, fit_neural
from tools.fit.neural.pilot import Rows

MODELS = {
    "motor_pump": (motor_pump.model, ("resistance", "cold_resistance", "flux")),
    "utsg": (utsg.model, ("void",)),
}
_SEED, _STEPS, _ROUNDS = 1, 80_000, 50
_SPELL_STEPS = 700
# A network knows only the range that it has seen, and a motor may also be better than is usual.
_FAULT_SIZES = {"winding_fault": (-0.15, 0.6), "flux_loss": (-0.15, 0.25)}
Schedule = Callable[[int], Mapping[str, float]]


def simulated_rows(
    plant: str,
    seed: int,
    steps: int,
    inputs: Schedule = lambda _: {},
    faults: Schedule = lambda _: {},
    exact: bool = False,
) -> Rows:
    """The simulator's truth stands in for references. `exact` leaves out the instruments' noise."""
    make, referenced = MODELS[plant]
    model, simulation = make(), Simulation(PLANTS[plant].make, seed)
    tags, table = (*model.inputs, *model.readings), []
    for step in range(steps):
        sample = simulation.step(inputs(step), faults(step))
        references = (sample.truth[k] if k in referenced else np.nan for k in model.states)
        table.append([*((sample.truth if exact else sample.new)[tag] for tag in tags), *references])
    return Rows(*np.hsplit(np.array(table), [len(model.inputs), len(tags)]))


def names_of(model: AssumedModel) -> Names:
    return Names(model.states, model.inputs, model.readings)


def spells_of_faults(step: int) -> dict[str, float]:
    """Each of the motor's faults stands in 40% of the spells."""
    rng = np.random.default_rng([_SEED, step // _SPELL_STEPS])
    return {k: rng.uniform(*sizes) * (rng.random() < 0.4) for k, sizes in _FAULT_SIZES.items()}


def rebuild(plant: str) -> None:
    model = MODELS[plant][0]()
    rows = simulated_rows(plant, _SEED, _STEPS, faults=spells_of_faults)
    # The checkpoints of earlier releases belong to these very files, which have no regression.
    fitted = fit_neural(rows, names_of(model), model, _SEED, _ROUNDS, networks_alone=True)
    path = BUILT_IN / plant / "model.json"
    path.write_bytes(model_json(fitted.design, fitted.extended, period=1.0))
    judged = fitted.judged
    assert judged.extended
    for label, (estimates, _) in (("neural", judged.neural), ("EKF", judged.extended)):
        errors = (estimates - judged.rows.states)[:, rows.referenced]
        print(f"{plant}: held-out RMSE of the {label} filter {np.sqrt((errors**2).mean(axis=0))}")


if __name__ == "__main__":
    for wanted in sys.argv[1:] or MODELS:
        rebuild(wanted)
