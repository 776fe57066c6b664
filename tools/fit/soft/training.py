"""A log as a soft sensor would meet it: the inputs at every step, and when each result came."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.soft.features import FOR_EVER, Terms, bridge, kept_a_step
from firmware_py.soft.inputs import Inputs
from firmware_py.soft.statistics import InputStatistics
from tools.data.grid import Grid, held, on_grid
from tools.data.lab_results import Results
from tools.data.profile import profiles
from tools.fit.soft.settings import FitSettings
from tools.fit.soft.statistics import statistics_of, without_glitches

FEWEST_RESULTS = 10
_FEWEST_VALUES = 10
_NEAR_STEPS = 3  # a sample that was drawn farther from any row fell in a gap, or a stop
_BRIDGED_HORIZONS = 5  # after so many, nothing is left in any lag


@dataclass(frozen=True)
class TrainingSet:
    """Its clock counts steps from the log's first row."""

    statistics: InputStatistics
    inputs: Floats  # (rows, inputs), cleaned and in sd; gaps are bridged, and long ones cut short
    logged: Integers  # the rows of `inputs` that are the log's own
    time: Floats  # of each of those, as the log has it
    rows: Integers  # of `inputs`, at which each result's sample was drawn
    # The batch of each of `inputs`. They count up to -1, as the gateway's count up from 1. All are
    # 0 if the plant has no batches.
    batch: Floats
    results: Results  # with times on the clock
    interval: float  # between samples
    horizon: int  # the longest dead time or lag that is worth looking for

    @property
    def batched(self) -> bool:
        return bool(self.batch[0])

    @property
    def batches(self) -> Floats:
        """Of each result."""
        return self.batch[self.rows]

    @property
    def intervals(self) -> Floats:
        """When each result was drawn, in lab intervals."""
        return self.results.drawn / self.interval

    def of(self, results: slice | Integers | Mask) -> "TrainingSet":
        return replace(self, rows=self.rows[results], results=self.results[results])

    def at(self, time: Floats) -> "TrainingSet":
        """For `terms` alone: with a row for each of these times of the log, not each result."""
        nearest = np.searchsorted((self.time[1:] + self.time[:-1]) / 2, time)
        return replace(self, rows=self.logged[nearest])

    def terms(self, terms: Terms, into: NDArray[np.floating] | None = None) -> Floats:
        """(results, terms): as they stood when each sample was drawn. `into` is its transpose."""
        values = np.empty((len(terms.input), len(self.rows))) if into is None else into
        began = np.searchsorted(self.batch, self.batches)
        another = (np.diff(terms.input) != 0) | (np.diff(terms.lag_steps) != 0)
        for alike in np.split(np.arange(len(values)), another.nonzero()[0] + 1):
            keep = float(kept_a_step(terms.lag_steps[alike[0]]))
            given = self.inputs[:, terms.input[alike[0]]]
            series = lfilter([1 - keep], [1, -keep], given)
            rows = np.maximum(self.rows - terms.dead_steps[alike, None], began)
            values[alike] = series[rows]
            if self.batched:  # each batch begins with its lags at its first inputs
                values[alike] += (given - series)[began] * keep ** (rows - began)
        return cast(Floats, values.T)


def training_set(
    log: Log,
    names: Sequence[str],
    batch: str | None,
    results: Results,
    warnings: list[str],
    settings: FitSettings,
    fewest: int = FEWEST_RESULTS,
) -> TrainingSet:
    """Of the inputs that vary."""
    cleaned = _usable(log, names, warnings, settings)
    grid = on_grid(cleaned, cleaned.tags, longest_gap=1)
    steps, results, unseen = _on_the_clock(log, grid, results)
    if (count := len(np.unique(steps))) < fewest:
        raise InputError(
            f"{log.source}: has {count} lab results that were drawn at rows of their own and "
            f"before they came, and {fewest} are needed; check --reference, and "
            "--sampled-at or --delay"
        )
    if not np.ptp(results.value):
        raise InputError(f"{log.source}: every lab result is {results.value[0]:g}")
    if unseen:
        warnings.append(f"lab results that were drawn in a gap or a stop are left out: {unseen}")
    interval = max(results.interval, 1.0)
    wanted = max(settings.horizon_steps, settings.horizon_intervals * interval)
    horizon = math.ceil(min(wanted, settings.horizon_share * len(grid), settings.longest_horizon))
    statistics = statistics_of(profiles(cleaned, cleaned.tags), grid.values, settings)
    inputs, logged = _cleaned(statistics, grid, horizon)
    batches = _batches(log, batch, logged)
    return TrainingSet(
        statistics, inputs, logged, grid.time, logged[steps], batches, results, interval, horizon
    )


