"""The table `limits` of an asset: alarms on its outputs."""

import math
from collections.abc import Sequence

from edge_agent.common.errors import nearest
from edge_agent.site.toml_file import NonNegative, SecondsOrZero, Table
from firmware_py.core.alarms import Priority
from firmware_py.stages.limits import OutputLimit


class LimitConfig(Table, frozen=True, kw_only=True):
    of: str | None = None  # the output, if the asset has several
    state: str | None = None  # in place of `of`: a neural asset's state, judged by its probability
    low: float = -math.inf
    high: float = math.inf
    delay: SecondsOrZero = 0.0
    deadband: NonNegative = 0.0
    priority: Priority | None = None

    def __post_init__(self) -> None:
        if not self.low < self.high or (math.isinf(self.low) and math.isinf(self.high)):
            raise ValueError("give low, high or both, with low under high")
        if self.deadband >= self.high - self.low:
            raise ValueError("deadband must be less than the distance from low to high")
        if self.state is not None and (self.of is not None or self.delay or self.deadband):
            raise ValueError("a limit on a `state` takes no of, delay or deadband; use `of` alone")

    def in_steps(
        self, estimated: Sequence[str], others: Sequence[str], period: float
    ) -> OutputLimit:
        """`others` are the numbers that the asset gives beside its estimates. Raises ValueError."""
        known = (*estimated, *others)
        if self.of is None and len(estimated) != 1:
            raise ValueError(f"`of` must name an output; choose from {', '.join(known)}")
        if self.of is not None and self.of not in known:
            raise ValueError(f"the asset has no output '{self.of}'; {nearest(self.of, known)}")
        delay_steps = math.ceil(round(min(self.delay / period, 1e18), 6))
        return OutputLimit(self.of or estimated[0], self.low, self.high, delay_steps, self.deadband)
