"""What a simulated plant must offer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from simulators.instruments import Instrument


class Plant(Protocol):
    @property
    def period(self) -> float:
        """Seconds that one step takes."""

    @property
    def inputs(self) -> Mapping[str, float]:
        """What a scenario may set or stimulate, with the default of each."""

    @property
    def faults(self) -> Sequence[str]:
        """The names of the faults that `step` understands."""

    @property
    def instruments(self) -> Sequence[Instrument]: ...

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        """Move one period on and return the truth. `faults` holds the active ones' sizes."""


PlantMaker = Callable[[np.random.Generator], Plant]
