"""A recorded log as a plant. Each column is a truth, and a perfect instrument that reads it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from simulators.instruments import Instrument


class RecordedPlant:
    """`values` is (rows, names), with NaN for no new value. `moments` name columns of times."""

    inputs: Mapping[str, float] = {}
    faults: Sequence[str] = ()

    def __init__(
        self,
        time: NDArray[np.float64],
        names: Sequence[str],
        values: NDArray[np.float64],
        period: float,
        moments: frozenset[str],
    ) -> None:
        self.period, self.moments = period, moments
        self.instruments = [Instrument(name, measures=name) for name in names]
        self._names, self._values = names, values
        self._origins = np.array([time[0] if name in moments else 0.0 for name in names])
        self._steps = np.round((time - time[0]) / period)
        self._step = self._row = 0
        # A register holds a result about until the next is due, and then says that it has none.
        self.holds_s = {}
        for name, column in zip(names, values.T, strict=True):
            gaps = np.diff(time[~np.isnan(column)])
            usual = float(np.median(gaps)) if len(gaps) else math.inf
            self.holds_s[name] = 1.5 * usual - period

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        latest = np.full(len(self._names), np.nan)
        while self._row < len(self._steps) and self._steps[self._row] <= self._step:
            row = self._values[self._row]
            latest = np.where(np.isnan(row), latest, row)
            self._row += 1
        self._step += 1
        return dict(zip(self._names, (latest - self._origins).tolist(), strict=True))
