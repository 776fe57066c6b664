"""`Equations` integrated over one period, for arrays of points at once."""

import math
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.models.assumed import AssumedModel, State, wandering
from firmware_py.models.equations import Constant, EquationError, Equations, unknown_name

Values = Mapping[str, Any]  # by name; numbers, or arrays that broadcast against the points
_GAMMA = 1 - math.sqrt(0.5)  # makes the two-stage Rosenbrock rule L-stable
_NUDGE = 1e-4  # of a state's start sd


class Solver:
    """Raises EquationError if the equations do not fit together."""

    def __init__(self, equations: Equations, period: float) -> None:
        self.equations, self.period = equations, period
        states, variables, known = equations.states, equations.variables, equations.names()
        if not states:
            raise EquationError("the equations need a state")
        formulas = {name: state.rate for name, state in states.items()}
        for name, formula in (formulas | {n: f for n, (_, f) in variables.items()}).items():
            for argument in formula.arguments:
                if argument not in known:
                    raise EquationError(unknown_name(argument, known, f"{name} depends on"))
        for tag, sensor in equations.sensors.items():
            if sensor.of not in (readable := [*states, *variables]):
                raise EquationError(unknown_name(sensor.of, readable, f"the sensor {tag} reads"))
        self._rates = list(formulas.values())
        self._for_rates, given = self.behind(a for rate in self._rates for a in rate.arguments)
        self.given = [name for name in given if name not in states]  # what `step` must be given
        self._low, self._high, self._nudge = np.array(
            [(state.low, state.high, _NUDGE * state.start[1]) for state in states.values()]
        ).T
        self._bounded = bool(np.isfinite([self._low, self._high]).any())

    def behind(self, names: Iterable[str]) -> tuple[list[str], list[str]]:
        """The variables that these names need, in the order to work them out, and all else."""
        variables, graph, waiting = self.equations.variables, {}, list(names)
        for name in waiting:
            if name not in graph:
                graph[name] = variables[name][1].arguments if name in variables else ()
                waiting += graph[name]
        try:
            order = list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise EquationError(f"{cycle} is a cycle; make one of them a quick state") from None
        return [n for n in order if n in variables], [n for n in order if n not in variables]

    def worked_out(self, variables: list[str], given: Values) -> dict[str, Any]:
        """`given` with these variables, as ordered by `behind`."""
        values = dict(given)
        for name in variables:
            values[name] = self.equations.variables[name][1](values)
        return values

    def within_bounds(self, values: Values) -> dict[str, Any]:
        """A filter's points can lie where a state or a constant cannot."""
        held = dict(values)
        for name, value in values.items():
            each = self.equations.states.get(name) or self.equations.constants.get(name)
            if each and (each.low > -math.inf or each.high < math.inf):
                held[name] = np.minimum(np.maximum(value, each.low), each.high)
        return held

    def step(self, states: Floats, given: Values) -> Floats:
        """The states (states, ...) one period on."""
        rule = self._rosenbrock if self.equations.stiff else self._runge_kutta
        states, given = self._held(states), self.within_bounds(given)
        for _ in range(self.equations.substeps):
            states = self._held(rule(states, given, self.period / self.equations.substeps))
        return states

    def steps_of(self, constant: Constant) -> float | None:
        return constant.wanders_in and constant.wanders_in / self.period

    def _held(self, states: Floats) -> Floats:
        if not self._bounded:
            return states
        return np.minimum(np.maximum(states.T, self._low), self._high).T

    def _slopes(self, states: Floats, given: Values) -> Floats:
        named = dict(zip(self.equations.states, states, strict=True))
        values, slopes = self.worked_out(self._for_rates, {**given, **named}), np.empty_like(states)
        for i, rate in enumerate(self._rates):
            slopes[i] = rate(values)
        return slopes

    def _runge_kutta(self, x: Floats, given: Values, h: float) -> Floats:
        k1 = self._slopes(x, given)
        k2 = self._slopes(self._held(x + h / 2 * k1), given)
        k3 = self._slopes(self._held(x + h / 2 * k2), given)
        k4 = self._slopes(self._held(x + h * k3), given)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)

    def _rosenbrock(self, x: Floats, given: Values, h: float) -> Floats:
        """ROS2 of Verwer and others, which is of second order even with a rough Jacobian."""
        count = len(x)
        around = x[:, None].repeat(count + 1, axis=1)
        for i, nudge in enumerate(self._nudge):
            around[i, i + 1] += nudge
        slopes = self._slopes(around, given).T  # (..., the point and each nudge, rates)
        jacobian = (slopes[..., 1:, :] - slopes[..., :1, :]) / self._nudge[:, None]
        damping = np.linalg.inv(np.eye(count) - _GAMMA * h * jacobian)  # acts on rows

        def damped(rates: Floats) -> Floats:
            found: Floats = (rates.T[..., None, :] @ damping)[..., 0, :].T
            return found

        k1 = damped(slopes[..., 0, :].T)
        k2 = damped(self._slopes(self._held(x + h * k1), given) - 2 * k1)
        return x + h * (1.5 * k1 + 0.5 * k2)


def as_assumed_model(equations: Equations, period: float) -> AssumedModel:
    """Its states are the equations' own, then the constants that have an sd, then the variables."""
    solver, count = Solver(equations, period), len(equations.states)
    unsure = {name: constant for name, constant in equations.constants.items() if constant.sd}
    moves = {
        name: wandering(constant.sd, solver.steps_of(constant)) for name, constant in unsure.items()
    }
    carried = [*equations.states, *unsure]
    exact = {name: constant.value for name, constant in equations.constants.items()}
    exact |= dict.fromkeys(equations.faults, 0.0)
    order = solver.behind(equations.variables)[0]
    for_readings = solver.behind(sensor.of for sensor in equations.sensors.values())[0]

    def named(x: Any, u: Any) -> dict[str, Any]:
        own = solver.within_bounds(dict(zip(carried, x, strict=False)))
        return exact | own | dict(zip(equations.inputs, u, strict=True))

    def derive(x: Any, u: Any) -> list[Any]:
        values = solver.worked_out(order, named(x, u))
        return [*x[: len(carried)], *(values[name] for name in equations.variables)]

    def step(x: Any, u: Any) -> list[Any]:
        given = exact | dict(zip(equations.inputs, u, strict=True))
        for name, value in zip(unsure, x[count:], strict=False):
            given[name] = exact[name] + moves[name][0] * (value - exact[name])
        stepped = solver.step(x[:count], {name: given[name] for name in solver.given})
        return derive([*stepped, *(given[name] for name in unsure)], u)

    def observe(x: Any, u: Any) -> list[Any]:
        values = solver.worked_out(for_readings, named(x, u))
        return [values[sensor.of] for sensor in equations.sensors.values()]

    first = [*(state.start[0] for state in equations.states.values()), *map(exact.get, unsure)]
    states = {
        name: State(state.drift * math.sqrt(period), state.start[1], state.low, state.high)
        for name, state in equations.states.items()
    }
    states |= {name: State(moves[name][1], c.sd, c.low, c.high) for name, c in unsure.items()}
    states |= dict.fromkeys(equations.variables, State(0.0, 1.0))  # `derive` overwrites the sd
    return AssumedModel(
        states=states,
        inputs=list(equations.inputs),
        readings={tag: sensor.noise for tag, sensor in equations.sensors.items()},
        step=step,
        observe=observe,
        start=lambda u: derive(np.array(first, dtype=float), u),
        derive=derive if equations.variables else None,
        constants=list(unsure),
        iterated=True,
    )
