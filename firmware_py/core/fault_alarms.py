"""Alarms for the faults that an estimator gives probabilities for."""

from collections.abc import Sequence

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot

FAULT = "fault"  # an alarm's reason
_RAISE_ABOVE, _CLEAR_BELOW, _STEPS = 0.95, 0.2, 10


class FaultAlarms:
    """An alarm starts or ends when the probability has been past its mark for ten steps running."""

    _KEPT = Kept(standing="_standing", run="_run")

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._standing = np.zeros(len(names), dtype=bool)
        self._run = np.zeros(len(names), dtype=np.int64)

    def observe(self, probabilities: Floats) -> None:
        past = np.where(self._standing, probabilities < _CLEAR_BELOW, probabilities > _RAISE_ABOVE)
        self._run = (self._run + 1) * past
        self._standing ^= (turned := self._run >= _STEPS)
        self._run[turned] = 0

    def alarms(self) -> list[Alarm]:
        names = (self._names[i] for i in self._standing.nonzero()[0].tolist())
        return [Alarm(name, FAULT, f"the readings fit the fault {name}") for name in names]

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