def continuation(first: TrainingSet, log: Log, batch: str | None, results: Results) -> TrainingSet:
    """A longer log, as a model that was fitted on `first` would meet it."""
    grid = on_grid(log, first.statistics.names, longest_gap=1)
    steps, results, _ = _on_the_clock(log, grid, results)
    inputs, logged = _cleaned(first.statistics, grid, first.horizon)
    batches = _batches(log, batch, logged)
    batches = batches - batches[0] + 1 if batch else batches
    return replace(
        first,
        inputs=inputs,
        logged=logged,
        time=grid.time,
        rows=logged[steps],
        batch=batches,
        results=results,
    )


def _on_the_clock(log: Log, grid: Grid, results: Results) -> tuple[Integers, Results, int]:
    """The results that were drawn near a row of the grid, that row, and the count of the rest."""
    clock = grid.step.astype(float)
    drawn = (results.drawn - log.time[0]) / log.period
    arrived = ((results.arrived - log.time[0]) / log.period).round()
    steps = np.searchsorted((clock[1:] + clock[:-1]) / 2, drawn)
    seen = np.abs(clock[steps] - drawn) <= _NEAR_STEPS
    placed = Results(results.value, clock[steps], np.maximum(arrived, clock[steps]))
    return steps[seen], placed[seen], int(np.count_nonzero(~seen))


def _usable(log: Log, names: Sequence[str], warnings: list[str], settings: FitSettings) -> Log:
    """The inputs that vary, less their glitches."""
    columns = {}
    for name in names:
        given = log.column(name)
        column = without_glitches(given, settings)
        values = column[~np.isnan(column)]
        if len(values) < _FEWEST_VALUES or not values.std() > 1e-12 * abs(values[0]):
            why = "is constant" if len(values) >= _FEWEST_VALUES else f"has {len(values)} values"
            warnings.append(f"{name} is left out: it {why}")
            continue
        if far := np.count_nonzero(~np.isnan(given)) - len(values):
            warnings.append(f"{name} is far from its other values in {far} rows, taken as missing")
        columns[name] = column
    if not columns:
        raise InputError(f"{log.source}: no input can be used; {warnings[-1]}")
    return replace(log, tags=tuple(columns), values=np.column_stack([*columns.values()]))


def _cleaned(statistics: InputStatistics, grid: Grid, horizon: int) -> tuple[Floats, Integers]:
    """The inputs as the gateway would clean them, and the row of each step among them."""
    cleaner, longest_gap = Inputs(statistics, 1.0), _BRIDGED_HORIZONS * horizon
    gaps = np.diff(grid.step, prepend=-FOR_EVER)
    rows = np.cumsum(np.minimum(gaps, longest_gap + 1).astype(int)) - 1
    inputs = np.zeros((rows[-1] + 1, len(statistics.names)))
    before = np.zeros(len(statistics.names))
    for row, gap, given in zip(rows.tolist(), gaps.tolist(), grid.values, strict=True):
        now = cleaner.step(given)[0]
        if gap > 1:
            between = bridge(before, now, gap, statistics.persistence, longest_gap)
            inputs[row - len(between) : row] = between
        inputs[row] = before = now
    return inputs, rows


def _batches(log: Log, tag: str | None, logged: Integers) -> Floats:
    """For each row, the bridged ones too. Those belong to the batch before them."""
    begins = np.zeros(logged[-1] + 1)
    if not tag:
        return begins
    values = held(on_grid(log, [tag], longest_gap=1).values)[:, 0]
    begins[logged] = ~np.isnan(values) & (np.diff(values, prepend=np.nan) != 0)
    counts: Floats = np.cumsum(begins) - begins.sum() - 1
    return counts
