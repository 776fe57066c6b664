"""What the user may ask of `fit soft`."""

from collections.abc import Sequence
from dataclasses import dataclass

from edge_agent.common.errors import InputError
from tools.data.model import Model
from tools.fit.options import LabOptions, check_distinct

MOST_INPUTS = 200


@dataclass(frozen=True, kw_only=True)
class SoftOptions(LabOptions):
    inputs: Sequence[str]
    batch: str | None = None  # a tag whose value changes when a new batch begins

    def __post_init__(self) -> None:
        super().__post_init__()
        check_distinct(self.tags())
        if not self.reference:
            raise InputError("--reference is needed: the tag of the lab's results")
        if not 1 <= len(self.inputs) <= MOST_INPUTS:
            raise InputError(f"--inputs needs 1 to {MOST_INPUTS} tags")

    def tags(self, base: Model | None = None) -> list[str]:
        return [*self.inputs, *([self.batch] if self.batch else []), *super().tags(base)]
