"""The test on late reference samples, such as a laboratory's.

One wild sample is a slip of the pen and is left out. Two on the same side mean that the sensors
have drifted together, which nothing but the reference can show, so the second is believed.
"""

import math

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.estimator import LateSample, Rewindable
from firmware_py.core.report import STATUS_NAMES, Status
from firmware_py.core.snapshot import Kept, Snapshot

_OUTLIER_SD = 5.0
_ALARM_AFTER = 3


class ReferenceTest:
    _KEPT = Kept(last_wild="_last_wild", wild_in_a_row="_wild_in_a_row")

    def __init__(self, name: str, estimator: Rewindable) -> None:
        self._name, self._estimator = name, estimator
        self._last_wild = 0.0
        self._wild_in_a_row = 0

    def offer(self, sample: LateSample, notices: list[Notice]) -> tuple[float, float, Status]:
        """Absorb the sample if it passes. Returns its prediction, innovation and status."""
        said = f"{self._name} = {sample.value:.6g}"
        recalled = self._estimator.recall(sample)
        if recalled is None:
            notices.append(Notice("sample_rejected", f"{said} was drawn outside the kept history"))
            return math.nan, math.nan, Status.TOO_OLD
        predicted, variance = recalled
        residual = sample.value - predicted
        innovation = residual / math.sqrt(variance)
        wild = abs(innovation) >= _OUTLIER_SD
        confirmed = wild and residual * self._last_wild > 0
        self._wild_in_a_row = self._wild_in_a_row + 1 if wild else 0
        self._last_wild = residual if wild and not confirmed else 0.0
        if wild and not confirmed:
            notices.append(Notice("sample_rejected", f"{said} is {residual:+.3g} off the estimate"))
            return predicted, innovation, Status.OUTLIER
        if confirmed:
            notices.append(Notice("recalibrated", f"{said} confirms an offset of {residual:+.3g}"))
        self._estimator.absorb(sample, residual**2 if confirmed else 0.0)
        return predicted, innovation, Status.OK

    def alarms(self) -> list[Alarm]:
        if self._wild_in_a_row < _ALARM_AFTER:
            return []
        detail = f"{self._name} keeps disagreeing with the sensors"
        return [Alarm(self._name, STATUS_NAMES[Status.OUTLIER], detail)]

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
