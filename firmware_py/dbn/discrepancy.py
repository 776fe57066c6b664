"""Model discrepancy: how far a plant strays from equations that are wrong in form.

Readings hide that error, as they pull the estimate back at every step. Without them it builds up,
and the filter's own covariance, which trusts the equations, does not show it. It is taken as an
Ornstein-Uhlenbeck process that is known whenever the sensor reads. It widens the bands, and moves
no estimate.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.dbn.network import SensorNode


@dataclass(frozen=True)
class Discrepancy:
    sd: Mapping[str, float]  # of each variable, after a long time without readings
    steps: float  # without readings, in which its variance reaches 63% of that


class DiscrepancyClock:
    """Counts each sensor's steps without a reading.

    A variable goes by the freshest of its own sensors, or of all sensors if it has none.
    """

    _KEPT = Kept(unread_steps="_unread_steps")

    def __init__(self, discrepancy: Discrepancy, sensors: Sequence[SensorNode]) -> None:
        self._discrepancy = discrepancy
        self._sensors_of = {
            name: [i for i, sensor in enumerate(sensors) if sensor.of == name]
            or list(range(len(sensors)))
            for name in discrepancy.sd
        }
        self._unread_steps = np.zeros(len(sensors))

    def advance(self, steps: int) -> None:
        self._unread_steps = self._unread_steps + steps

    def note_readings(self, usable: Mask) -> None:
        self._unread_steps = np.where(usable, 0.0, self._unread_steps)

    def variances(self, names: Collection[str], ahead: Floats | float = 0.0) -> Floats:
        """Of these variables, if there is no reading for so many more steps."""
        counts, sd = self._unread_steps.tolist(), self._discrepancy.sd
        unread = [min(counts[i] for i in self._sensors_of.get(name, [0])) for name in names]
        grown = -np.expm1(-np.maximum(np.add(unread, ahead), 0.0) / self._discrepancy.steps)
        variances: Floats = np.square([sd.get(name, 0.0) for name in names]) * grown
        return variances

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
