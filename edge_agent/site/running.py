"""An asset's `running` table in a site file: the tag that says whether its plant runs."""

import math

from edge_agent.site.toml_file import Seconds, SecondsOrZero, Table


class RunningConfig(Table, frozen=True, kw_only=True):
    tag: str
    above: float = -math.inf
    below: float = math.inf
    settle: SecondsOrZero = 0.0  # after a start, for which the plant is not yet itself
    silent_after: Seconds | None = None

    def __post_init__(self) -> None:
        if math.isinf(self.above) and math.isinf(self.below):
            raise ValueError("give above or below: the value of the tag past which the plant runs")
        if self.above >= self.below:
            raise ValueError("no value is both over `above` and under `below`")
