"""An asset's `control` table in a site file."""

from typing import Annotated

from edge_agent.site.toml_file import DURATION, Count, Positive, SecondsOrZero, Table

HEARTBEAT_WRAP = 30_000  # fits a 16-bit register, and is even, so that a coil always toggles


class FixedGains(Table, frozen=True, kw_only=True):
    gain: float
    integral_time: Annotated[Positive, DURATION]
    derivative_time: SecondsOrZero = 0.0


class ControlConfig(Table, frozen=True, kw_only=True):
    measured: str  # an output of the model
    actuator: str  # an input of the model: where the actuator is now
    setpoint: float | str
    range: tuple[float, float]
    max_rate: Positive  # a second
    detune: Positive = 1.0  # divides the gains that come from the model
    gains: FixedGains | None = None
    output: str | None = None
    permissive: str | None = None
    heartbeat: str | None = None
    trip_after: Count = 3

    def __post_init__(self) -> None:
        if self.range[0] >= self.range[1]:
            raise ValueError("range must be [low, high]")
        if self.output and not (self.permissive and self.heartbeat):
            raise ValueError("to write an output it needs a permissive and a heartbeat")

    @property
    def needs(self) -> tuple[float | str, float | str, float | str]:
        """The actuator, the set point and the permissive, each a tag or a constant."""
        return self.actuator, self.setpoint, str(self.permissive) if self.output else 0.0

    @property
    def tags(self) -> tuple[str, ...]:
        """Those that it reads beside the measurement."""
        return tuple(need for need in self.needs if isinstance(need, str))
