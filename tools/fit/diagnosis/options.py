"""What the user may ask of a diagnosis's fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import check_name
from tools.data.model import Model
from tools.fit.options import FitOptions, check_distinct

_MOST_FAULTS = 50


@dataclass(frozen=True)
class FaultLog:
    """One run of a fault. With a `size`, the sizes that are found come out in its unit."""

    name: str
    log: Log
    size: float = 1.0

    def __post_init__(self) -> None:
        check_fault(self.name, self.size)


def check_fault(name: str, size: float) -> None:
    try:
        check_name(name, in_topic=False)
    except ValueError as error:
        raise InputError(f"--fault: {error}") from None
    if not 0 < size < math.inf or name in ("diagnosis", "unknown"):
        raise InputError(
            f"--fault {name}: needs a size above 0, and a name other than diagnosis or unknown"
        )


@dataclass(frozen=True, kw_only=True)
class DiagnosisOptions(FitOptions):
    signals: Sequence[str] = ()  # else every column that changes
    inputs: Sequence[str] = ()
    batch: str | None = None  # a tag whose value changes when a batch or a cycle begins
    phase: str | None = None  # the step of the recipe, or the grade
    fault: Sequence[FaultLog] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_distinct(self.tags())
        if len({run.name for run in self.fault}) > _MOST_FAULTS:
            raise InputError(f"--fault: over the limit of {_MOST_FAULTS} faults")

    @property
    def batch_tags(self) -> list[str]:
        return [tag for tag in (self.batch, self.phase) if tag]

    def tags(self, base: Model | None = None) -> list[str]:
        """On top of another estimator, a signal may be an output, which is no column."""
        return self.batch_tags if base else [*self.signals, *self.inputs, *self.batch_tags]
