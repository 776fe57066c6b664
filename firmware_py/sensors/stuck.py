"""Notices a sensor that repeats one value when it should not.

The innovation tests miss this for a long time, as a drifting bias explains a frozen reading well.
Repeats alone prove nothing, since a coarse sensor on a quiet plant repeats too. They count when
the plant has moved meanwhile, or when the sensor has shown that it resolves its own noise.
"""

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask, some
from firmware_py.core.snapshot import Kept, Snapshot

_MOVED_SD = 5.0
_FINE_STEP_SD = 0.02  # a sensor that can show a change this small hardly ever repeats by chance


class StuckTest:
    _KEPT = Kept(repeats="repeats", value="_value", level="_level", finest_step="_finest_step")

    def __init__(self, stuck_after: Integers) -> None:
        size = len(stuck_after)
        self._after = np.where(stuck_after > 0, stuck_after, np.iinfo(np.int64).max)
        self.repeats = np.zeros(size, dtype=np.int64)
        self._value = np.full(size, np.nan)
        self._level = np.full(size, np.nan)  # where the plant was when the value last changed
        self._finest_step = np.full(size, np.inf)

    def __call__(self, readings: Floats, watched: Mask, level: Floats, sd: Floats) -> Mask:
        """`level` is what an unbiased sensor would read, and `sd` a healthy residual's."""
        same = watched & (readings == self._value)
        changed = watched & ~same
        step = np.abs(readings - self._value)
        np.fmin(self._finest_step, step, out=self._finest_step, where=changed)
        np.copyto(self._value, readings, where=changed)
        np.copyto(self._level, level, where=changed)
        self.repeats += same
        self.repeats[changed] = 0
        suspect: Mask = same & (self.repeats >= self._after)
        if some(suspect):
            moved = np.abs(level - self._level) > _MOVED_SD * sd + self._known_step()
            suspect &= moved | (self._finest_step < _FINE_STEP_SD * sd)
        return suspect

    def _known_step(self) -> Floats:
        return np.where(np.isfinite(self._finest_step), self._finest_step, 0.0)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
