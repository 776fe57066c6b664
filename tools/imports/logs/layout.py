"""What to read from each column, as far as the first rows can tell. Raises ValueError."""

import re
from dataclasses import dataclass, field
from itertools import takewhile

from tools.imports.flags import column_told, columns_told, described
from tools.imports.logs import headings
from tools.imports.logs.header import EMPTY, MOMENT, NUMBER, TEXT, Head
from tools.imports.logs.options import LogOptions
from tools.imports.logs.quality import is_quality_word
from tools.imports.logs.timing import Timing, find_timing, with_context


@dataclass(frozen=True)
class Group:
    """Columns that share a time. One may be both a value and a label until all rows are seen."""

    timing: Timing
    values: dict[int, str]  # with the name of each, if it has one
    labels: list[int] = field(default_factory=list)  # may be a quality, or part of a tag's name
    tags: list[int] = field(default_factory=list)  # the labels that are surely part of the name
    long: bool = False  # its one column of values adds nothing to the name


def find_groups(head: Head, names: list[str], options: LogOptions, notes: list[str]) -> list[Group]:
    if not options.time_column and (pairs := _pairs(head, names)):
        notes.append("each tag has a time column of its own")
        return pairs
    timing = find_timing(head, names, options)
    said = " and ".join(described(column, names) for column in timing.used)
    notes.append(f"the time is {said}" if said else f"rows are {options.period:g} s apart")
    rest = [
        c for c, name in enumerate(names) if c not in timing.used and not _is_void(head, name, c)
    ]
    if not rest:
        raise ValueError("has no column of values; check --separator")
    tags = columns_told("--tag-column", options.tag_column or "none", names)
    told = columns_told("--quality-column", options.quality_column or "none", names)
    if unfit := {*tags, *told} - {*rest}:
        raise ValueError(f"{described(min(unfit), names)} is the time, or empty; name another")
    if long := _long(head, names, rest, tags, options):
        tags, value = long
        if value in tags or value not in rest:
            raise ValueError(f"{described(value, names)} cannot be the value too; check the flags")
        return [Group(timing, {value: names[value]}, [c for c in rest if c != value], tags, True)]
    if not (values := {c: names[c] for c in rest if c not in tags}):
        raise ValueError("has no column of values; check --tag-column")
    labels = {*tags, *told, *(c for c in rest if _may_label(head, names[c], c))}
    return [Group(timing, values, sorted(labels), tags)]


def _is_void(head: Head, name: str, column: int) -> bool:
    """An empty column with a name is kept, as a site may need it; but not one for remarks."""
    return head.kinds[column] == EMPTY and (not name or headings.names_remark(name))


def _may_label(head: Head, name: str, column: int) -> bool:
    named = headings.names_id(name) or headings.names_quality(name) or headings.names_status(name)
    named = named or headings.names_confidence(name)
    if head.kinds[column] != NUMBER:
        return head.kinds[column] == TEXT or named
    cells = head.cells(column)
    coded = not any(re.search(r"[.,](?!0$)\d", cell) for cell in cells)
    return coded and (named or (not name and "192" in cells))


def _shared_words(one: str, other: str) -> str:
    pairs = zip(re.split(r"([ _.])", one), re.split(r"([ _.])", other), strict=False)
    return "".join(word for word, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)).strip(
        " _."
    )


def _pairs(head: Head, names: list[str]) -> list[Group]:
    """Time and value for each tag in turn, perhaps with a quality."""

    def group(start: int, size: int, name: str) -> Group:
        others = range(start + 1, start + size)
        timing = with_context(head, names, Timing((start,)))
        return Group(timing, {start + 1: name}, list(others[1:]))

    for size in (2, 3):
        starts = range(0, len(names), size)
        if len(starts) < 2 or len(names) % size or any(head.kinds[c] != MOMENT for c in starts):
            continue
        thirds = [names[c + 2] for c in starts if size == 3]
        if not all(
            headings.names_quality(heading) or headings.names_status(heading) for heading in thirds
        ):
            continue
        stems = [_shared_words(*names[c : c + 2]) for c in starts]
        if all(stems) and len(set(stems)) == len(stems):
            return [group(c, size, stem) for c, stem in zip(starts, stems, strict=True)]
        if len({re.sub(r"[\W\d_]", "", names[c]) for c in starts}) == 1:
            own = [names[c + 1] or f"c{c + 2}" for c in starts]
            own = list(distinct(dict(zip((c + 1 for c in starts), own, strict=True)), []).values())
            return [group(c, size, name) for c, name in zip(starts, own, strict=True)]
    return []


def _long(
    head: Head, names: list[str], rest: list[int], told: list[int], options: LogOptions
) -> tuple[list[int], int] | None:
    """The columns that name the tag, and the one that holds its value."""
    if options.value_column:
        values = [column_told("--value-column", options.value_column, names)]
    else:
        values = [c for c in rest if c not in told and headings.names_value(names[c])]
    numbers = [c for c in rest if head.kinds[c] == NUMBER and c not in told]
    texts = [c for c in rest if head.kinds[c] == TEXT and c not in values]
    tags = told
    if not options.tag_column:
        named = [c for c in texts if headings.names_tag(names[c])]
        named += [
            c
            for c in numbers
            if headings.names_tag(names[c]) and names[c].lower() != "id" and c not in values
        ]
        ids = [c for c in texts if headings.names_id(names[c])]
        measured = [c for c in numbers if not headings.names_count(names[c])]
        if ids and not values:  # a home's automation calls its values states
            values = [c for c in rest if names[c].casefold() == "state" and measured in ([], [c])]
        tags = (named or (ids if values and len(measured) <= 1 else []))[:1]
        words = [c for c in texts if not any(map(is_quality_word, head.cells(c)))]
        if not any(names) and len(words) == 1 and len(numbers) in (1, 2):
            tags, values = words, values or numbers
    if tags and not values and len(numbers) == 1 and (told or tags[0] in texts):
        values = numbers
    return (tags, values[0]) if values and (tags or options.value_column) else None


def distinct(values: dict[int, str], notes: list[str]) -> dict[int, str]:
    taken, names = {"time"}, {}
    for column, name in values.items():
        names[column] = name if name not in taken else f"{name}_c{column + 1}"
        if name in taken:
            notes.append(f"'{name}' is taken, so column {column + 1} is '{names[column]}'")
        taken.add(names[column])
    return names
