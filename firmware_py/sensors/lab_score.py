"""How an estimate has lately done against the lab, beside simply holding the last result."""

import math

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import LateSample
from firmware_py.core.report import LabRecord
from firmware_py.core.snapshot import Kept, Snapshot

_SCORED = 30
_KEPT_RESULTS = 64  # so many may be at the lab at once, and the last before them still be known


class LabScore:
    """Its owner moves `clock` on, in steps."""

    _KEPT = Kept(clock="clock", results="_results", count="_count")

    def __init__(self, of: str) -> None:
        self._of, self.clock, self._count = of, 0, 0
        # Newest first: value, when drawn, when it came, our error, and the last lab's error
        self._results = np.full((_KEPT_RESULTS, 5), np.nan)
        self.record = self._summed_up()

    @property
    def values(self) -> Floats:
        """Of the results that are scored, the newest first."""
        values = self._results[:_SCORED, 0]
        known: Floats = values[np.isfinite(values)]
        return known

    def forget(self, count: int) -> None:
        """Undo the last `count` calls of `add`."""
        self._results = np.vstack([self._results[count:], np.full((count, 5), np.nan)])
        self._count -= count
        self.record = self._summed_up()

    def add(self, sample: LateSample, clock: int, expected: float) -> None:
        """The sample came at `clock`, and had its age then."""
        value, drawn, came = self._results.T[:3]
        now_drawn = clock - sample.age_steps
        known = came <= now_drawn + 0.5
        last = value[known][drawn[known].argmax()] if known.any() else math.nan
        errors = expected - sample.value, last - sample.value
        self._results[1:] = self._results[:-1]
        self._results[0] = sample.value, now_drawn, clock, *errors
        self._count += 1
        self.record = self._summed_up()

    def _summed_up(self) -> LabRecord:
        own, last = (errors[errors == errors] for errors in self._results[:_SCORED, 3:].T)
        return LabRecord(
            of=self._of,
            results=self._count,
            rmse=math.sqrt(own @ own / len(own)) if len(own) else None,
            bias=float(own.sum()) / len(own) if len(own) else None,
            last_lab_rmse=math.sqrt(last @ last / len(last)) if len(last) else None,
            scored=len(own),
        )

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self.record = self._summed_up()
