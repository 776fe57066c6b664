"""When a failed sensor may come back. The terms are stricter than those for staying in use.

The estimator grows ever less sure of an excluded sensor's bias, so sooner or later anything passes
the ordinary tests. Probation therefore measures scatter against what was normal while the sensor
was trusted, and asks for a level at its old bias, at zero (it was recalibrated) or in between.

A sound sensor's bias wanders while it is out, so a tight margin on that level would keep one repair
in twenty waiting for hours. It is tight only on the side to which the sensor had strayed.
"""

import math

import numpy as np

from firmware_py.core.report import Status
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.sensors.record import SensorRecord

_SCATTER_MARGIN = 1.2
_TIGHT_SD, _LOOSE_SD = 2.0, 3.5  # of how far a sound sensor's level may have wandered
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

    def passed(self, sensor: int, record: SensorRecord) -> bool:
        row = self._residuals[sensor]
        if self._counts[sensor] < len(row):
            return False
        normal = record.limits.innovation_variance * record.trusted_sd**2
        # Successive differences, as the residual of an excluded sensor is free to wander.
        if np.mean(np.diff(row) ** 2) / 2 > _SCATTER_MARGIN**2 * normal:
            return False
        level = record.bias + self.offset(sensor)
        wander = math.sqrt(max(record.sd**2 - record.trusted_sd**2, 0.0) + normal / len(row))
        least, most = _allowed(record, wander)
        return least <= level <= most and abs(level) < _BIAS_LIMIT_SHARE * record.limits.bias_limit

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)


def _allowed(record: SensorRecord, wander: float) -> tuple[float, float]:
    """The least and the most that the sensor's level may be."""
    low, high = min(record.bias, 0.0), max(record.bias, 0.0)
    tight, loose = _TIGHT_SD * wander, _LOOSE_SD * wander
    if record.failure == Status.STUCK:
        return low - loose, high + loose
    if record.failure == Status.SHIFT:  # it must come half way back, however long it waits
        shifted = record.bias + record.evidence
        way = max(low - shifted, shifted - high)
        tight = min(loose, max(way / 2, tight / 4))
    elif record.failure not in (Status.BIAS, Status.BIAS_LIMIT):
        return low - tight, high + tight  # its failure hid whatever its level did
    return (low - tight, high + loose) if record.evidence < 0 else (low - loose, high + tight)
