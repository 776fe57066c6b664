"""The table `reference` of an asset: where its lab results come from, and what they measure."""

import math
from typing import TYPE_CHECKING

from edge_agent.common.errors import nearest
from edge_agent.site.toml_file import Positive, Seconds, SecondsOrZero, Table
from firmware_py import Signals
from firmware_py.sensors.lab import LabRules

if TYPE_CHECKING:
    from firmware_py.soft import Lab, LabCorrection


class ReferenceConfig(Table, frozen=True, kw_only=True):
    tag: str
    variance: Positive | None = None
    sampled_at: str | None = None
    delay: SecondsOrZero = 0.0  # how long ago a sample was drawn, when no tag says
    max_delay: Seconds = 7200.0
    from_command: bool = False
    of: str | None = None  # the output that it measures, if the asset has several
    range: tuple[float, float] | None = None  # what the quantity can be
    silent_after: Seconds | None = None

    def __post_init__(self) -> None:
        if self.delay > self.max_delay:
            raise ValueError("delay is over max_delay, so every sample would be too old")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range must be [low, high]")

    def rules(self, period: float) -> LabRules:
        low, high = self.range or (-math.inf, math.inf)
        return LabRules(low, high, (self.silent_after or math.inf) / period)

    def in_steps(self, period: float) -> "Lab":
        from firmware_py.soft import Lab

        low, high = self.range or (-math.inf, math.inf)
        return Lab(self.tag, math.ceil(self.max_delay / period), self.variance or 0.0, low, high)

    def correction(self, signals: Signals, period: float) -> "LabCorrection | None":
        """None for an estimator that takes its lab results itself. Raises ValueError."""
        outputs = signals.outputs
        if self.of is not None and self.of not in outputs:
            raise ValueError(
                f"reference.of: the asset has no output '{self.of}'; {nearest(self.of, outputs)}"
            )
        if signals.reference is not None:
            return None
        if self.of is None and len(outputs) != 1:
            choice = f"choose from {', '.join(outputs)}" if outputs else "this asset has none"
            raise ValueError(f"reference.of must name the output that the lab measures; {choice}")
        if self.tag in (*signals.readings, *signals.inputs):
            raise ValueError(f"'{self.tag}' cannot be a tag of the model and the reference")
        from firmware_py.soft import LabCorrection

        return LabCorrection(signals, self.of or outputs[0], self.in_steps(period))


def sampled_at_tag(tag: str) -> str:
    """A log's column for the times of sampling of results that came from a lab's own file."""
    return f"{tag} (sampled at)"
