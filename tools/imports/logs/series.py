"""Rows that are of different things: which labels tell them apart, and what to do if none does.

A label is part of a tag's name if its words share the times between them, or take turns. One that
changes now and then along a single run of times, as a mode or a batch does, is not.
"""

import numpy as np

from firmware_py.core.arrays import Floats, Integers

_FEW, _FEW_SHARE = 3, 0.01  # of values that may give way to a later line


def too_many(lost: int, rows: int) -> bool:
    return lost > max(_FEW, _FEW_SHARE * rows) or lost >= max(2, rows / 3)


def split(series: Integers, codes: Integers | Floats) -> Integers:
    """Each row's series, numbered from 0, once they are also parted by these codes."""
    _, codes = np.unique(codes, return_inverse=True)
    return np.unique(series * (codes.max() + 1) + codes, return_inverse=True)[1]


def repeats(time: Floats, series: Integers) -> int:
    """How many rows have the time of an earlier row of their series."""
    order = np.lexsort((time, series))
    return int(((np.diff(time[order]) == 0) & (np.diff(series[order]) == 0)).sum())


def lost_values(time: Floats, series: Integers, columns: list[Floats]) -> int:
    """The most values that any column would lose, were each series' repeated times merged."""
    order = np.lexsort((time, series))
    moment = np.cumsum(np.r_[0, (np.diff(time[order]) != 0) | (np.diff(series[order]) != 0)])
    most = 0
    for column in columns if moment[-1] + 1 < len(time) else ():
        known = ~np.isnan(values := column[order])
        differs = values[known][1:] != values[known][:-1]
        most = max(most, int((differs & (np.diff(moment[known]) == 0)).sum()))
    return most


def naming_labels(
    time: Floats, series: Integers, labels: dict[int, Integers], ids: set[int], values: list[Floats]
) -> list[int]:
    """The `labels` that part the series further. Those among `ids` are headed as if they might."""
    found: list[int] = []
    while True:
        parted = {c: split(series, codes) for c, codes in labels.items() if c not in found}
        parted = {
            c: own for c, own in parted.items() if series.max() < own.max() < len(time) / 2 + 1
        }
        # The best first, lest a remark that tells a few rows apart be taken before the true name.
        ranked = sorted(parted, key=lambda c: (repeats(time, parted[c]), c not in ids))
        naming = (c for c in ranked if _is_name(time, series, parted[c], c in ids, values))
        if (column := next(naming, None)) is None:
            return found
        found.append(column)
        series = parted[column]


def _is_name(
    time: Floats, series: Integers, parted: Integers, is_id: bool, values: list[Floats]
) -> bool:
    sizes, largest = np.bincount(parted), np.zeros(series.max() + 1, dtype=int)
    np.maximum.at(largest, series, sizes[parted])
    lesser = len(time) - largest.sum()  # the rows that are not of their series' commonest word
    before = repeats(time, series)
    if (resolved := before - repeats(time, parted)) >= (0.75 * lesser if not is_id else 1):
        in_step = resolved >= 0.75 * lesser or too_many(resolved, len(time))
        if in_step and lost_values(time, parted, values) < lost_values(time, series, values):
            return True
    order = np.lexsort((time, series))
    turns = int(((np.diff(parted[order]) != 0) & (np.diff(series[order]) == 0)).sum())
    if turns < 1.5 * (parted.max() - series.max()) + 1:  # each word has one stretch of time
        return False
    if is_id:
        return bool(turns >= lesser / 2)
    apart = np.lexsort((time, parted))
    return turns >= 0.3 * len(time) and any(
        _roughness(column, apart, parted) < _roughness(column, order, series) / 4
        for column in values
    )


def _roughness(values: Floats, order: Integers, series: Integers) -> float:
    """The mean step from one value of a series to its next; NaN if there is none."""
    order = order[np.isfinite(values[order])]
    steps = np.abs(np.diff(values[order]))[np.diff(series[order]) == 0]
    return float(steps.mean()) if len(steps) else np.nan


def telling_column(
    time: Floats, series: Integers, others: dict[int, Floats]
) -> tuple[int, bool] | None:
    """The column that tells apart the rows of one time, and whether it repeats as a name would."""
    before = repeats(time, series)
    crowd = int(np.bincount(split(series, time)).max())
    variety = {c: len(np.unique(cells)) for c, cells in others.items()}
    for column in sorted(others, key=variety.__getitem__)[:30]:
        if variety[column] > 1 and repeats(time, split(series, others[column])) <= before / 10:
            return column, variety[column] <= min(2 * crowd, len(time) / 2)
    return None


def spread(time: Floats) -> Floats:
    """Rows of one time, in their order, spaced evenly up to the next time or a usual step."""
    falling = time[0] > time[-1]
    order = np.argsort(time[::-1] if falling else time, kind="stable")
    order = len(time) - 1 - order if falling else order
    moments, first, counts = np.unique(time[order], return_index=True, return_counts=True)
    gaps = np.diff(moments)
    usual = float(np.median(gaps)) if len(gaps) else 1.0
    steps = np.minimum(np.append(gaps, usual), usual) / counts
    result = time.copy()
    result[order] += (np.arange(len(time)) - np.repeat(first, counts)) * np.repeat(steps, counts)
    return np.round(result, 6)
