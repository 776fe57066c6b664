"""Which column is the time, a value, a quality or a tag's name."""

import re
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from edge_agent.common.errors import nearest
from tools.imports.logs.header import (
    CLOCK,
    DATE,
    EMPTY,
    MOMENT,
    NUMBER,
    TEXT,
    TIME_KINDS,
    Head,
    names_time,
)
from tools.imports.logs.options import LogOptions
from tools.imports.logs.quality import is_quality_word
from tools.imports.numbers import looks_numeric

_TAG_NAME = re.compile(
    r"((tag|var|variable|point|signal|sensor|item|channel|pi ?point|node|metric|parameter)[ _-]?"
    r"(name|id|path|index)?|name|id|_field|messstelle|bezeichnung|nom|nombre)"
)
_VALUE_NAME = re.compile(
    r"_?(var|tag|real|raw|point)?[ _]?(value|val|wert|messwert|valeur|valore?|waarde|reading)y?"
)
_QUALITY_NAME = re.compile(
    r"qualit|validity|questionable|isgood|calidad|gültig|(?<![a-z])(qc|qf|valid)$"
)
_STATUS_NAME = re.compile(r"(status|state|flags?|(?<![a-z])q)[ _]?(code)?$")


@dataclass(frozen=True)
class Group:
    """Columns that share a time. In a long table, `tag` says whose value a row holds."""

    time: list[int]  # joined; none if the rows are simply a period apart
    values: dict[int, str]
    quality: dict[int, int] = field(default_factory=dict)  # by the column of the value
    tag: int | None = None


def find_groups(head: Head, stem: str, options: LogOptions, notes: list[str]) -> list[Group]:
    """Raises ValueError, with the flag that would help."""
    names = list(options.columns or head.names)
    if len(names) != len(head.kinds):
        raise ValueError(f"has {len(head.kinds)} columns, and --columns names {len(names)}")
    if pairs := _pairs(head, names):
        notes.append("each tag has a time column of its own")
        return pairs
    time = _time_columns(head, names, options)
    said = " and ".join(f"'{names[c]}'" if names[c] else f"column {c + 1}" for c in time)
    notes.append(f"the time is {said}" if time else f"rows are {options.period:g} s apart")
    rest = [c for c in range(len(names)) if c not in time and (names[c] or head.kinds[c] != EMPTY)]
    if long := _long(head, names, time, rest, options):
        assert long.tag is not None
        notes.append(
            f"it is a long table: column {long.tag + 1} names the tag, and column "
            f"{min(long.values) + 1} holds its value"
        )
        return [long]
    quality = _quality_columns(head, names, rest)
    values = {c: names[c] or f"c{c + 1}" for c in rest if c not in quality.values()}
    if len(values) == 1 and not options.columns:
        (only,) = values
        if not names[only] or _VALUE_NAME.fullmatch(names[only].casefold()):
            values[only] = stem
    if not values:
        raise ValueError("has no column of values; check --separator")
    return [Group(time, _distinct(values, notes), quality)]


def _column(flag: str, told: str, names: list[str]) -> int:
    if told in names:
        return names.index(told)
    if told.isdecimal() and 1 <= int(told) <= len(names):
        return int(told) - 1
    raise ValueError(f"{flag}: there is no column '{told}'; {nearest(told, filter(None, names))}")


def _cells(head: Head, column: int) -> list[str]:
    return [cells[column] for _, cells in head.data if column < len(cells) and cells[column]]


def _shared_words(one: str, other: str) -> str:
    pairs = zip(re.split(r"([ _.])", one), re.split(r"([ _.])", other), strict=False)
    return "".join(word for word, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)).strip(
        " _."
    )


def _pairs(head: Head, names: list[str]) -> list[Group]:
    times = range(0, len(names), 2)
    if len(names) < 4 or len(names) % 2 or any(head.kinds[c] != MOMENT for c in times):
        return []
    stems = [_shared_words(*names[c : c + 2]) for c in times]
    if all(stems) and len(set(stems)) == len(stems):
        return [Group([c], {c + 1: stem}) for c, stem in zip(times, stems, strict=True)]
    if len({re.sub(r"[\W\d_]", "", names[c]) for c in times}) == 1:
        values = _distinct({c + 1: names[c + 1] or f"c{c + 2}" for c in times}, [])
        return [Group([c - 1], {c: name}) for c, name in values.items()]
    return []


