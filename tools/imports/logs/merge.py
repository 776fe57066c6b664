"""The blocks of one or more files as one log, on one time axis. No row holds a later sample."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats
from tools.imports.logs.blocks import Block
from tools.imports.logs.options import LogOptions
from tools.imports.logs.reader import MOST_VALUES, read_files
from tools.imports.logs.series import too_many
from tools.imports.sheets import open_parts

_LONGEST_FILLED_GAP = 1000  # empty rows; a longer silence is left as a jump in time
_SHARE_PASSED_OVER, _FEW_ROWS = 0.02, 2000


def read_logs(
    paths: Sequence[Path], options: LogOptions, wanted: Collection[str] = ()
) -> tuple[Log, list[str]]:
    """The log, and notes on all that was understood, assumed or dropped.

    If one tag is `wanted`, a lone column with no name of its own is taken as that.
    """
    notes: list[str] = []
    files = [sheets for path in paths for sheets in open_parts(path, options)]
    blocks = _as_wanted(read_files(files, options, notes), set(wanted), notes)
    source = ", ".join(map(str, paths[:3])) + (", ..." if len(paths) > 3 else "")
    return merged(blocks, source, options, notes), notes


def merged(blocks: list[Block], source: str, options: LogOptions, notes: list[str]) -> Log:
    if len({block.form.dated for block in blocks}) > 1:
        raise InputError(
            f"{source}: some have dates and some only seconds, so they cannot be merged"
        )
    places: dict[str, list[Block]] = defaultdict(list)
    for block in blocks:
        for tag in block.columns:
            places[tag].append(block)
    for tag in [tag for tag, columns in places.items() if _only_words(tag, columns)]:
        del places[tag]
        notes.append(f"{tag} is left out, as it holds no good number")
    if not places:
        raise InputError(
            f"{source}: holds no good number; {'; '.join(map(str.strip, notes[1:]))[:600]}"
        )

    time, slack = _axis(blocks, options, notes)
    if len(time) * len(places) > MOST_VALUES:
        raise InputError(
            f"{source}: would be over the limit of {MOST_VALUES:,} values; give a longer --period"
        )
    values, conflicts, passed_over = np.full((len(time), len(places)), np.nan), 0, 0
    for column, (tag, found_in) in enumerate(places.items()):
        when, what, clashes = _samples(tag, found_in, options)
        rows = (
            np.arange(len(time))
            if np.array_equal(when, time)
            else np.searchsorted(time, when - slack)
        )
        conflicts += clashes
        passed_over += int((np.diff(rows) == 0).sum())
        what[np.isinf(what)] = np.nan
        values[rows, column] = what  # in time order, so the latest of a row stays
        if options.hold and len(when):
            last = np.searchsorted(when, time + slack, side="right") - 1
            held = (last >= 0) & (time - when[last] <= options.hold)
            values[held, column] = what[last[held]]
    if not options.period and passed_over > np.isfinite(values).sum():
        raise InputError(
            f"{source}: the tags have times of their own, and one period for all would pass over "
            f"{passed_over:,} values, which is most of them; give the --period that you want"
        )
    if conflicts:
        notes.append(
            f"{conflicts} values give way to a different one of the same time in a later line"
        )
    if passed_over:
        notes.append(f"{passed_over} values are passed over for a later one in the same period")
    moments = frozenset(tag for block in blocks for tag in block.moments)
    form = blocks[0].form
    return Log(source, time, tuple(places), values, form.dated, moments, form)


def _as_wanted(blocks: list[Block], wanted: set[str], notes: list[str]) -> list[Block]:
    tags = [tag for block in blocks for tag in block.columns]
    if len(wanted) != 1 or wanted & {*tags} or not all(block.nameless for block in blocks):
        return blocks
    (name,) = wanted
    if name.casefold() in map(str.casefold, tags):
        return blocks
    notes.append(f"the one column of values has no name, and is taken as '{name}'")
    return [
        replace(block, columns={name: block.columns[tag]}, moments={name for _ in block.moments})
        for block, tag in zip(blocks, tags, strict=True)
    ]


def _only_words(tag: str, blocks: list[Block]) -> bool:
    """A tag with no sample at all is kept, empty: a site may need its column."""
    columns = [block.columns[tag] for block in blocks]
    return not any(np.isfinite(column).any() for column in columns) and any(
        np.isinf(column).any() for column in columns
    )


def _samples(tag: str, blocks: list[Block], options: LogOptions) -> tuple[Floats, Floats, int]:
    """A tag's times and values in order, one for each time; and how many values gave way."""
    own = [_in_order(block.time, block.columns[tag]) for block in blocks]
    if len(own) == 1:
        return own[0]
    times, values, clashes = zip(*own, strict=True)
    when, what, between = _in_order(np.concatenate(times), np.concatenate(values))
    if too_many(between, sum(map(len, times))) and options.repeats != "last":
        sources = dict.fromkeys(block.source for block in blocks)
        raise InputError(
            f"{', '.join(list(sources)[:3])}: '{tag}' has {between} times with a different value "
            "in another file or part. If the files are of different things, give --name-by-file "
            "and let their names differ; to keep the later, --repeats last"
        )
    return when, what, between + sum(clashes)


def _in_order(when: Floats, what: Floats) -> tuple[Floats, Floats, int]:
    known = ~np.isnan(what)
    when, what = when[known], what[known]
    if (when[1:] > when[:-1]).all():
        return when, what, 0
    order = np.argsort(when, kind="stable")
    when, what = when[order], what[order]
    again = when[1:] == when[:-1]
    last = np.append(~again, True)
    return when[last], what[last], int((again & (what[1:] != what[:-1])).sum())


def _period_for(times: list[Floats], step: float) -> float | None:
    """The usual `step` of the fastest series, or a part of it if that would pass over samples.

    None if the rows are few, and had better keep their own times.
    """

    def share_lost(period: float) -> float:
        slack = min(1e-6, period / 1000)
        return max(1 - len(np.unique(np.ceil((t - slack) / period))) / len(t) for t in times)

    periods = [float(f"{step / parts:.2g}") for parts in (1, 2, 4, 8)]
    span = max(moments[-1] for moments in times) - min(moments[0] for moments in times)
    for period in periods:
        fits = period == periods[0] or span / period * len(times) < MOST_VALUES / 10
        if fits and share_lost(period) <= _SHARE_PASSED_OVER:
            return period
    return periods[0] if sum(map(len, times)) > _FEW_ROWS else None


def _axis(blocks: list[Block], options: LogOptions, notes: list[str]) -> tuple[Floats, float]:
    """The log's times, and by how much a sample may be past one of them through rounding alone."""
    own = [np.unique(block.time) for block in blocks]
    if unsorted := {block.source for block in blocks if (np.diff(block.time) < 0).any()}:
        notes.append(f"the rows of {', '.join(sorted(unsorted))} are put in order of time")
    if repeats := sum(
        len(block.time) - len(moments) for block, moments in zip(blocks, own, strict=True)
    ):
        notes.append(f"{repeats} rows repeat a time, and are merged")
    union, period = np.unique(np.concatenate(own)), options.period
    steps = [float(np.median(np.diff(moments))) for moments in own if len(moments) > 2]
    unrelated = steps and len(blocks) > 1 and np.quantile(np.diff(union), 0.25) < 0.5 * min(steps)
    if period is None and unrelated and (period := _period_for(own, min(steps))):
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
        notes.append(f"each row has the latest value of the {period:g} s up to its time")
    return np.round(slots * period, 6), slack
