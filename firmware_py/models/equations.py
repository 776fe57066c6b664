"""A plant written once, as differential equations, for every filter and for diagnosis.

Declare in any order. A function's arguments are what it depends on, by name. It is called with
arrays, for many points at once, so it must use numpy and not `if` or `math`. Times are seconds.
"""

import copy
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

MOST_SUBSTEPS = 1000


class EquationError(ValueError):
    """A mistake in a declaration. It names the variable."""


def unknown_name(name: str, known: Collection[str], where: str) -> str:
    import difflib  # a gateway with a sound model never needs it

    close = difflib.get_close_matches(name, list(known), n=1)
    hint = f"; did you mean '{close[0]}'?" if close else ""
    return f"{where} '{name}', which is not known{hint}"


@dataclass(frozen=True)
class Formula:
    function: Callable[..., Any]
    arguments: tuple[str, ...]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self.function(*[values[name] for name in self.arguments])


@dataclass(frozen=True)
class Constant:
    unit: str
    value: float
    sd: float
    low: float
    high: float
    wanders_in: float | None

    def check(self, name: str) -> None:
        if not (self.low <= self.value <= self.high and 0 <= self.sd < math.inf):
            raise EquationError(f"{name}: needs a value from low to high, and an sd of 0 or more")
        if self.wanders_in is not None and not (self.wanders_in > 0 and self.sd > 0):
            raise EquationError(f"{name}: to wander it needs wanders_in and sd above 0")


@dataclass(frozen=True)
class Integral:
    """A state, which is the integral of its rate."""

    unit: str
    rate: Formula
    start: tuple[float, float]
    drift: float
    low: float
    high: float

    def check(self, name: str) -> None:
        if not (
            isinstance(self.start, tuple | list) and len(self.start) == 2 and self.start[1] > 0
        ):
            raise EquationError(f"{name}: start must be a mean and an sd above 0, as (20, 5)")
        if not (self.drift >= 0 and self.low < self.high):
            raise EquationError(f"{name}: needs a drift of 0 or more, and low under high")


@dataclass(frozen=True)
class Reading:
    of: str
    noise: float

    def check(self, tag: str) -> None:
        if not self.noise > 0:
            raise EquationError(f"{tag}: noise must be above 0")


class Equations:
    """A period is integrated in `substeps` equal parts, with the inputs read at its end.

    The rule is the classic Runge-Kutta, or if `stiff` a linearly implicit one, which is stable
    however quick a state is.
    """

    def __init__(self, *, substeps: int = 1, stiff: bool = False) -> None:
        if not (isinstance(substeps, int) and 1 <= substeps <= MOST_SUBSTEPS):
            raise EquationError(f"substeps must be a whole number from 1 to {MOST_SUBSTEPS}")
        self.substeps, self.stiff = substeps, stiff
        self.inputs: dict[str, str] = {}  # with their units
        self.constants: dict[str, Constant] = {}
        self.states: dict[str, Integral] = {}
        self.variables: dict[str, tuple[str, Formula]] = {}  # the same
        self.faults: dict[str, tuple[float | None, float | None]] = {}  # every, lasts
        self.sensors: dict[str, Reading] = {}

    def input(self, name: str, unit: str = "") -> None:
        """A tag whose value is taken as exact."""
        self.inputs[self._new(name)] = unit

    def constant(
        self,
        name: str,
        value: float,
        unit: str = "",
        *,
        sd: float = 0.0,
        low: float = -math.inf,
        high: float = math.inf,
        wanders_in: float | None = None,
    ) -> None:
        """With an `sd` it is estimated too, and what is not known of it widens the other bands.

        It is then taken to stray by that sd about `value` over `wanders_in` seconds, or ages.
        """
        self.constants[self._new(name)] = each = Constant(unit, value, sd, low, high, wanders_in)
        each.check(name)

    def state(
        self,
        name: str,
        rate: Callable[..., Any],
        unit: str = "",
        *,
        start: tuple[float, float],
        drift: float = 0.0,
        low: float = -math.inf,
        high: float = math.inf,
    ) -> None:
        """`rate` is its derivative, a second. `start` is its mean and sd before any reading.

        `drift` is the sd by which it leaves its equation in a second, and grows with time's root.
        """
        each = Integral(unit, _formula(name, rate), start, drift, low, high)
        self.states[self._new(name)] = each
        each.check(name)

    def variable(self, name: str, function: Callable[..., Any], unit: str = "") -> None:
        """What follows at once from the rest, such as a flow from a level."""
        self.variables[self._new(name)] = unit, _formula(name, function)

    def fault(self, name: str, *, every: float | None = None, lasts: float | None = None) -> None:
        """A hidden 0 or 1. The dbn estimates its probability; other filters take it as 0."""
        self.faults[self._new(name)] = every, lasts

    def sensor(self, tag: str, of: str, noise: float) -> None:
        """Reads a state or a variable, with white noise of this sd."""
        if tag in self.sensors:
            raise EquationError(f"the sensor '{tag}' is declared twice")
        self.sensors[tag] = Reading(of, noise)
        self.sensors[tag].check(tag)

    def names(self) -> list[str]:
        return [*self.inputs, *self.constants, *self.states, *self.variables, *self.faults]

    def numbers(self) -> dict[str, float]:
        """What a site's options may set: `CONSTANT`, `CONSTANT.sd`, `STATE.drift`, `TAG.noise`."""
        return {
            **{name: constant.value for name, constant in self.constants.items()},
            **{f"{name}.sd": constant.sd for name, constant in self.constants.items()},
            **{f"{name}.drift": state.drift for name, state in self.states.items()},
            **{f"{tag}.noise": sensor.noise for tag, sensor in self.sensors.items()},
        }

    def with_numbers(self, numbers: Mapping[str, Any]) -> "Equations":
        """A copy with some of `numbers()` changed."""
        other, known = copy.copy(self), self.numbers()
        other.constants, other.states = dict(self.constants), dict(self.states)
        other.sensors = dict(self.sensors)
        for key, number in numbers.items():
            if key not in known:
                raise EquationError(unknown_name(key, known, "options has the number"))
            if isinstance(number, bool) or not isinstance(number, int | float):
                raise EquationError(f"options: {key} must be a number")
            name, _, field = (key, "", "value") if key in self.constants else key.rpartition(".")
            table: Any = {"drift": other.states, "noise": other.sensors}.get(field, other.constants)
            table[name] = replace(table[name], **{field: float(number)})
            table[name].check(name)
        return other

    def _new(self, name: str) -> str:
        if name in self.names():
            raise EquationError(f"'{name}' is declared twice")
        if not name.isidentifier() or name.endswith("_prev"):
            raise EquationError(f"'{name}' must be a Python name that does not end in _prev")
        return name


def _formula(name: str, function: Callable[..., Any]) -> Formula:
    if not callable(function):
        raise EquationError(f"{name}: needs a function, such as lambda level: -level / 60")
    declared = inspect.signature(function).parameters.values()
    return Formula(
        function,
        tuple(parameter.name for parameter in declared if parameter.default is parameter.empty),
    )
