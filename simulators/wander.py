"""What makes a plant move when nobody tells it to: disturbances, and operators."""

import math

import numpy as np


class Wander:
    """A disturbance about zero with this sd, which forgets its past in `steps` steps."""

    def __init__(self, rng: np.random.Generator, sd: float, steps: float) -> None:
        self._rng, self._keep = rng, math.exp(-1 / steps)
        self._kick = sd * math.sqrt(1 - self._keep**2)
        self._value = sd * rng.normal()

    def step(self) -> float:
        self._value = self._keep * self._value + self._kick * self._rng.normal()
        return self._value


class Operator:
    """Picks a new setting now and then, unless a scenario gives one."""

    def __init__(
        self, rng: np.random.Generator, settings: tuple[float, float], steps: tuple[int, int]
    ) -> None:
        self._rng, self._settings, self._steps = rng, settings, steps
        self._setting, self._left = math.nan, 0

    def step(self, given: float) -> float:
        if self._left <= 0:
            self._setting = self._rng.uniform(*self._settings)
            self._left = int(self._rng.integers(*self._steps))
        self._left -= 1
        return self._setting if math.isnan(given) else given


def towards(value: float, target: float, most: float) -> float:
    """One step of a rate limit. A value of NaN starts at the target."""
    return target if math.isnan(value) else value + min(max(target - value, -most), most)
