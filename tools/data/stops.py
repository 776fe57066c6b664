"""Finding, with no help, the tag that says whether a plant runs, and how long it takes to settle.

A stop shows as a tag that rests near zero for long, while others fall or stand still. After a
start, the signals do not yet keep the relations that they have later in a run. The settling time is
the age of a run at which each signal's residual, given all the others, is back to its usual size.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers, Mask
from tools.data.grid import held

_REST, _CLEAR_OF_REST = 0.1, 0.3  # shares of a tag's range
_LEAST_STOPPED_SHARE, _MOST_STOPPED_SHARE = 0.02, 0.8
_LEAST_STOP_ROWS = 5
_MOST_ROWS, _MOST_TAGS = 50_000, 100  # that are looked at
_AGREEMENT = 0.95  # of the rows, for two tags to tell of the same stops
_FAR = 2.0  # standard deviations, beyond which 5% of a settled signal's residuals lie
_UNSETTLED_SHARE = 0.17  # of residuals that are far, as when a signal is 1 sd from its place
_AGE_RATIO = 1.3  # between the ends of a band of ages
_MARGIN = 1.2  # too short a time gives an alarm at each start, and too long only costs rows
_CALM_BANDS = 3  # in a row; what is odd after them does not come from the start
_MOST_IN_A_BAND = 5000  # rows
_REACTION_ROWS = (1, 4, 16)
_RIDGE = 1e-4  # on the correlations, so that a copy of a signal does not make its residual nothing


class Stops(NamedTuple):
    """The plant runs while `tag` is over `level`."""

    tag: str
    level: float
    share: float  # of the rows, in which it does not


class _Rest(NamedTuple):
    level: float
    resting: Mask
    moving: Mask


def find_stops(log: Log, fitted: Collection[str] = ()) -> Stops | None:
    """Some of the `fitted` tags, or else of all, must follow the stops."""
    log = log.part(slice(None, None, len(log.time) // _MOST_ROWS + 1))
    signals = [tag for tag in log.tags if tag not in log.moments]
    signals = sorted(signals, key=lambda tag: tag not in fitted)[:_MOST_TAGS]
    columns = {tag: log.column(tag).copy() for tag in signals}
    rests = {tag: rest for tag in signals if (rest := _rest(columns[tag]))}
    suspects = []
    for tag, (level, resting, moving) in rests.items():
        follows = {
            name: _follows(column[resting], column[moving])
            for name, column in columns.items()
            if name != tag
        }
        of_fitted = [followed for name, followed in follows.items() if name in fitted]
        if not any(sum(group) >= max(1, len(group) / 4) for group in (of_fitted, follows.values())):
            continue
        is_switch = len(np.unique(columns[tag][resting | moving])) == 2
        alike = sum(_agree(resting, other.resting, other.moving) for other in rests.values())
        opposed = sum(_agree(moving, other.resting, other.moving) for other in rests.values())
        if opposed < alike + (not is_switch):  # else it is a flag such as 'stopped'
            share = float(resting.sum() / (resting | moving).sum())
            # The run signal is likelier a switch than a valve, and likelier seldom off than often.
            rank = is_switch, -round(share, 1), sum(follows.values())
            suspects.append((rank, Stops(tag, level, share)))
    return max(suspects, key=lambda suspect: suspect[0])[1] if suspects else None


def _agree(rows: Mask, resting: Mask, moving: Mask) -> bool:
    return bool(np.mean((rows == resting)[resting | moving]) >= _AGREEMENT)


def _rest(column: Floats) -> _Rest | None:
    """A level that parts rest from work, and the rows of each; None if the tag has no such rest."""
    seen = column[~np.isnan(column)]
    if len(seen) < 10 * _LEAST_STOP_ROWS:
        return None
    low, high = np.percentile(seen, [1, 99]).tolist()
    if not abs(low) < _REST * high:
        return None
    share = (seen - low) / (high - low)
    at_rest = share < _REST
    between = ~at_rest & (share < _CLEAR_OF_REST)
    stops = at_rest[0] + np.count_nonzero(at_rest[1:] & ~at_rest[:-1])
    if (
        not _LEAST_STOPPED_SHARE <= at_rest.mean() <= _MOST_STOPPED_SHARE
        or between.sum() > min(at_rest.sum(), (~at_rest).sum()) / 4
        or at_rest.sum() < _LEAST_STOP_ROWS * stops
        or np.median(seen[at_rest]) > _REST * high
    ):
        return None
    level = float(f"{(np.median(seen[at_rest]) + np.percentile(seen[~at_rest], 10)) / 2:.2g}")
    return _Rest(level, column <= level, column > level)


def _follows(resting: Floats, moving: Floats) -> bool:
    """Whether a signal falls well below its working level at rest, or all but stands still."""
    resting, moving = resting[~np.isnan(resting)], moving[~np.isnan(moving)]
    if min(len(resting), len(moving)) < _LEAST_STOP_ROWS:
        return False
    falls = np.percentile(resting, 90) < np.percentile(moving, 25)
    return bool(falls or resting.std() < 0.1 * moving.std())


def ages(log: Log, stops: Stops) -> Floats:
    """Each row's seconds since the start: NaN while stopped, and inf if the start is unseen."""
    column = held(log.column(stops.tag)[:, None])[:, 0]
    on = column > stops.level
    starts = on & np.append(False, column[:-1] <= stops.level)
    started = np.maximum.accumulate(np.where(starts, log.time, -np.inf))
    return np.where(on, log.time - started, np.nan)


