"""The refit detector: whether a model should be fitted again.

It should if its errors have grown well past what was promised, and the lab alone would do about
as well; or if they have grown so far that something has plainly changed. A model that never did
much better than the lab, and does as it always did, raises nothing: a new fit would not help.
"""

import math

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.soft.settings import Settings

REFIT = "refit"
_RESULTS = 30  # that are kept; checkpoints have this shape
_FEWEST = 20


class RefitDetector:
    _KEPT = Kept(squares="_squares", results="_results", spent="_due")

    def __init__(self, output: str, settings: Settings) -> None:
        self._output, self._settings = output, settings
        self._squares = np.zeros((_RESULTS, 3))
        self._results, self._due = 0, False

    def observe(self, error: float, plain_error: float, promised_variance: float) -> None:
        """`plain_error` is that of an estimate from the lab alone."""
        self._squares[self._results % _RESULTS] = error**2, plain_error**2, promised_variance
        self._results += 1
        if self._results < _FEWEST:
            return
        settings, squares = self._settings, np.sort(self._squares[: self._results], axis=0)
        usual = squares[: math.ceil(len(squares) * (1 - settings.refit_left_out))]
        own, plain, promised = np.sqrt(usual.mean(axis=0)).tolist()
        limit = int(self._due)
        grown = own > settings.refit_grown[limit] * promised
        like_the_lab = own > settings.refit_like_the_lab[limit] * plain
        self._due = (grown and like_the_lab) or own > settings.refit_far_grown[limit] * promised

    def alarms(self) -> list[Alarm]:
        if not self._due:
            return []
        detail = f"{self._output} misses the lab by far more than its model should; fit it again"
        return [Alarm(self._output, REFIT, detail)]

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
