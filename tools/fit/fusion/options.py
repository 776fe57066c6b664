"""What the user may ask of `fit fusion`."""

from collections.abc import Sequence
from dataclasses import dataclass

from edge_agent.common.errors import InputError
from edge_agent.site.families.fusion import MOST_SENSORS
from tools.data.model import Model
from tools.fit.options import LabOptions, check_distinct


@dataclass(frozen=True, kw_only=True)
class FusionOptions(LabOptions):
    sensors: Sequence[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_distinct(self.tags())
        if not 1 <= len(self.sensors) <= MOST_SENSORS:
            raise InputError(f"--sensors needs 1 to {MOST_SENSORS} tags")

    def tags(self, base: Model | None = None) -> list[str]:
        return [*self.sensors, *super().tags(base)]
