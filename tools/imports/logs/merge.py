"""The blocks of one or more files as one log, on one time axis. No row holds a later sample."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log, format_time
from firmware_py.core.arrays import Floats
from tools.imports.logs.options import LogOptions
from tools.imports.logs.reader import MOST_VALUES, Block, read_file

_LONGEST_FILLED_GAP = 1000  # empty rows; a longer silence is left as a jump in time
_MOST_CONFLICTS = 0.2  # of a tag's samples


def read_logs(paths: Sequence[Path], options: LogOptions) -> tuple[Log, list[str]]:
    """The log, and notes on all that was understood, assumed or dropped."""
    notes: list[str] = []
    blocks = [block for path in paths for block in read_file(path, options, notes)]
    source = ", ".join(map(str, paths[:3])) + (", ..." if len(paths) > 3 else "")
    if len({block.dated for block in blocks}) > 1:
        raise InputError(
            f"{source}: some have dates and some only seconds, so they cannot be merged"
        )
    places: dict[str, list[tuple[Block, int]]] = defaultdict(list)
    for block in blocks:
        for column, tag in enumerate(block.tags):
            places[tag].append((block, column))
    for tag in [tag for tag, each in places.items() if _only_words(each)]:
        del places[tag]
        notes.append(f"{tag} is left out, as it holds no good number")
    if not places:
        raise InputError(f"{source}: holds no numbers; check --separator and --decimal")

    time, slack = _axis(blocks, options, notes)
    if len(time) * len(places) > MOST_VALUES:
        raise InputError(
            f"{source}: would be over the limit of {MOST_VALUES:,} values; give a longer --period"
        )
    values, conflicts, passed_over = np.full((len(time), len(places)), np.nan), 0, 0
    for column, (tag, each) in enumerate(places.items()):
        when, what, clashes = _samples(each)
        if len(clashes) > max(3, _MOST_CONFLICTS * len(when)) and not options.period:
            at = format_time(clashes[0]) if blocks[0].dated else f"{clashes[0]:g} s"
            raise InputError(
                f"{source}: '{tag}' has several values at {len(clashes)} times, the first "
                f"{at}. For a "
                "long table give --tag-column and --value-column; to keep the last of "
                "each, --period"
            )
        rows = np.searchsorted(time, when - slack)
        conflicts, passed_over = (
            conflicts + len(clashes),
            passed_over + int((np.diff(rows) == 0).sum()),
        )
        values[rows, column] = what  # in time order, so the latest of a row stays
        if options.hold and len(when):
            last = np.searchsorted(when, time + slack, side="right") - 1
            held = (last >= 0) & (time - when[last] <= options.hold)
            values[held, column] = what[last[held]]
        values[np.isinf(values[:, column]), column] = np.nan
    if conflicts:
        notes.append(
            f"{conflicts} times have two different values for a tag; the later line is kept"
        )
    if passed_over:
        notes.append(f"{passed_over} samples are passed over for a later one in the same period")
    moments = frozenset(tag for block in blocks for tag in block.moments)
    return Log(source, time, tuple(places), values, blocks[0].dated, moments), notes


def _only_words(places: list[tuple[Block, int]]) -> bool:
    """A tag with no sample at all is kept, empty: a site may need its column."""
    columns = [block.values[:, column] for block, column in places]
    return not any(np.isfinite(each).any() for each in columns) and any(
        np.isinf(each).any() for each in columns
    )


def _samples(places: list[tuple[Block, int]]) -> tuple[Floats, Floats, Floats]:
    """A tag's times and values in order, one for each time; and the times that had two values."""
    when = np.concatenate([block.time for block, _ in places])
    what = np.concatenate([block.values[:, column] for block, column in places])
    when, what = when[~np.isnan(what)], what[~np.isnan(what)]
    order = np.argsort(when, kind="stable")
    when, what = when[order], what[order]
    again = when[1:] == when[:-1]
    last = np.append(~again, True)[: len(when)]
    return when[last], what[last], np.unique(when[1:][again & (what[1:] != what[:-1])])


def _axis(blocks: list[Block], options: LogOptions, notes: list[str]) -> tuple[Floats, float]:
    """The log's times, and by how much a sample may be past one of them through rounding alone."""
    own = [np.unique(block.time) for block in blocks]
    if unsorted := {block.source for block in blocks if (np.diff(block.time) < 0).any()}:
        notes.append(f"the rows of {', '.join(sorted(unsorted))} are put in order of time")
    if repeats := sum(len(block.time) - len(each) for block, each in zip(blocks, own, strict=True)):
        notes.append(f"{repeats} rows repeat a time, and are merged")
    union, period = np.unique(np.concatenate(own)), options.period
    steps = [float(np.median(np.diff(each))) for each in own if len(each) > 2]
    if (
        period is None
        and steps
        and np.quantile(np.diff(union), 0.25) < 0.5 * min(steps)
        and len(blocks) > 1
    ):
        period = float(f"{min(steps):.2g}")
        notes.append(f"the tags have times of their own, so a --period of {period:g} s is chosen")
    if period is None:
        return union, 0.0
    slack = min(1e-6, period / 1000)
    slots = np.unique(np.ceil((union - slack) / period))
    reach = np.diff(slots, append=slots[-1] + 1)
    held = np.minimum(reach, np.floor((options.hold or 0) / period) + 1)
    reach = np.where(reach <= _LONGEST_FILLED_GAP, reach, held).astype(int)
    if reach.sum() > MOST_VALUES // 4:
        raise InputError(f"--period {period:g} would give {reach.sum():,} rows; give a longer one")
    slots = np.repeat(slots - np.cumsum(reach) + reach, reach) + np.arange(reach.sum())
    if len(slots) != len(union) or np.abs(slots * period - union).max() > slack:
        notes.append(f"each row has the latest sample of the {period:g} s up to its time")
    return np.round(slots * period, 6), slack
