"""A state-space model that an estimator assumes of its plant. It may be wrong, or a black box."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_py.core.arrays import Floats

Function = Callable[..., Any]
_NUDGE = 1e-6  # of a state's `start_sd`
_AGES_STEPS = 100_000  # a constant that never wandered could not recover from a wrong lesson
_PARAMETER_STEPS = 10_000_000  # months; what it takes hours to learn must not be lost as quickly


def wandering(sd: float, steps: float | None) -> tuple[float, float]:
    """For what strays by `sd` in so many steps: the share that a step keeps, and the sd it adds."""
    keep = math.exp(-1 / (steps or _AGES_STEPS))
    return keep, sd * math.sqrt(1 - keep**2)


@dataclass(frozen=True, slots=True)
class State:
    step_sd: float  # how far one step can take it from where the model says
    start_sd: float  # how far it can be from where `start` says
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True, slots=True)
class Parameter:
    """A number in a model's functions that is known only so well, as a data sheet's are."""

    value: float
    sd: float


class AssumedModel:
    """x = step(x, u) and y = observe(x, u), where u are the inputs read at the end of the step.

    `start(u)` gives the states of a plant at rest. Each function takes and returns one entry for
    each variable, in the order declared, so `a, b = x` unpacks. The entries are arrays, or with
    `vectorised=False` plain numbers. `readings` maps each tag to the sd of its noise.
    For a batch, `phases` is the input that numbers its phases from 0, and their names.
    `derive(x, u)` gives the states again, with those that follow from the others worked out anew.
    `constants` names the states that are constants, each known to its `start_sd`.
    With `parameters`, `step`, `observe` and `derive` get their values as a third argument.
    `iterated` asks an EKF that has not been tuned to iterate its updates.

    The methods take arrays with the variables on the last axis, and any axes before it.
    """

    def __init__(
        self,
        *,
        states: Mapping[str, State],
        inputs: Sequence[str],
        readings: Mapping[str, float],
        step: Function,
        observe: Function,
        start: Callable[[Any], Any],
        vectorised: bool = True,
        phases: tuple[str, Sequence[str]] | None = None,
        derive: Function | None = None,
        constants: Sequence[str] = (),
        iterated: bool = False,
        parameters: Mapping[str, Parameter] | None = None,
    ) -> None:
        if not states or not inputs:
            raise ValueError("a model needs a state and an input")
        for name, state in states.items():
            if not (state.step_sd >= 0 and state.start_sd > 0 and state.low < state.high):
                raise ValueError(f"the state {name} needs step_sd >= 0, start_sd > 0, low < high")
        for name, sd in readings.items():
            if not sd > 0:
                raise ValueError(f"the reading {name} needs an sd above 0")
        if phases and (phases[0] not in inputs or not phases[1]):
            raise ValueError("phases must be one of the inputs and a list of names")
        if not set(constants) <= set(states):
            raise ValueError("constants must be among the states")
        self.parameters, self._declared_functions = dict(parameters or {}), (step, observe, derive)
        for name, parameter in self.parameters.items():
            if name in states or not parameter.sd > 0:
                raise ValueError(f"the parameter {name} needs a name of its own and an sd above 0")
        if parameters:
            values = tuple(parameter.value for parameter in parameters.values())
            step, observe = _given(step, values), _given(observe, values)
            derive = derive and _given(derive, values)
        self.declared, self.constants = dict(states), tuple(constants)
        self.phases = tuple(phases[1]) if phases else ()
        self._phase_input = inputs.index(phases[0]) if phases else 0
        self.states, self.inputs, self.readings = tuple(states), tuple(inputs), tuple(readings)
        self.step_sd, self.start_sd, self.low, self.high = np.array(
            [(state.step_sd, state.start_sd, state.low, state.high) for state in states.values()]
        ).T
        self.reading_sd = np.array(list(readings.values()), dtype=float)
        self._step, self._observe, self._start = step, observe, start
        self._derive, self.has_derived = derive, derive is not None
        self._vectorised, self.iterated = vectorised, iterated
        self._nudge = _NUDGE * self.start_sd
        self._offsets = np.vstack([np.zeros(len(states)), np.diag(self._nudge)])

    def with_parameters_as_states(self) -> "AssumedModel":
        """The same model with its parameters after its states, so that a filter estimates them."""
        if not self.parameters:
            return self
        count, (step, observe, derive) = len(self.states), self._declared_functions
        values = [parameter.value for parameter in self.parameters.values()]
        keep, step_share = wandering(1.0, _PARAMETER_STEPS)

        def stepped(x: Any, u: Any) -> Any:
            kept = [
                usual + keep * (now - usual) for usual, now in zip(values, x[count:], strict=True)
            ]
            return [*step(x[:count], u, x[count:]), *kept]

        added = {name: State(step_share * own.sd, own.sd) for name, own in self.parameters.items()}
        return AssumedModel(
            states=self.declared | added,
            inputs=self.inputs,
            readings=dict(zip(self.readings, self.reading_sd, strict=True)),
            step=stepped,
            observe=lambda x, u: observe(x[:count], u, x[count:]),
            start=lambda u: [*self._start(u), *values],
            vectorised=self._vectorised,
            derive=derive and (lambda x, u: [*derive(x[:count], u, x[count:]), *x[count:]]),
            constants=[*self.constants, *added],
            iterated=self.iterated,
        )

    def phase(self, inputs: Floats) -> int:
        return max(min(round(inputs[self._phase_input]), len(self.phases) - 1), 0)

    def bounded(self, states: Floats) -> Floats:
        return np.minimum(np.maximum(states, self.low), self.high)

    def start(self, inputs: Floats) -> Floats:
        return self.bounded(self._call(lambda u, _: self._start(u), inputs, inputs, self.states))

    def step(self, states: Floats, inputs: Floats) -> Floats:
        return self._call(self._step, states, inputs, self.states)

    def observe(self, states: Floats, inputs: Floats) -> Floats:
        return self._call(self._observe, states, inputs, self.readings)

    def derive(self, states: Floats, inputs: Floats) -> Floats:
        return self._call(self._derive, states, inputs, self.states) if self._derive else states

    def around(self, states: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """The point and one beside it along each state, on a new axis, for `slopes`."""
        points = states[..., None, :] + self._offsets
        beside = np.empty((*points.shape[:-1], inputs.shape[-1]))
        beside[:] = inputs[..., None, :]
        return points, beside

    def slopes(self, values: Floats) -> tuple[Floats, Floats]:
        """From a function's values `around` a point, its value and Jacobian (values, states)."""
        rises = (values[..., 1:, :] - values[..., :1, :]).swapaxes(-1, -2)
        return values[..., 0, :], rises / self._nudge

    def _call(self, function: Function, x: Floats, u: Floats, names: tuple[str, ...]) -> Floats:
        if not names:
            return x[..., :0]
        if self._vectorised:
            entries = function(x.T, u.T)
        else:
            pairs = zip(*(a.T.reshape(a.shape[-1], -1).T.tolist() for a in (x, u)), strict=True)
            entries = np.array([function(*pair) for pair in pairs]).T.reshape(-1, *x.T.shape[1:])
        if len(entries) != len(names):
            raise ValueError(f"the model gave {len(entries)} values for {', '.join(names)}")
        values = np.empty((len(names), *x.shape[-2::-1]))
        if isinstance(entries, np.ndarray) and entries.shape == values.shape:
            return entries.T
        for i, entry in enumerate(entries):  # an entry may be a constant
            values[i] = entry
        return values.T


def _given(function: Function, parameters: tuple[float, ...]) -> Function:
    return lambda x, u: function(x, u, parameters)
