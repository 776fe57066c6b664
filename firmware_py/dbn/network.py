"""Declaring a two-slice network, in any order.

A function's parents are its arguments, by name; `x_prev` is x one step ago. It is called with
arrays, for many points at once, so it must use numpy and not `if` or `math` on its parents.
Inputs, switches and faults are known at each point, and cost no integration.
"""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from firmware_py.core.cubature import PRECISIONS
from firmware_py.models.assumed import wandering

PREVIOUS = "_prev"
Function = Callable[..., Any]
Setting = float | Function  # a number, or a function of the inputs and switches


class NetworkError(ValueError):
    """A mistake in a declaration. It names the variable."""


def arguments(function: Setting | None) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters) if callable(function) else ()


@dataclass(frozen=True)
class Node:
    names: tuple[str, ...]
    units: tuple[str, ...]
    noise: tuple[float, ...]  # sd
    function: Function | None = None  # else it is linear
    weights: Mapping[str, float] = field(default_factory=dict)
    offset: float = 0.0
    guess: tuple[float, ...] | None = None  # where a fixed point's iteration starts
    precision: int = 3
    encapsulated: bool = False
    towards: tuple[float, Setting] | None = None

    @property
    def parents(self) -> tuple[str, ...]:
        own = self.names if self.guess else ()
        return tuple(
            parent for parent in (*self.weights, *arguments(self.function)) if parent not in own
        )


@dataclass(frozen=True)
class SensorNode:
    tag: str
    of: str
    noise: Setting
    bias: Setting
    bias_sd: Setting
    contraction: float


class Network:
    def __init__(self) -> None:
        self.known: dict[str, str] = {}  # inputs and switches, with their units
        self.switches: list[str] = []
        self.constants: dict[str, float] = {}  # those that are exact
        self.faults: dict[str, tuple[float, float]] = {}  # chance a step of starting, of ending
        self.nodes: list[Node] = []
        self.starts: dict[str, tuple[float, float]] = {}  # mean and sd
        self.sensors: list[SensorNode] = []
        self._names: set[str] = set()

    def input(self, name: str, unit: str = "") -> None:
        """A tag whose value is taken as exact."""
        self._claim(name)
        self.known[name] = unit

    def switch(self, name: str) -> None:
        """A tag that is 0 or, for any other value, 1."""
        self.input(name)
        self.switches.append(name)

    def constant(
        self,
        name: str,
        value: float,
        unit: str = "",
        *,
        sd: float = 0.0,
        wanders_steps: float | None = None,
    ) -> None:
        """With an `sd` it is a variable that strays so far about `value`, slowly."""
        if not sd:
            self._claim(name)
            self.constants[name] = value
            return
        keep, noise = wandering(sd, wanders_steps)
        weights, offset = {name + PREVIOUS: keep}, (1 - keep) * value
        self.linear(name, weights, unit, offset=offset, noise=noise, start=(value, sd))

    def fault(self, name: str, every_steps: float = 1e6, lasts_steps: float = 1e4) -> None:
        """A hidden 0 or 1, whose probability is estimated. One fault stands at a time."""
        if not (every_steps >= 100 and lasts_steps >= 1):
            raise NetworkError(f"{name}: every_steps must be at least 100, and lasts_steps 1")
        self._claim(name)
        self.faults[name] = 1 / every_steps, 1 / lasts_steps

    def linear(
        self,
        name: str,
        weights: Mapping[str, float],
        unit: str = "",
        *,
        offset: float = 0.0,
        noise: float = 0.0,
        start: tuple[float, float] | None = None,
    ) -> None:
        """`start` is the mean and sd of a variable whose last value is used."""
        self._add(Node((name,), (unit,), (noise,), None, dict(weights), offset), start)

    def node(
        self,
        name: str,
        function: Function,
        unit: str = "",
        *,
        noise: float = 0.0,
        start: tuple[float, float] | None = None,
        precision: int = 3,
        encapsulated: bool = False,
        towards: tuple[float, Setting] | None = None,
    ) -> None:
        """An `encapsulated` variable is only a step on the way to others, and is not estimated.

        `towards` is a value and the share of the way to it that is added each step: the paper's
        stabilising term, for a balance that the model cannot hold by itself.
        """
        options = {"precision": precision, "encapsulated": encapsulated, "towards": towards}
        self._add(Node((name,), (unit,), (noise,), function, **options), start)  # type: ignore[arg-type]

    def vector(
        self,
        units: Mapping[str, str],
        function: Function,
        *,
        noise: Sequence[float] | None = None,
        starts: Mapping[str, tuple[float, float]] | None = None,
        precision: int = 3,
        encapsulated: bool = False,
        guess: Sequence[float] | None = None,
    ) -> None:
        """Several variables from one function, which returns them in the order of `units`.

        With a `guess` it is a fixed point: the function also takes these variables, and is
        applied again and again until they stop changing.
        """
        sds = tuple(noise or [0.0] * len(units))
        if len(sds) != len(units) or (guess is not None and len(guess) != len(units)):
            raise NetworkError(
                f"{', '.join(units)}: noise and guess need {len(units)} numbers each"
            )
        start = None if guess is None else tuple(guess)
        self._add(
            Node(
                tuple(units),
                tuple(units.values()),
                sds,
                function,
                {},
                0.0,
                start,
                precision,
                encapsulated,
            ),
            None,
        )
        self.starts |= starts or {}

    def sensor(
        self,
        tag: str,
        of: str,
        noise: Setting,
        *,
        bias_sd: Setting = 0.0,
        bias: Setting = 0.0,
        contraction: float = 0.97,
    ) -> None:
        """Reads a variable plus `bias`, an unknown bias that contracts towards 0, and noise."""
        if any(tag == sensor.tag for sensor in self.sensors):
            raise NetworkError(f"the sensor '{tag}' is declared twice")
        if not (callable(noise) or noise > 0) or not 0 <= contraction <= 1:
            raise NetworkError(f"{tag}: noise must be above 0, and contraction from 0 to 1")
        self.sensors.append(SensorNode(tag, of, noise, bias, bias_sd, contraction))

    def healthy(self) -> "Network":
        """A copy in which every fault is known to be absent, so that one Gaussian does."""
        other = copy.copy(self)
        other.faults = {}
        other.nodes = [*self.nodes, *(Node((name,), ("",), (0.0,)) for name in self.faults)]
        return other

    def _add(self, node: Node, start: tuple[float, float] | None) -> None:
        if node.precision not in PRECISIONS or min(node.noise) < 0:
            raise NetworkError(
                f"{node.names[0]}: precision must be one of {PRECISIONS}, and noise not negative"
            )
        for name in node.names:
            self._claim(name)
        self.nodes.append(node)
        if start:
            self.starts[node.names[0]] = start

    def _claim(self, name: str) -> None:
        if name in self._names:
            raise NetworkError(f"'{name}' is declared twice")
        if not name.isidentifier() or name.endswith(PREVIOUS):
            raise NetworkError(f"'{name}' must be a Python name that does not end in {PREVIOUS}")
        self._names.add(name)
