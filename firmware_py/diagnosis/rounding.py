"""Notices a tag that is rounded more coarsely than it was in the healthy log."""

import numpy as np

from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.knowledge import Levels

_ROUND_NUMBERS = np.array([1.0, 2.0, 2.5, 5.0])  # times a power of ten
_DECADES = 3  # below the coarsest grain. Finer rounding is lost in what the limits allow anyway
_COARSEST_SD = 6.0  # a grain past this leaves nothing of the signal
_TOLERANCE = 1e-4  # of a grain: what a 32-bit float or a printed number may be off by
_IN_A_ROW = 2  # round values that are taken for rounding, which is fewer than raise an alarm
_LONGEST_ALIKE = 60  # if they are all one value. A tag may also freeze at a round number


def grains(spread: Floats) -> Floats:
    """(N, G): what signals with these sd might be rounded to. Those out of reach are NaN."""
    powers = np.floor(np.log10(_COARSEST_SD * spread))[:, None] - np.arange(_DECADES + 1)
    ladder = (10 ** powers[..., None] * _ROUND_NUMBERS).reshape(len(spread), -1)
    return np.where(ladder <= _COARSEST_SD * spread[:, None], ladder, np.nan)


def is_multiple(values: Floats, grain: Floats, tolerance: float = _TOLERANCE) -> Mask:
    quotients = values / grain
    multiple: Mask = np.abs(quotients - np.rint(quotients)) < tolerance
    return multiple


def is_telling(values: Floats, rest: Floats | float) -> Mask:
    """Zero is a multiple of anything, and a tag may rest at a round limit or set point."""
    telling: Mask = np.abs(values * (values - rest)) > 0
    return telling


class Rounding:
    _KEPT = Kept(runs="_runs", only="_only")

    def __init__(self, levels: Levels, noise: Floats) -> None:
        """`noise` is the sd of each tag's tightest residual."""
        ladder, self._rest = grains(levels.spread), levels.rest
        # A fifth of the values are multiples of five grains by chance, so take no less than that.
        least = np.maximum(4.5 * levels.grain, noise)
        self._ladder = np.where(ladder > least[:, None], ladder, np.nan)
        self._runs = np.zeros(ladder.shape, dtype=np.int64)  # values in a row that were multiples
        self._only = np.full(ladder.shape, np.nan)  # each run's value, until it has had a second
        self._any_run = False
        self._tags, rungs = np.isfinite(self._ladder).nonzero()
        self._grains = self._ladder[self._tags, rungs]

    def observe(self, readings: Floats) -> Floats | None:
        """Each reading's grain if it is coarse, or else 0. None if none is."""
        if not (self._any_run or some(is_multiple(readings[self._tags], self._grains))):
            return None
        multiple = is_multiple(readings[:, None], self._ladder)
        telling = is_telling(readings, self._rest)[:, None]
        np.copyto(self._runs, (self._runs + 1) * multiple, where=telling)
        self._any_run = some(self._runs)
        if not self._any_run:
            return None
        np.copyto(self._only, readings[:, None], where=telling & (self._runs == 1))
        self._only[np.abs(readings[:, None] - self._only) > 0] = np.nan
        frozen = (self._runs > _LONGEST_ALIKE) & ~np.isnan(self._only)
        if not some(coarse := (self._runs >= _IN_A_ROW) & ~frozen):
            return None
        # Of the grains that have held longest, the coarsest: the others divide it.
        coarse &= self._runs == self._runs.max(axis=1, keepdims=True)
        found: Floats = np.where(coarse, self._ladder, 0.0).max(axis=1)
        return found

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._any_run = some(self._runs)
