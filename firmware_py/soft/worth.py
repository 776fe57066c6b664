"""Whether a model still earns its keep, or should be fitted again.

It does not if its errors have grown well past what was promised, and the lab alone would do about
as well; or if they have grown so far that something has plainly changed. A model that never did
much better than the lab, and does as it always did, raises nothing: a new fit would not help.
"""

import math

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.snapshot import Kept, Snapshot

REFIT = "refit"
_RESULTS, _FEWEST = 30, 20
_LEFT_OUT = 0.1  # of the largest errors: one upset, which the lab then mends, is no reason
# Ratios of RMSEs, to raise the alarm and then to keep it
_GROWN, _AS_THE_LAB_ALONE, _FAR_GROWN = (2.0, 1.6), (0.85, 0.75), (4.0, 3.0)


class Worth:
    _KEPT = Kept(squares="_squares", results="_results", spent="_spent")

    def __init__(self, output: str) -> None:
        self._output = output
        self._squares = np.zeros((_RESULTS, 3))
        self._results, self._spent = 0, False

    def observe(self, error: float, plain_error: float, promised_variance: float) -> None:
        """`plain_error` is that of an estimate from the lab alone."""
        self._squares[self._results % _RESULTS] = error**2, plain_error**2, promised_variance
        self._results += 1
        if self._results < _FEWEST:
            return
        squares = np.sort(self._squares[: self._results], axis=0)
        usual = squares[: math.ceil(len(squares) * (1 - _LEFT_OUT))]
        own, plain, promised = np.sqrt(usual.mean(axis=0)).tolist()
        limit = int(self._spent)
        no_use = own > _GROWN[limit] * promised and own > _AS_THE_LAB_ALONE[limit] * plain
        self._spent = no_use or own > _FAR_GROWN[limit] * promised

    def alarms(self) -> list[Alarm]:
        if not self._spent:
            return []
        detail = f"{self._output} misses the lab by far more than its model should; fit it again"
        return [Alarm(self._output, REFIT, detail)]

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
