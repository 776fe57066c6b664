"""Notices a sensor that repeats one value when it should not.

The innovation tests miss this for a long time, as a drifting bias explains a frozen reading well.
Repeats alone prove nothing, since a coarse sensor on a quiet plant repeats too. They count when
the plant has moved meanwhile, when the sensor has shown that it resolves its own noise, or when it
is known never to rest.
"""

import math

from firmware_py.core.snapshot import Kept

_MOVED_SD = 5.0
_FINE_STEP_SD = 0.02  # a sensor that can show a change this small hardly ever repeats by chance


class StuckTest:
    """Of one sensor. With `stuck_after` at 0 it never trips."""

    KEPT = Kept(repeats="_repeats", value="_value", level="_level", finest_step="_finest_step")

    def __init__(self, stuck_after: int, never_rests: bool) -> None:
        self._after, self._never_rests = stuck_after or math.inf, never_rests
        self._repeats = 0
        self._value = math.nan
        self._level = math.nan  # where the plant was when the value last changed
        self._finest_step = math.inf

    @property
    def still_repeating(self) -> bool:
        return self._repeats >= self._after

    def trips(self, reading: float, level: float, sd: float) -> bool:
        """`level` is what an unbiased sensor would read, and `sd` a healthy residual's."""
        if reading != self._value:
            if (step := abs(reading - self._value)) < self._finest_step:
                self._finest_step = step
            self._value, self._level, self._repeats = reading, level, 0
            return False
        self._repeats += 1
        if not self.still_repeating:
            return False
        known_step = self._finest_step if math.isfinite(self._finest_step) else 0.0
        moved = abs(level - self._level) > _MOVED_SD * sd + known_step
        return moved or self._never_rests or self._finest_step < _FINE_STEP_SD * sd

    def coarsen(self, grain: float, sd: float) -> None:
        """A sensor that has come to be rounded to over its noise may repeat, whatever it did."""
        if grain > sd:
            self._finest_step, self._repeats = grain, 0