def settling_time(log: Log, age: Floats, signals: Sequence[str], causes: Sequence[str]) -> float:
    """The seconds after a start until `signals` relate to each other and to `causes` as later."""
    rows = np.flatnonzero(np.isfinite(age))
    if not len(rows) or not signals:
        return 0.0
    middle_age = float(np.median(age[rows]))
    bands, tags = _bands(log.period, middle_age), [*signals[:_MOST_TAGS], *causes[:_MOST_TAGS]]
    values = held(np.column_stack([log.column(tag) for tag in tags]))
    usable = np.isfinite(values[rows]).mean(axis=0) > 0.9
    watched = (np.isin(tags, signals) & _feel_a_start(values, age, middle_age))[usable]
    values = values[:, usable]
    rows = np.flatnonzero(np.isfinite(values).all(axis=1) & ~np.isnan(age))
    band, sample = np.searchsorted(bands, age[rows], side="right"), _thinned(rows)
    if not watched.any() or not len(bands) or len(sample) < 10 * values.shape[1]:
        return 0.0
    groups = [_thinned(rows[band == k]) for k in range(len(bands))]
    far = np.array(
        [
            _far_residuals(values[group], values[sample[age[sample] >= end]])[watched]
            for group, end in zip(groups, bands, strict=True)
        ]
    )
    counts = np.array([max(len(group), 1) for group in groups])[:, None]
    # What is still odd in the middle of a run is the time of day or the duty, and will not pass.
    middle = bands >= min(middle_age / 2, bands[-1])
    limit = np.maximum(_UNSETTLED_SHARE, 1.5 * far[middle].sum(axis=0) / counts[middle].sum())
    starts = np.count_nonzero(age == 0)  # the rows of one start are much alike
    unsettled = (far / counts > limit + np.sqrt(limit / np.minimum(counts, starts))).any(axis=1)
    seconds, calm = 0.0, 0
    for end, group, is_unsettled in zip(bands, groups, unsettled, strict=True):
        if is_unsettled:
            seconds, calm = float(end), 0
        elif len(group) and (calm := calm + 1) == _CALM_BANDS:
            break
    return _rounded_up(_MARGIN * seconds)


def _thinned(rows: Integers) -> Integers:
    return rows[:: len(rows) // _MOST_IN_A_BAND + 1]


def _feel_a_start(values: Floats, age: Floats, middle_age: float) -> Mask:
    """Which signals move more after a start than they do later on. The weather does not."""
    starts, later = np.flatnonzero(age == 0), _thinned(np.flatnonzero(age >= middle_age))
    feel = np.zeros(values.shape[1], dtype=bool)
    for rows in _REACTION_ROWS:
        at_start, usual = (
            np.nan_to_num(np.abs(values[end] - values[np.maximum(end - rows, 0)]))
            for end in (np.minimum(starts - 1 + rows, len(age) - 1), later)
        )
        feel |= np.median(at_start, axis=0) > np.quantile(usual, 0.9, axis=0)
    return feel


def _far_residuals(young: Floats, older: Floats) -> Integers:
    """For each signal, the young rows that a regression on the rest, in the older rows, misses."""
    if len(older) < 2:
        return np.zeros(young.shape[1], dtype=int)
    mean, sd = older.mean(axis=0), older.std(axis=0)
    sd[sd <= 1e-9 * np.abs(mean)] = np.inf
    scaled = (older - mean) / sd
    precision = np.linalg.inv(scaled.T @ scaled / len(scaled) + _RIDGE * np.eye(len(mean)))
    residuals = (young - mean) / sd @ (precision / np.sqrt(np.diag(precision)))
    far: Integers = (np.abs(residuals) > _FAR).sum(axis=0)
    return far


def _bands(period: float, oldest: float) -> Floats:
    """The upper ends of bands of age that widen as they go, each a whole number of periods."""
    count = math.ceil(math.log(max(oldest / period, 1), _AGE_RATIO))
    ends: Floats = (np.unique(np.round(_AGE_RATIO ** np.arange(count))) - 0.5) * period
    return ends


def _rounded_up(seconds: float) -> float:
    unit = next((unit for unit in (86400, 3600, 300, 60) if seconds >= 5 * unit), 0)
    unit = unit or (60 if seconds > 30 else 1)
    return float(math.ceil(seconds / unit) * unit)
