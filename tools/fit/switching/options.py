"""What the user may ask of `fit switching`."""

from collections.abc import Sequence
from dataclasses import dataclass

from edge_agent.common.errors import InputError
from firmware_py.switching.model import MOST_MODES, MOST_STATES
from tools.data.model import Model
from tools.fit.options import FitOptions, check_distinct, check_whole


@dataclass(frozen=True, kw_only=True)
class SwitchingOptions(FitOptions):
    inputs: Sequence[str]
    outputs: Sequence[str]
    modes: int | None = None  # else their number is chosen
    labels: str | None = None  # a column that numbers each row's regime

    def __post_init__(self) -> None:
        super().__post_init__()
        check_distinct(self.tags())
        if not self.inputs or not 1 <= len(self.outputs) <= MOST_STATES:
            raise InputError(f"fit: give some --inputs, and 1 to {MOST_STATES} --outputs")
        if self.modes is not None:
            check_whole("--modes", self.modes, 1, MOST_MODES)

    def tags(self, base: Model | None = None) -> list[str]:
        return [*self.inputs, *self.outputs, *filter(None, [self.labels])]
