"""When a failed sensor may come back. The terms are stricter than those for staying in use.

The estimator grows ever less sure of an excluded sensor's bias, so sooner or later anything passes
the ordinary tests. Probation therefore measures scatter against what was normal while the sensor
was trusted, and asks for a level at its old bias, at zero (it was recalibrated) or in between.
"""

import math

import numpy as np

from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.sensors.limits import SensorLimits

_SCATTER_MARGIN = 1.2
_LEVEL_SD = 2.0
_BIAS_LIMIT_SHARE = 0.8


class Probation:
    _KEPT = Kept(residuals="_residuals", counts="_counts")

    def __init__(self, sensors: int, length: int) -> None:
        self._residuals = np.zeros((sensors, length))  # newest first
        self._counts = np.zeros(sensors, dtype=np.int64)

    def restart(self, sensor: int) -> None:
        self._counts[sensor] = 0

    def observe(self, sensor: int, residual: float) -> None:
        row = self._residuals[sensor]
        row[1:], row[0] = row[:-1], residual
        self._counts[sensor] = min(self._counts[sensor] + 1, len(row))

    def offset(self, sensor: int) -> float:
        return float(self._residuals[sensor].mean())

    def passed(
        self,
        sensor: int,
        limits: SensorLimits,
        bias: float,
        shift: float,
        sd: float,
        trusted_sd: float,
    ) -> bool:
        row = self._residuals[sensor]
        if self._counts[sensor] < len(row):
            return False
        normal = limits.innovation_variance * trusted_sd**2
        # Successive differences, as the residual of an excluded sensor is free to wander.
        if np.mean(np.diff(row) ** 2) / 2 > _SCATTER_MARGIN**2 * normal:
            return False
        level = bias + self.offset(sensor)
        margin = _LEVEL_SD * math.sqrt(max(sd**2 - trusted_sd**2, 0.0) + normal / len(row))
        # A shift that is still there is not excused as soon as a bias could have wandered so far.
        wary = min(margin, max(abs(shift) / 2, margin / 4))
        below, above = wary if shift < 0 else margin, wary if shift > 0 else margin
        return (
            min(bias, 0.0) - below <= level <= max(bias, 0.0) + above
            and abs(level) < _BIAS_LIMIT_SHARE * limits.bias_limit
        )

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
