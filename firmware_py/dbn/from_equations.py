"""`Equations` as a network: one node for the integral over a period, and one for the variables."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from firmware_py.dbn.network import PREVIOUS, Network
from firmware_py.models.equations import Equations
from firmware_py.models.solver import Solver


def as_network(equations: Equations, period: float) -> Network:
    """Raises ValueError if the equations do not fit together."""
    solver, net, states = Solver(equations, period), Network(), equations.states
    for name, unit in equations.inputs.items():
        net.input(name, unit)
    for name, (every, lasts) in equations.faults.items():
        steps = {"every_steps": every, "lasts_steps": lasts}
        net.fault(name, **{key: seconds / period for key, seconds in steps.items() if seconds})
    before = [name + PREVIOUS for name in states]
    order, behind = solver.behind(equations.variables)

    def integrated(**given: Any) -> list[Any]:
        return list(solver.step(np.array([given.pop(name) for name in before]), given))

    def derived(**given: Any) -> list[Any]:
        values = solver.worked_out(order, solver.within_bounds(given))
        return [values[name] for name in equations.variables]

    net.vector(
        {name: state.unit for name, state in states.items()},
        _taking([*before, *solver.given], integrated),
        noise=[state.drift * math.sqrt(period) for state in states.values()],
        starts={name: state.start for name, state in states.items()},
    )
    if units := {name: unit for name, (unit, _) in equations.variables.items()}:
        net.vector(units, _taking(behind, derived))
    for name, constant in equations.constants.items():
        net.constant(
            name,
            constant.value,
            constant.unit,
            sd=constant.sd,
            wanders_steps=solver.steps_of(constant),
        )
    for tag, reading in equations.sensors.items():
        net.sensor(tag, reading.of, reading.noise)
    return net


def _taking(names: Sequence[str], function: Callable[..., Any]) -> Callable[..., Any]:
    """A network reads a node's parents from its function's signature."""
    parameters = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function
