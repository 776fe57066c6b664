"""The scenario file: what happens to which plant, and when. Times are seconds from its start."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal

from msgspec import Meta

from edge_agent.site.toml_file import Count, NonNegative, Seconds, Table
from hil.checks import Check

FORMAT_VERSION = 1


class Stimulus(Table, frozen=True, kw_only=True):
    """Added to an input. A step or a sine ends after `duration`; a ramp takes it, and stays."""

    input: str
    kind: Literal["step", "ramp", "sine"]
    size: float
    start: NonNegative = 0.0
    duration: Seconds | None = None
    period: Seconds | None = None

    def __post_init__(self) -> None:
        if self.kind == "ramp" and not self.duration:
            raise ValueError("a ramp needs a duration")
        if (self.kind == "sine") != bool(self.period):
            raise ValueError("a sine needs a period, and nothing else takes one")

    def at(self, time: float) -> float:
        age, duration = time - self.start, self.duration or math.inf
        if self.kind == "ramp":
            return self.size * min(max(age / duration, 0.0), 1.0)
        if not 0 <= age < duration:
            return 0.0
        return self.size * (math.sin(2 * math.pi * age / self.period) if self.period else 1.0)


class FaultEntry(Table, frozen=True, kw_only=True):
    """`target` is an instrument, a device of the site, "plant", "broker" or "agent"."""

    target: str
    kind: str
    start: NonNegative
    duration: Seconds | None = None
    size: float | None = None
    every: Seconds | None = None  # intermittent: it comes this often, for `lasts`
    lasts: Seconds | None = None

    def __post_init__(self) -> None:
        if bool(self.every) != bool(self.lasts) or (self.lasts or 0) >= (self.every or math.inf):
            raise ValueError("an intermittent fault needs every and lasts, and lasts the shorter")

    @property
    def label(self) -> str:
        return f"{self.target} {self.kind}" + ("" if self.size is None else f" {self.size:g}")

    def active(self, time: float) -> bool:
        age = round(time - self.start, 9)
        if not 0 <= age < (self.duration or math.inf):
            return False
        return not self.every or (age + 1e-9) % self.every < (self.lasts or 0.0)


class Scenario(Table, frozen=True, kw_only=True):
    version: Count = FORMAT_VERSION
    title: str = ""
    plant: str | None = None
    log: str | None = None
    seed: Annotated[int, Meta(ge=0)] = 0
    duration: Seconds | None = None
    site: str | None = None
    registers: str = "site"  # or "plant", or a site file that describes the PLC as built
    signals: dict[str, str | float] = {}  # noqa: RUF012 (msgspec copies the default)
    inputs: dict[str, float] = {}  # noqa: RUF012
    stimuli: tuple[Stimulus, ...] = ()
    faults: tuple[FaultEntry, ...] = ()
    checks: tuple[Check, ...]

    def inputs_at(
        self, time: float, usual: Mapping[str, float], written: Mapping[str, float]
    ) -> dict[str, float]:
        """`written` holds what a gateway has set."""
        inputs = {**usual, **self.inputs, **written}
        for stimulus in self.stimuli:
            inputs[stimulus.input] += stimulus.at(time)
        return inputs

    def __post_init__(self) -> None:
        if (self.plant is None) == (self.log is None):
            raise ValueError("give plant or log, and not both")
        if self.plant and not self.duration:
            raise ValueError("the key 'duration' is required")
        if not self.checks:
            raise ValueError("a scenario with no [[checks]] proves nothing")
