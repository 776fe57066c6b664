"""The scenario file: what happens to which plant, and when. Times are seconds from its start."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta

from edge_agent.site.toml_file import Count, NonNegative, Seconds, SecondsOrZero, Table
from hil.checks import Check
from simulators import Instrument, Laboratory

FORMAT_VERSION = 1


class Stimulus(Table, frozen=True, kw_only=True):
    """Added to an input. A step or a sine ends after `duration`; a ramp takes it, and stays."""

    input: str
    kind: Literal["step", "ramp", "sine"]
    size: float
    start: SecondsOrZero = 0.0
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
    start: SecondsOrZero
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


class InstrumentEntry(Table, frozen=True, kw_only=True):
    """An instrument on a truth of the plant. With `sampled_at` it is a laboratory."""

    of: str
    noise: NonNegative = 0.0
    bias: float = 0.0
    wander: NonNegative = 0.0
    period: SecondsOrZero = 0.0
    delay: SecondsOrZero = 0.0
    quantum: NonNegative = 0.0
    sampled_at: str | None = None

    def instrument(self, name: str) -> Instrument:
        keys: dict[str, Any] = {
            "noise_sd": self.noise,
            "bias": self.bias,
            "wander_sd": self.wander,
            "period_s": self.period,
            "delay_s": self.delay,
            "quantum": self.quantum,
        }
        if self.sampled_at is None:
            return Instrument(name, self.of, **keys)
        return Laboratory(
            name, self.of, time_name=self.sampled_at, longest_delay_s=self.delay, **keys
        )


class Scenario(Table, frozen=True, kw_only=True):
    version: Count = FORMAT_VERSION
    title: str = ""
    plant: str | None = None
    log: str | None = None
    fmu: str | None = None
    period: Seconds | None = None  # of an FMU's steps; the site's shortest if not given
    parameters: dict[str, float] = {}  # noqa: RUF012 (msgspec copies the default)
    instruments: dict[str, InstrumentEntry] = {}  # noqa: RUF012
    seed: Annotated[int, Meta(ge=0)] = 0
    duration: Seconds | None = None
    site: str | None = None
    registers: str = "site"  # or "plant", or a site file that describes the PLC as built
    signals: dict[str, str | float] = {}  # noqa: RUF012
    inputs: dict[str, float] = {}  # noqa: RUF012
    stimuli: tuple[Stimulus, ...] = ()
    faults: tuple[FaultEntry, ...] = ()
    checks: tuple[Check, ...]

    @property
    def plant_name(self) -> str:
        return self.plant or (f"the FMU {self.fmu}" if self.fmu else f"the log {self.log}")

    def inputs_at(
        self, time: float, usual: Mapping[str, float], written: Mapping[str, float]
    ) -> dict[str, float]:
        """`written` holds what a gateway has set."""
        inputs = {**usual, **self.inputs, **written}
        for stimulus in self.stimuli:
            inputs[stimulus.input] += stimulus.at(time)
        return inputs

    def __post_init__(self) -> None:
        if sum(map(bool, (self.plant, self.log, self.fmu))) != 1:
            raise ValueError("give one of plant, log and fmu")
        if not self.fmu and (self.period or self.parameters):
            raise ValueError("period and parameters go with an fmu")
        if self.log and self.instruments:
            raise ValueError("instruments go with a plant or an fmu, as a log has no truth to read")
        if not self.log and not self.duration:
            raise ValueError("the key 'duration' is required")
        if not self.checks:
            raise ValueError("a scenario with no [[checks]] proves nothing")
