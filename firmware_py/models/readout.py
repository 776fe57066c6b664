"""From a filter's states to what it publishes: calibrated values, and faults past their limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import Estimate


@dataclass(frozen=True, slots=True)
class Limit:
    """A fault stands while this state is outside these bounds."""

    state: str
    low: float = -math.inf
    high: float = math.inf


def as_published(mean: Floats, sd: Floats, calibration: Floats | None) -> tuple[Floats, Floats]:
    """`calibration` has rows over the first states: a gain, an offset, a factor on the sd, and
    perhaps a floor under it.
    """
    if calibration is None:
        return mean, sd
    gain, offset, factor, *floor = calibration
    mean, sd = gain * mean[..., : len(gain)] + offset, factor * sd[..., : len(gain)]
    return mean, np.hypot(sd, floor[0]) if floor else sd


class Readout:
    """`calibration` is as for `as_published`."""

    def __init__(
        self,
        states: Sequence[str],
        outputs: Sequence[str] = (),
        limits: Mapping[str, Limit] | None = None,
        calibration: Floats | None = None,
    ) -> None:
        self.outputs, self.faults = tuple(outputs or states), tuple(limits or ())
        for name in (*self.outputs, *(limit.state for limit in (limits or {}).values())):
            if name not in states:
                raise ValueError(f"the model has no state '{name}'; it has {', '.join(states)}")
        self.shown = np.array([states.index(name) for name in self.outputs])
        self._limits = [(states.index(a.state), a.low, a.high) for a in (limits or {}).values()]
        self._calibration = calibration

    def estimate(self, mean: Floats, sd: Floats, repairs: int = 0) -> Estimate:
        mean, sd = as_published(mean, sd, self._calibration)
        chances = [
            _below((low - mean[i]) / sd[i]) + _below((mean[i] - high) / sd[i])
            for i, low, high in self._limits
        ]
        faults = np.array(chances) if chances else None
        return Estimate(mean[self.shown], sd[self.shown], repairs, faults=faults)


def _below(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))
