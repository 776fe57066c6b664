"""What an asset with a diagnosis made of a log, and its episodes of alarm."""

from array import array
from collections import Counter
from dataclasses import dataclass

import numpy as np

from edge_agent.assets.asset import Asset, Outcome
from firmware_py.core.arrays import Floats, Mask


def runs_of(marked: Mask) -> list[slice]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


@dataclass(frozen=True)
class Episode:
    """Steps in a row with some alarm."""

    steps: slice
    suspect: str  # the one named most often, or else the source of a sensor's alarm


class Record:
    """What an asset with a diagnosis made of each of its steps."""

    def __init__(self, asset: Asset) -> None:
        self._readings, self._outputs = asset.signals.readings, asset.signals.outputs
        self._rows = array("d")
        self._suspects: dict[int, str] = {}  # at each step with an alarm

    def add(self, time: float, outcome: Outcome) -> None:
        if not (report := outcome.report) or not (found := report.diagnosis):
            return
        count = len(self._readings)
        expected = report.predicted if found.expected is None else found.expected
        simulated = report.estimate.reference
        if simulated is None:
            simulated = np.full(len(self._outputs), np.nan)
        seen = report.readings[:count], report.estimate.mean[: len(self._outputs)]
        row = np.concatenate(([time, found.score], *seen, expected[:count], simulated))
        if alarms := report.alarms:
            self._suspects[len(self._rows) // len(row)] = found.suspect or alarms[0].source
        self._rows.frombytes(row.tobytes())

    @property
    def time(self) -> Floats:
        return self._table[:, 0]

    @property
    def scores(self) -> Floats:
        return self._table[:, 1]

    def signal(self, name: str) -> Floats | None:
        """Two rows: a reading or output, and what was expected of it. None for any other name."""
        if name not in (names := (*self._readings, *self._outputs)):
            return None
        return self._table[:, 2 + names.index(name) :: len(names)].T

    @property
    def _table(self) -> Floats:
        width = 2 + 2 * (len(self._readings) + len(self._outputs))
        return np.frombuffer(self._rows).reshape(-1, width)

    def episodes(self) -> list[Episode]:
        alarmed = np.zeros(len(self.time), dtype=bool)
        alarmed[list(self._suspects)] = True
        found = []
        for run in runs_of(alarmed):
            suspects = Counter(self._suspects[step] for step in range(run.start, run.stop))
            found.append(Episode(run, suspects.most_common(1)[0][0]))
        return found
