"""A table that has been read, as one block of times and named values for each series in it."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge_agent.common.text import from_cell
from edge_agent.common.tidy_log import format_time
from firmware_py.core.arrays import Floats, Integers, Mask
from tools.common.wording import values_missing
from tools.imports.flags import described, for_flag
from tools.imports.logs import headings, quality, series, unread
from tools.imports.logs.cells import BAD
from tools.imports.logs.clock import TimeForm, Timeline
from tools.imports.logs.layout import distinct
from tools.imports.logs.options import LogOptions
from tools.imports.logs.sentinels import advice_on_sentinel
from tools.imports.logs.table import Table
from tools.imports.sheets.base import MOST_COLUMNS
from tools.imports.sheets.source import Source

_MOST_SERIES_JUDGED = 200


@dataclass(frozen=True)
class Block:
    """In the file's order. NaN is no sample, and `BAD` is a sample that was no good."""

    source: str
    time: Floats
    columns: dict[str, Floats]
    form: TimeForm
    moments: set[str]
    nameless: bool  # its one tag is named after the file, for want of anything better


@dataclass(frozen=True)
class Context:
    """What all the tables of one file share."""

    source: Source
    names: list[str]
    times: Timeline
    moments: Timeline  # of the dates in columns of values
    options: LogOptions
    notes: list[str]


def blocks_of(table: Table, context: Context) -> list[Block]:
    """Raises ValueError, with the flag that would help."""
    return list(_Sorter(table, context).blocks()) if table else []


