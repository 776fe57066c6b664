"""A log as a soft sensor would live it: the inputs at every step, and when each result came."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers
from firmware_py.soft.features import FOR_EVER, Terms, bridge, kept_a_step
from firmware_py.soft.inputs import InputHabits, Inputs
from tools.fit.common import MOST_STEPS
from tools.fit.lab_results import Results
from tools.fit.soft.habits import habits_of, without_glitches

FEWEST_RESULTS = 10
_FEWEST_VALUES = 10
_LONGEST_HORIZON = 2000  # steps
_NEAR_STEPS = 3  # a sample that was drawn farther from any row fell in a gap, or a stop


@dataclass(frozen=True)
class Course:
    """Its clock counts steps from the log's first row."""

    habits: InputHabits
    inputs: Floats  # (rows, inputs), cleaned and in sd; gaps are bridged, and long ones cut short
    rows: Integers  # of `inputs`, at which each result's sample was drawn
    results: Results  # with times on the clock
    interval: float  # between samples
    horizon: int  # the longest dead time or lag that is worth looking for

    def of(self, results: slice | Integers) -> "Course":
        return replace(self, rows=self.rows[results], results=self.results[results])

    def terms(self, terms: Terms, into: NDArray[np.floating] | None = None) -> Floats:
        """(results, terms): as they stood when each sample was drawn. `into` is its transpose."""
        values = np.empty((len(terms.input), len(self.rows))) if into is None else into
        another = (np.diff(terms.input) != 0) | (np.diff(terms.lag_steps) != 0)
        for alike in np.split(np.arange(len(values)), another.nonzero()[0] + 1):
            keep = float(kept_a_step(terms.lag_steps[alike[0]]))
            series = lfilter([1 - keep], [1, -keep], self.inputs[:, terms.input[alike[0]]])
            values[alike] = series[np.maximum(self.rows - terms.dead_steps[alike, None], 0)]
        return cast(Floats, values.T)


def course_of(log: Log, names: list[str], results: Results, warnings: list[str]) -> Course:
    period = log.period
    clock, step_of_row = np.unique(np.round((log.time - log.time[0]) / period), return_inverse=True)
    if len(clock) > MOST_STEPS:
        raise InputError(f"{log.source}: has over {MOST_STEPS:,} rows; fit on a part of it")
    names, table = _usable(log, names, step_of_row, warnings)
    drawn, arrived = ((each - log.time[0]) / period for each in (results.drawn, results.arrived))
    steps = np.searchsorted((clock[1:] + clock[:-1]) / 2, drawn)
    seen = np.abs(clock[steps] - drawn) <= _NEAR_STEPS
    if (count := len(np.unique(steps[seen]))) < FEWEST_RESULTS:
        raise InputError(
            f"{log.source}: has {count} lab results that were drawn at rows of their own and "
            f"before they came, and {FEWEST_RESULTS} are needed; check --reference, and "
            "--sampled-at or --delay"
        )
    if not np.ptp(results.value[seen]):
        raise InputError(f"{log.source}: every lab result is {results.value[seen][0]:g}")
    if unseen := np.count_nonzero(~seen):
        warnings.append(f"lab results that were drawn in a gap or a stop are left out: {unseen}")
    steps = steps[seen]
    results = Results(
        results.value[seen], clock[steps], np.maximum(arrived[seen].round(), clock[steps])
    )
    interval = max(results.interval, 1.0)
    horizon = math.ceil(min(len(clock) / 12, max(100, 3 * interval), _LONGEST_HORIZON))
    habits = habits_of(names, table)
    inputs, row_of_step = _lived(habits, table, clock, 5 * horizon)
    return Course(habits, inputs, row_of_step[steps], results, interval, horizon)


def _usable(
    log: Log, names: list[str], step_of_row: Integers, warnings: list[str]
) -> tuple[list[str], Floats]:
    """The inputs that vary, and their values at each step."""
    usable, columns = [], []
    for name in names:
        given = log.column(name)
        column = without_glitches(given)
        known = ~np.isnan(column)
        on_steps = np.full(step_of_row[-1] + 1, np.nan)
        on_steps[step_of_row[known]] = column[known]
        values = on_steps[~np.isnan(on_steps)]
        if len(values) < _FEWEST_VALUES or not values.std() > 1e-12 * abs(values[0]):
            why = "is constant" if len(values) >= _FEWEST_VALUES else f"has {len(values)} values"
            warnings.append(f"{name} is left out: it {why}")
            continue
        if far := np.count_nonzero(~np.isnan(given) & ~known):
            warnings.append(f"{name} is far from its other values in {far} rows, taken as missing")
        usable.append(name)
        columns.append(on_steps)
    if not usable:
        raise InputError(f"{log.source}: no input can be used; {warnings[-1]}")
    return usable, np.transpose(columns)


def _lived(
    habits: InputHabits, table: Floats, clock: Floats, longest_gap: int
) -> tuple[Floats, Integers]:
    """The inputs as the gateway would clean them, and the row of each step among them."""
    cleaner = Inputs(habits, 1.0)
    gaps = np.diff(clock, prepend=-FOR_EVER)
    rows = np.cumsum(np.minimum(gaps, longest_gap + 1).astype(int)) - 1
    inputs, before = np.zeros((rows[-1] + 1, table.shape[1])), np.zeros(table.shape[1])
    for row, gap, given in zip(rows.tolist(), gaps.tolist(), table, strict=True):
        now = cleaner.step(given)[0]
        if gap > 1:
            between = bridge(before, now, gap, habits.persistence, longest_gap)
            inputs[row - len(between) : row] = between
        inputs[row] = before = now
    return inputs, rows
