"""A log as a filter steps through it: a row a period, with each input held until its next value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers, Mask
from tools.data.grid import held, on_grid

_LONGEST_GAP = 60  # periods with no row; through a longer gap nobody knows what the inputs were
_SAME_PERIOD = 0.05  # the share by which a log's period may differ from an asset's


@dataclass(frozen=True)
class Steps:
    step: Integers  # periods since the log's first row
    time: Floats
    inputs: Floats  # whole
    others: Floats  # NaN is no value

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: slice) -> "Steps":
        return Steps(self.step[rows], self.time[rows], self.inputs[rows], self.others[rows])

    @property
    def fresh(self) -> Mask:
        """The first row, and each after a long gap."""
        return np.diff(self.step, prepend=-np.inf) > 1

    def at(self, time: Floats, period: float) -> Integers:
        """The row of each of these times."""
        return np.maximum(np.searchsorted(self.time, time + period / 2) - 1, 0)


def stepped(log: Log, inputs: Sequence[str], others: Sequence[str | None]) -> Steps:
    """None gives a column with no values. Long gaps are cut out, and so are the rows before every
    input is known."""
    grid = on_grid(log, [*inputs, *others], _LONGEST_GAP)
    given = held(grid.values[:, : len(inputs)])
    kept = np.isfinite(given.sum(axis=1))
    return Steps(grid.step[kept], grid.time[kept], given[kept], grid.values[kept, len(inputs) :])


def check_period(log: Log, period: float) -> None:
    if abs(log.period / period - 1) > _SAME_PERIOD:
        raise InputError(
            f"{log.source}: has a row every {log.period:g} s, and the asset steps every "
            f"{period:g} s; resample the log with --period {format_duration(period)}"
        )


def references_of(states: Sequence[str]) -> dict[str, str]:
    """The column of each state, from `--states STATE=COLUMN,STATE`."""
    parts = (text.partition("=") for text in states)
    return {state: column or state for state, _, column in parts}
