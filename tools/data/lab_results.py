"""The lab results in a log, each once, as the gateway would take them."""

import math
from dataclasses import dataclass

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers, Mask
from tools.data.profile import logged_time

_SILENT_INTERVALS = 3  # of the usual; two samples in a row may be skipped
_LONG_WAIT_QUANTILE, _LONG_WAIT_MARGIN = 0.98, 1.5  # a weekend is no silence, but one outage was


@dataclass(frozen=True)
class Results:
    """In the order in which they came. Times are the log's."""

    value: Floats
    drawn: Floats
    arrived: Floats

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: slice | Mask | Integers) -> "Results":
        return Results(self.value[which], self.drawn[which], self.arrived[which])

    @property
    def interval(self) -> float:
        """The usual time between samples; 0 if there is no telling."""
        spacing = np.diff(np.unique(self.drawn))
        return float(np.median(spacing)) if len(spacing) else 0.0

    @property
    def interpolated(self) -> bool:
        """Whether most lie on a line between their neighbours, as a historian may export them."""
        steps = np.diff(self.value)
        on_a_line = (np.abs(np.diff(steps)) < 1e-3 * np.abs(steps[1:])).sum()
        return bool(on_a_line > max(0.6 * len(self), 20))

    def last_known(self) -> Integers:
        """For each, the newest other result that had come when it was drawn; -1 if none had."""
        come = np.searchsorted(self.arrived, self.drawn, side="right")
        return self._newest_of(np.minimum(come, np.arange(len(self))))

    def newest_at(self, time: Floats) -> Integers:
        """For each time, the newest result that had come before it; -1 if none had."""
        return self._newest_of(np.searchsorted(self.arrived, time, side="left"))

    def _newest_of(self, come: Integers) -> Integers:
        """Of the first so many to come, the one that was drawn last."""
        is_newest = self.drawn >= np.maximum.accumulate(self.drawn)
        return np.append(-1, np.maximum.accumulate(is_newest * np.arange(len(self))))[come]


def results_in(log: Log, tag: str, sampled_at: str | None, delay: float = 0.0) -> Results:
    """Those that were drawn within the log, and before they came."""
    value = log.column(tag)
    drawn = log.column(sampled_at) if sampled_at else log.time - delay
    rows = (~np.isnan(value + drawn)).nonzero()[0]
    new = np.diff(value[rows], prepend=np.nan) != 0
    if sampled_at:
        new |= np.diff(drawn[rows], prepend=np.nan) != 0
    rows = rows[new]
    rows = rows[(drawn[rows] >= log.time[0]) & (drawn[rows] <= log.time[rows] + log.period / 2)]
    return Results(value[rows], drawn[rows], log.time[rows])


def as_columns(results: Results, log: Log) -> Floats:
    """(2, rows): each value and the time of its sample, at the first row after it came.

    A row has room for one result, so those that came together take the next rows in turn.
    """
    within = results[results.drawn >= log.time[0]]
    rows = np.searchsorted(log.time, within.arrived - 1e-6 * log.period)
    turns = np.arange(len(rows))
    rows = np.maximum.accumulate(rows - turns) + turns
    kept = rows < len(log.time)
    columns = np.full((2, len(log.time)), np.nan)
    columns[:, rows[kept]] = within.value[kept], within.drawn[kept]
    return columns


def lab_silent_after(log: Log, results: Results) -> float | None:
    """The seconds without a result that are a fault, by the lab's own schedule in this log."""
    if len(results) < 3:
        return None
    waits = np.diff(logged_time(log)[np.searchsorted(log.time, results.arrived)])
    longest = float(np.quantile(waits, _LONG_WAIT_QUANTILE, method="lower"))
    seconds = max(_SILENT_INTERVALS * float(np.median(waits)), _LONG_WAIT_MARGIN * longest)
    unit = next((unit for unit in (86400.0, 3600.0, 60.0) if seconds >= 2 * unit), 1.0)
    return max(math.ceil(seconds / unit), 1) * unit
