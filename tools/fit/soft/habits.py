"""What a log shows of each input: its range, its pace, and how the others explain it."""

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.soft.inputs import InputHabits
from tools.fit.moments import held

_FAR_SPANS = 6.0  # of the middle 90% of an input; farther out is a glitch or a code for "bad"
_SHRINKAGE = 1e-3  # of the correlations, so that twins leave an inverse
_PERSISTENCE_STEPS = (1, 4, 16)  # noise hides a slow input's persistence at the first
_PATIENCE = 3  # times the longest wait or rest that is usual


def without_glitches(values: Floats) -> Floats:
    """Of one series, with NaN for no value."""
    known = values[~np.isnan(values)]
    low, high = np.quantile(known, [0.05, 0.95]) if len(known) else (0.0, 0.0)
    if not (reach := _FAR_SPANS * (high - low)):  # it is mostly still, and any move is news
        return values
    return np.where((values < low - reach) | (values > high + reach), np.nan, values)


def habits_of(names: list[str], table: Floats) -> InputHabits:
    """From a row for each step, in which each input varies. Their influence is left at 0."""
    centre, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    waits = np.array([_wait(each) for each in table.T])
    rows = np.arange(len(table))[:, None]
    age = rows - np.maximum.accumulate(np.where(np.isnan(table), -len(table), rows))
    standing = np.where(age <= waits, (held(table) - centre) / scale, np.nan)
    return InputHabits(
        names=tuple(names),
        centre=centre,
        scale=scale,
        low=np.nanmin(table, axis=0),
        high=np.nanmax(table, axis=0),
        correlation=_correlation(standing),
        persistence=_persistence(np.nan_to_num(standing)),
        wait_steps=waits,
        rest_steps=np.array([_rest(each) for each in table.T]),
        influence=np.zeros(len(names)),
    )


def _wait(series: Floats) -> float:
    """A historian that stores only changes leaves long waits, and its last value holds."""
    spacing = np.diff((~np.isnan(series)).nonzero()[0])
    return _PATIENCE * (float(np.quantile(spacing, 0.95, method="lower")) - 1)


def _rest(series: Floats) -> float:
    """The longest rest of a lively input is left out, as it may have been frozen then."""
    known = (~np.isnan(series)).nonzero()[0]
    moves = known[np.diff(series[known], prepend=np.nan) != 0]
    rests = np.sort(np.diff(moves, append=known[-1] + 1))
    return _PATIENCE * float(rests[-2 if len(rests) > len(known) / 2 else -1])


def _correlation(standing: Floats) -> Floats:
    """Each pair on the rows that both have, then mended to a matrix that has an inverse."""
    known, values = (~np.isnan(standing)).astype(float), np.nan_to_num(standing)
    squares = (values**2).T @ known
    correlation = values.T @ values / np.sqrt(squares * squares.T + 1e-300)
    sizes, directions = np.linalg.eigh(correlation)
    mended: Floats = directions * np.maximum(sizes, _SHRINKAGE) @ directions.T
    return mended


def _persistence(values: Floats) -> Floats:
    power = (values**2).mean(axis=0)
    found = [
        np.maximum(1 - ((values[n:] - values[:-n]) ** 2).mean(axis=0) / 2 / power, 0) ** (1 / n)
        for n in _PERSISTENCE_STEPS
        if 4 * n < len(values)
    ]
    shown = np.where(
        np.array(found) ** np.array(_PERSISTENCE_STEPS)[: len(found), None] > 0.3, found, 0
    )
    persistence: Floats = np.clip(np.maximum(found[0], shown.max(axis=0)), 1e-3, 1 - 1e-6)
    return persistence
