"""A log as a filter steps through it: a row a period, with each input held until its next value."""

from collections.abc import Sequence

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Mask
from tools.fit.common import gridded
from tools.fit.moments import held

_LONGEST_GAP = 60  # periods with no row; through a longer gap nobody knows what the inputs were


def stepped(
    log: Log, inputs: Sequence[str], others: Sequence[str | None]
) -> tuple[Floats, Floats, Mask]:
    """The inputs, the other columns (all NaN for None), and the rows that start a stretch.

    Long gaps are cut out, and so are the rows before every input is known.
    """
    steps = np.round((log.time - log.time[0]) / log.period).astype(int)
    columns = [gridded(log, tag) if tag else None for tag in (*inputs, *others)]
    table = np.column_stack([np.full(steps[-1] + 1, np.nan) if c is None else c for c in columns])
    given = held(table[:, : len(inputs)])
    kept = np.isfinite(given.sum(axis=1))
    for before in np.flatnonzero(np.diff(steps) > _LONGEST_GAP):
        kept[steps[before] + 1 : steps[before + 1]] = False
    fresh = np.diff(np.flatnonzero(kept), prepend=-2) > 1
    return given[kept], table[kept, len(inputs) :], fresh


def references_of(flags: Sequence[str]) -> dict[str, str]:
    """The column of each state, from `--states STATE=COLUMN,STATE`."""
    return {state: column or state for state, _, column in (each.partition("=") for each in flags)}
