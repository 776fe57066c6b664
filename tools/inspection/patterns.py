"""How a plant was run, as far as a log shows it: in batches, or at a few operating points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers, Mask
from tools.data.grid import held
from tools.data.kinds import words_of
from tools.data.profile import TagProfile

_MOST_ROWS, _MOST_TAGS = 50_000, 100  # that are looked at
_LEAST_BATCHES, _LEAST_BATCH_ROWS = 2, 5
_BATCH_WORDS = {"batch", "lot", "charge", "heat", "wafer", "cycle", "shot"}
_CALENDAR_WORDS = {"year", "month", "week", "day", "date", "hour", "hours", "doy"}
_AGE_BANDS = 20
_REPEATS = 0.3  # of a signal's variance, that its mean course through a batch must explain
_MOST_PHASES = 20
_BINS = 100
_VALLEY = 0.05  # of the lower peak beside it; the rows in between are the moves from one to another
_LEAST_REGIME_SHARE, _MOST_REGIMES = 0.03, 12
_FOLLOWS = 0.8  # of a signal's variance, that the regime must explain


@dataclass(frozen=True)
class Batches:
    tag: str  # changes when a new one begins
    starts: Integers  # rows
    duration: float  # the usual, in seconds
    phase: str | None  # the tag that tells the recipe's step


@dataclass(frozen=True)
class OperatingPoints:
    tag: str  # tells them apart best
    levels: list[float]  # of that tag, in each
    labels: Integers  # (rows,) the regime; -1 for none
    governs: bool  # most signals are set by the regime


def find_batches(log: Log, tags: Mapping[str, TagProfile]) -> Batches | None:
    """A batch has a number of its own, and some signals take the same course in every batch.

    The second test tells a batch's number from the hours that a machine has run.
    """
    courses = [tag for tag, found in tags.items() if found.kind in ("signal", "counter")]
    best: tuple[tuple[bool, int], Batches] | None = None
    for tag, found in tags.items():
        words = words_of(tag)
        named = bool(words & _BATCH_WORDS)
        if found.kind not in ("counter", "setpoint") or (words & _CALENDAR_WORDS and not named):
            continue
        number = held(log.column(tag)[:, None])[:, 0]
        known = np.flatnonzero(~np.isnan(number))
        starts = known[np.diff(number[known], prepend=np.nan) != 0]
        lengths = np.diff(starts, append=len(number))
        if (
            len(starts) < _LEAST_BATCHES + 2 * (not named)
            or np.median(lengths) < _LEAST_BATCH_ROWS
            or (number[starts] % 1).any()
            or len(np.unique(number[starts])) < 0.8 * len(starts)
        ):
            continue
        others = [name for name in courses if name != tag][:_MOST_TAGS]
        repeating = int(np.sum(_repeated_share(log, others, starts) > _REPEATS))
        if repeating < (1 if named else max(2, len(others) / 5)):
            continue
        if best is None or (named, repeating) > best[0]:
            duration = np.median(log.time[starts + lengths - 1] - log.time[starts]) + log.period
            phase = _phase(log, {k: v for k, v in tags.items() if k != tag}, starts)
            best = (named, repeating), Batches(tag, starts, float(duration), phase)
    return best[1] if best else None


def _repeated_share(log: Log, tags: Sequence[str], starts: Integers) -> Floats:
    """How much of each tag's variance in every other batch the mean course of the rest explains."""
    rows = np.arange(starts[0], len(log.time))
    if len(rows) > _MOST_ROWS:  # at random, as a stride could keep step with the batches
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
    batch = np.searchsorted(starts, rows, side="right") - 1
    usual = np.median(np.diff(starts, append=len(log.time)))
    band = np.minimum((rows - starts[batch]) * _AGE_BANDS // usual, 2 * _AGE_BANDS).astype(int)
    cell, shares = 2 * band + batch % 2, np.zeros(len(tags))
    for i, tag in enumerate(tags):
        values = log.column(tag)[rows]
        known = ~np.isnan(values)
        if known.sum() > _AGE_BANDS and (variance := values[known].var()):
            centred = values[known] - values[known].mean()
            means = _means(cell[known], centred, 4 * _AGE_BANDS + 2)
            shares[i] = 1 - np.mean((centred - means[cell[known] ^ 1]) ** 2) / variance
    return shares


def _means(groups: Integers, values: Floats, count: int) -> Floats:
    means: Floats = np.bincount(groups, values, count) / np.bincount(groups, None, count).clip(1)
    return means


def _phase(log: Log, tags: Mapping[str, TagProfile], starts: Integers) -> str | None:
    """A small whole number that counts up through each batch."""
    for tag in sorted(tags, key=lambda tag: not words_of(tag) & {"step", "phase", "stage"}):
        if tags[tag].kind == "constant" or tags[tag].high - tags[tag].low > 10 * _MOST_PHASES:
            continue
        column = held(log.column(tag)[:, None])[:, 0]
        levels = np.unique(column[~np.isnan(column)])
        named = bool(words_of(tag) & {"step", "phase", "stage"})
        if len(levels) > _MOST_PHASES or (levels % 1).any():
            continue
        steps = np.delete(np.diff(column), starts[1:] - 1)
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        counts_up = len(levels) > 2 and (np.diff(levels) == 1).all() and falls <= rises / 10
        few = rises + falls < min(2 * len(levels) * len(starts), len(steps) / _LEAST_BATCH_ROWS)
        if (named or counts_up) and few and rises >= len(starts) / 2:
            return tag
    return None


def find_regimes(log: Log, tags: Mapping[str, TagProfile], rows: Mask) -> OperatingPoints | None:
    """Some tag keeps to a few separate levels in these rows, and many signals move with it."""
    chosen = np.flatnonzero(rows)
    chosen = chosen[:: len(chosen) // _MOST_ROWS + 1]
    names = [tag for tag, found in tags.items() if found.kind in ("signal", "setpoint")]
    columns = {tag: log.column(tag)[chosen] for tag in names[:_MOST_TAGS]}
    best: tuple[tuple[float, bool], str, Floats, bool] | None = None
    for tag, column in columns.items():
        is_setpoint = tags[tag].kind == "setpoint"
        if not 0 < len(cuts := _valleys(column[~np.isnan(column)], is_setpoint)) < _MOST_REGIMES:
            continue
        known = ~np.isnan(column)
        labels = np.searchsorted(cuts, column[known])
        shares = {name: _explained(labels, other[known]) for name, other in columns.items()}
        followers = sum(share > _FOLLOWS for name, share in shares.items() if name != tag)
        rank = round(float(np.mean(list(shares.values()))), 2), is_setpoint
        if followers >= max(1, len(shares) / 4) and (best is None or rank > best[0]):
            best = rank, tag, cuts, followers > len(shares) / 2
    if best is None:
        return None
    _, tag, cuts, governs = best
    column = log.column(tag)
    labels = np.where(rows & ~np.isnan(column), np.searchsorted(cuts, column), -1)
    levels = [float(np.median(column[labels == k])) for k in range(len(cuts) + 1)]
    return OperatingPoints(tag, levels, labels, governs)


def _valleys(values: Floats, is_setpoint: bool) -> Floats:
    """The values that part the modes of a histogram."""
    levels = np.unique(values)
    if len(levels) < 2 or len(values) < _BINS:
        return values[:0]
    low, high = np.percentile(values, [0.5, 99.5])
    # A coarse sensor has nothing between two digits, and few rows leave bins empty by chance.
    width = (high - low) / min(_BINS, len(values) / 20)
    if not is_setpoint:
        width = max(width, 1.5 * np.diff(levels).min())
    if not width or high - low < 2 * width:
        return values[:0]
    edges = np.arange(low - width / 2, high + width, width)
    counts = np.histogram(values, edges)[0]
    cuts: list[float] = []
    first = 0
    for k in range(1, len(counts) - 1):
        before, after = counts[first:k], counts[k + 1 :]
        if (
            min(before.sum(), after.sum()) >= _LEAST_REGIME_SHARE * len(values)
            and counts[k] <= _VALLEY * min(before.max(), after.max())
            and counts[k] < counts[k + 1]
            and _mode_size(after) >= _LEAST_REGIME_SHARE * len(values)
            and _mode_size(before[::-1]) >= _LEAST_REGIME_SHARE * len(values)
        ):
            cuts.append(edges[k] + width / 2)
            first = k
    return np.array(cuts)


def _mode_size(counts: Integers) -> int:
    """The count in the fullest three neighbouring bins, which a thin tail does not reach."""
    return int(np.convolve(counts, np.ones(3)).max())


def _explained(labels: Integers, values: Floats) -> float:
    known = ~np.isnan(values)
    labels, values = labels[known], values[known]
    if len(values) < 2 or not values.var():
        return 0.0
    return float(_means(labels, values, labels.max() + 1)[labels].var() / values.var())
