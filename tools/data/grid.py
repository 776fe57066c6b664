"""A log on a regular time grid, as an estimator steps through it.

Each value goes to the nearest multiple of the log's period, and of two in one step the later stays.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers, Mask

MOST_STEPS = 2_000_000


@dataclass(frozen=True)
class Grid:
    """One row for each step that is kept."""

    step: Integers  # (rows,) periods since the log's first row, rising
    time: Floats  # (rows,) of the step's first row in the log, or on the grid if it has none
    values: Floats  # (rows, tags); NaN is no new value

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: slice | Mask | Integers) -> "Grid":
        return Grid(self.step[rows], self.time[rows], self.values[rows])

    def after_gap(self, longest: float = 1) -> Mask:
        """The first row, and each that is over `longest` steps after the row before it."""
        return np.diff(self.step, prepend=-np.inf) > longest


def steps_of(log: Log, time: Floats | None = None) -> Integers:
    """The step of each row of the log, or of each of these times."""
    since = (log.time if time is None else time) - log.time[0]
    steps: Integers = np.round(since / log.period).astype(np.int64)
    return steps


def on_grid(log: Log, tags: Sequence[str | None], longest_gap: float = np.inf) -> Grid:
    """The columns of these tags; None gives a column with no values.

    Where the log's rows are up to `longest_gap` steps apart, empty rows fill the gap. A longer gap
    is cut out. So the default keeps every step, and 1 keeps only the steps that have a row.
    """
    steps = steps_of(log)
    occupied, first = np.unique(steps, return_index=True)
    spacing = np.diff(occupied, append=occupied[-1] + 1)
    reach = np.where(spacing <= longest_gap, spacing, 1)
    if reach.sum() > MOST_STEPS:
        raise InputError(
            f"{log.source}: spans over {MOST_STEPS:,} periods; choose a part with --from and --to"
        )
    starts = np.cumsum(reach) - reach
    step = np.repeat(occupied - starts, reach) + np.arange(reach.sum())
    time = log.time[0] + step * log.period
    time[starts] = log.time[first]
    rows, values = np.searchsorted(step, steps), np.full((len(step), len(tags)), np.nan)
    for i, tag in enumerate(tags):
        if tag is not None:
            known = ~np.isnan(column := log.column(tag))
            values[rows[known], i] = column[known]
    return Grid(step, time, values)


def gridded(log: Log, tag: str) -> Floats:
    """One column, with a row for every step."""
    return on_grid(log, [tag]).values[:, 0]


def held(values: Floats) -> Floats:
    """Each column with its last known value carried forward: a zero-order hold."""
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(rows), axis=0)