class _Sorter:
    def __init__(self, table: Table, context: Context) -> None:
        self._table, self._context = table, context
        self._names, self._options, self._notes = context.names, context.options, context.notes
        self._labels = {c: label for c, label in table.labels.items() if label.whole}
        self._stamps = table.times
        self._quality = self._find_quality()
        if varied := {*self._quality.values()} - self._labels.keys():
            raise ValueError(f"{described(min(varied), self._names)} is too varied to be a quality")
        self._columns = [c for c in table.values if c not in self._quality.values()]
        self._keys, self._series = self._find_keys()
        self._columns = [c for c in self._columns if c not in self._keys]
        if not self._columns:
            raise ValueError("has no column of values; check --quality-column and --tag-column")
        accounted = {*self._keys, *self._quality.values(), *table.values}
        if others := [described(c, self._names) for c in table.labels if c not in accounted]:
            self._notes.append(f"not read: {', '.join(others)}")

    def _find_quality(self) -> dict[int, int]:
        group, names = self._table.group, self._names
        labels = [c for c in self._labels if c not in group.tags]
        words = {c: self._labels[c].counts() for c in labels}
        if any(c not in group.values for c in labels):
            found = quality.of_long_table(names, words, min(group.values), self._options)
            return dict.fromkeys(group.values, found) if found in labels else {}
        return quality.of_wide_table(names, list(group.values), words, self._options)

    def _find_keys(self) -> tuple[list[int], Integers]:
        """The columns that go into the names of tags, and the series that each row is of."""
        table, keys = self._table, list(self._table.group.tags)
        rows = np.zeros(len(self._stamps), dtype=np.int64)
        for column in keys:
            rows = series.split(rows, self._labels[column].codes)
        if self._options.tag_column != "none":
            free = [c for c in self._labels if c not in keys and c not in self._quality.values()]
            ids = {c for c in free if headings.names_id(self._names[c])}
            time = self._context.times.roughly(self._stamps)
            # In a tidy log a column of numbers is a tag, whatever it is called.
            tidy = self._names[0] == "time" and (np.diff(time) > 0).all()
            free = [c for c in free if (c in ids and not tidy) or self._is_wordy(c)]
            labels = {c: self._labels[c].codes for c in free}
            values = [table.values[c].numbers for c in self._columns if c not in labels]
            for column in series.naming_labels(time, rows, labels, ids, values):
                keys.append(column)
                rows = series.split(rows, labels[column])
        if (rows.max() + 1) * len(self._columns) > MOST_COLUMNS:
            raise ValueError(f"is over the limit of {MOST_COLUMNS:,} tags; check --tag-column")
        if keys:
            said = " and ".join(described(c, self._names) for c in sorted(keys))
            value = f", with values from {described(self._columns[0], self._names)}"
            self._notes.append(
                f"tags are named by {said}{value * table.group.long}; else give --tag-column"
            )
        return sorted(keys), rows

    def _is_wordy(self, column: int) -> bool:
        if column in self._table.values:
            return not np.isfinite(self._table.values[column].numbers).any()
        return not any(
            re.fullmatch(r"[-+]?\d[\d.,:/ TZ+-]*", x) for x in self._labels[column].words
        )

    def blocks(self) -> Iterator[Block]:
        bad = self._bad_rows()
        own = self._own_names()
        nameless = not self._keys and own == {self._columns[0]: ""}
        parts = list(self._parts())
        time = np.full(len(self._stamps), np.nan)
        for _, rows in parts:
            time[rows] = self._context.times.utc(self._stamps[rows], of_rows=True)
        self._refuse_repeats(time)
        every_series: list[tuple[Integers, Floats]] = []
        for prefix, rows in parts:
            numbers = np.arange(len(time))[rows] if isinstance(rows, slice) else rows
            columns, moments = {}, set()
            for column, name in own.items():
                tag = ".".join(filter(None, (prefix, name))) or self._context.source.stem
                tag = "time_" if tag == "time" else tag
                columns[tag], dated = self._values(column, rows, tag)
                moments |= {tag} if dated else set()
                if column in self._quality:
                    spoiled = bad[self._quality[column]][rows] & np.isfinite(columns[tag])
                    columns[tag][spoiled] = BAD
                    if spoiled.any():
                        self._notes.append(
                            f"{tag}: {values_missing(int(spoiled.sum()))}, for their quality"
                        )
                if not dated and not self._options.keep_sentinels:
                    self._notes += advice_on_sentinel(tag, columns[tag])
            every_series += ((numbers, values) for values in columns.values())
            when = series.spread(time[rows]) if self._options.repeats == "spread" else time[rows]
            context = self._context
            yield Block(context.source.name, when, columns, context.times.form, moments, nameless)
        self._point_out_unread(every_series[:_MOST_SERIES_JUDGED])

    def _point_out_unread(self, every_series: list[tuple[Integers, Floats]]) -> None:
        used = {*self._keys, *self._quality.values()}
        for column, labels in self._labels.items():
            if column in used or (column in self._table.values and not self._is_wordy(column)):
                continue
            usual, count = unread.odd_under_other_words(labels.codes, every_series)
            if count:
                word = labels.words[usual] or "empty"
                self._notes.append(
                    f"{described(column, self._names)} is not read, yet where it is not "
                    f"{word!r:.30}, {count} values are far from their neighbours; if it is a "
                    f"quality, give --quality-column {for_flag([column], self._names)} "
                    f"--good {shlex.quote(word)}"
                )

    def _own_names(self) -> dict[int, str]:
        """What each column of values adds to the name of its tag."""
        group, first = self._table.group, self._columns[0]
        if group.long and self._keys:
            return {first: ""}
        names = {c: group.values[c] for c in self._columns}
        lone = len(names) == 1 and (self._keys or not self._options.columns)
        if lone and (not names[first] or headings.names_value(names[first])):
            return {first: ""}
        names = {c: name or f"c{c + 1}" for c, name in names.items()}
        bare = [c for c in names if self._keys and headings.names_value(names[c])]
        return distinct(names, self._notes) | dict.fromkeys(bare[:1], "")

    def _parts(self) -> Iterator[tuple[str, Integers | slice]]:
        """The start of the name and the rows of each series, as they first appear."""
        stem = [self._context.source.stem] * self._options.name_by_file
        if not self._keys:
            yield "".join(stem), slice(None)
            return
        order = np.argsort(self._series, kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(self._series))[:-1])
        labels = {c: (self._labels[c].words, self._labels[c].codes) for c in self._keys}
        for rows in sorted(parts, key=lambda rows: rows[0]):
            words = [
                from_cell(" ".join(own[codes[rows[0]]].split())) for own, codes in labels.values()
            ]
            name = ".".join(filter(None, words))
            if (not name and self._table.group.long) or re.fullmatch(r"\$.*\$", name):
                self._notes.append(
                    f"{len(rows)} rows are left out, as they are of "
                    + (f"the logger itself: {name}" if name else "no tag")
                )
            else:
                yield ".".join(filter(None, (*stem, name))), rows

    def _values(self, column: int, rows: Integers | slice, tag: str) -> tuple[Floats, bool]:
        values, dated = self._table.values[column].clean(rows, tag, self._options, self._notes)
        if not dated and not headings.names_time(tag):
            return values, False
        known = np.isfinite(values)
        if dated:
            values[known] = self._context.moments.utc(values[known].astype(int))
        elif (seconds := self._context.times.likewise(values[known])) is not None:
            values[known], dated = seconds, True
        return values, dated

    def _bad_rows(self) -> dict[int, Mask]:
        """By quality column. Their words are judged together, as one alone may be all bad."""
        labels = {c: self._labels[c] for c in self._quality.values()}
        if not labels:
            return {}
        words = sum((label.counts() for label in labels.values()), Counter[str]())
        good = quality.good_words(min(labels), self._names, words, self._options.good)
        columns = " or ".join(described(c, self._names) for c in list(labels)[:3])
        self._notes.append(
            f"a value is good if {columns} is {' or '.join(map(repr, sorted(good)))}; "
            "else give --good or --quality-column"
        )
        return {c: ~np.isin(label.words, list(good))[label.codes] for c, label in labels.items()}

    def _refuse_repeats(self, time: Floats) -> None:
        """Merging the rows of one time must not lose more than a few values."""
        kept, table = np.flatnonzero(~np.isnan(time)), self._table
        if self._options.repeats or not len(kept) or (np.diff(time) > 0).all():
            return
        time, rows = time[kept], self._series[kept]
        values = {c: table.values[c].numbers[kept] for c in self._columns}
        lost = series.lost_values(time, rows, list(values.values()))
        if not series.too_many(lost, len(kept)):
            return
        others = {c: label.codes[kept].astype(float) for c, label in self._labels.items()}
        if len(values) > 1:
            others = {c: v for c, v in values.items() if self._may_tell(c, v)} | others
        telling = series.telling_column(time, rows, others)
        if self._options.period and not (telling and telling[1]):
            return
        order = np.lexsort((time, rows))
        first = time[order][1:][(np.diff(time[order]) == 0) & (np.diff(rows[order]) == 0)][0]
        at = format_time(first) if self._context.times.dated else f"{first:g} s"
        raise ValueError(
            f"times repeat, first at {at}, and merging their rows would lose {lost} values. "
            f"{self._advice(*telling) if telling else ''}To keep them all, spaced evenly, give "
            "--repeats spread; to keep the last of each, --repeats last"
        )

    def _may_tell(self, column: int, values: Floats) -> bool:
        coded = (values == np.round(values)).all() or ((values >= 0) & (values < 1)).all()
        return bool(coded) or headings.names_time(self._names[column])

    def _advice(self, column: int, like_a_name: bool) -> str:
        names, timing, ways = self._names, self._table.group.timing, []
        wordy = column in self._labels and self._is_wordy(column)
        if like_a_name or wordy:
            flag = f"--tag-column {for_flag([*self._keys, column], names)}"
            ways.append(f"if it says what was measured, give {flag}")
        if not wordy and (timing.counter is None or self._context.times.dated):
            flag = f"--time-column {for_flag([*timing.columns, column], names)}"
            ways.append(f"if it is part of the time, give {flag}")
        if not wordy and not like_a_name:
            ways.append(f"if it is the time, give --time-column {for_flag([column], names)}")
        return f"They differ in {described(column, names)}: {'; '.join(ways)}. "