def _time_columns(head: Head, names: list[str], options: LogOptions) -> list[int]:
    kinds, everywhere = head.kinds, len(head.data) / 2
    if options.time_column not in (None, "none"):
        return [_column("--time-column", each, names) for each in options.time_column.split("+")]
    found = (
        []
        if options.time_column
        else [c for c in range(len(kinds)) if len(_cells(head, c)) >= everywhere]
    )
    stamps = sorted(
        (c for c in found if kinds[c] in TIME_KINDS), key=lambda c: names[c].casefold() != "time"
    )
    dates, clocks = ([c for c in stamps if kinds[c] == kind] for kind in (DATE, CLOCK))
    if clocks and not dates:  # a worksheet's date is a moment at midnight
        dates = [
            c for c in stamps if kinds[c] == MOMENT and all(" 00:00" in x for x in _cells(head, c))
        ]
    if dates and clocks:
        after = clocks[0] + 1
        halves = after in found and {x.upper() for x in _cells(head, after)} <= {"AM", "PM"}
        return [dates[0], clocks[0], *[after] * halves]
    numeric = [c for c in found if kinds[c] == NUMBER and names_time(names[c])]
    exact = [c for c in numeric if names[c].casefold() == "time"]
    if stamps and not (exact and names[stamps[0]].casefold() != "time" and exact[0] < stamps[0]):
        return stamps[:1]
    rising = [
        c
        for c in (*exact, *numeric, *found[:1])
        if c in exact or _runs_on(head, c, c not in numeric)
    ]
    if rising and (rising[0] in numeric or not any(names)):
        return rising[:1]
    if not options.period:
        named = next((c for c in found if names_time(names[c]) and kinds[c] == TEXT), None)
        if named is not None:
            raise ValueError(
                f"line {head.data[0][0]}: '{_cells(head, named)[0]}' is in no form of time "
                "that we know"
            )
        raise ValueError(
            "has no time column; name it with --time-column, or give the rows' --period"
        )
    return []


def _runs_on(head: Head, column: int, evenly: bool) -> bool:
    """Whether the numbers rise as times do. With no name to go by, they must do so evenly."""
    cells = [cell.replace(",", ".") for cell in _cells(head, column) if looks_numeric(cell)]
    try:
        steps = sorted(float(after) - float(before) for before, after in pairwise(cells))
    except ValueError:
        return False
    if len(steps) < 2:
        return not evenly
    low, middle, high = (
        steps[len(steps) // 10],
        steps[len(steps) // 2],
        steps[-1 - len(steps) // 10],
    )
    return low >= 0.9 * middle > 0 and high <= 1.1 * middle if evenly else low >= 0 or high <= 0


def _long(
    head: Head, names: list[str], time: list[int], rest: list[int], options: LogOptions
) -> Group | None:
    folded = [name.casefold() for name in names]
    words = [
        c for c in rest if head.kinds[c] == TEXT and not any(map(is_quality_word, _cells(head, c)))
    ]
    tags = [c for c in rest if _TAG_NAME.fullmatch(folded[c])]
    tags.sort(key=lambda c: head.kinds[c] != TEXT)
    values = [c for c in rest if _VALUE_NAME.fullmatch(folded[c])]
    numbers = [c for c in rest if head.kinds[c] == NUMBER]
    if not any(names) and len(words) == 1 and len(numbers) in (1, 2):
        tags, values = words, numbers[:1]
    if options.tag_column:
        tags = [_column("--tag-column", options.tag_column, names)]
    if options.value_column:
        values = [_column("--value-column", options.value_column, names)]
    if tags and head.kinds[tags[0]] == TEXT and len(numbers) == 1:
        values = values or numbers
    if (
        not tags
        or not values
        or (head.kinds[tags[0]] != TEXT and folded[tags[0]] == "id" and not options.tag_column)
    ):
        if options.tag_column or options.value_column:
            raise ValueError("a long table needs both --tag-column and --value-column")
        return None
    others = [c for c in rest if c not in (tags[0], values[0])]
    quality = [c for c in others if _QUALITY_NAME.search(folded[c])]
    quality += [c for c in others if _STATUS_NAME.search(folded[c]) or not names[c]]
    return Group(
        time, {values[0]: ""}, dict.fromkeys(values[:1], quality[0]) if quality else {}, tags[0]
    )


def _quality_columns(head: Head, names: list[str], rest: list[int]) -> dict[int, int]:
    """A column is another's quality if its name says so, or if it holds words such as Good."""
    found: dict[int, int] = {}
    folded = [name.casefold() for name in names]
    for column in rest:
        cells = _cells(head, column)
        worded = head.kinds[column] == TEXT and sum(map(is_quality_word, cells)) > len(cells) / 2
        status = _STATUS_NAME.search(folded[column]) or not names[column]
        if not _QUALITY_NAME.search(folded[column]) and not (status and (worded or "192" in cells)):
            continue
        if head.kinds[column] == NUMBER and not all(re.fullmatch(r"\d+(\.0)?", x) for x in cells):
            continue  # such as the quality of steam
        before = [c for c in rest if c < column and c not in found and c not in found.values()]
        stem = re.sub(
            r"[\W_]*(qualit\w*|validity|status|state|flags?|qc|qf|q|valid)\W*$", "", folded[column]
        )
        if not stem or not re.sub(r"questionable|isgood|calidad|gültig\w*|[\W\d_]", "", stem):
            found |= dict.fromkeys(before, column)
        elif named := [
            c
            for c in rest
            if c != column and folded[c].startswith(stem) and c not in found.values()
        ]:
            found[min(named, key=lambda c: (folded[c] != stem, abs(column - 1 - c)))] = column
    return found


def _distinct(values: dict[int, str], notes: list[str]) -> dict[int, str]:
    taken, distinct = {"time"}, {}
    for column, name in values.items():
        distinct[column] = name if name not in taken else f"{name}_c{column + 1}"
        if name in taken:
            notes.append(f"'{name}' is taken, so column {column + 1} is '{distinct[column]}'")
        taken.add(distinct[column])
    return distinct
