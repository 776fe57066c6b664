"""Where a table's data starts, and what its columns are called, from its first rows."""

import re
from collections import Counter
from dataclasses import dataclass

from edge_agent.common.text import from_cell
from tools.imports.numbers import looks_numeric, split_unit
from tools.imports.sheet import WHITESPACE, Row, Sheet
from tools.imports.times import parse_stamp

NUMBER, MOMENT, DATE, CLOCK, TEXT, EMPTY = "number", "moment", "date", "clock", "text", "empty"
TIME_KINDS = (MOMENT, DATE, CLOCK)
_TIME_NAME = re.compile(
    r"(?<![a-z])(date_?time|time_?(stamp|string)?|date|datum|zeit(stempel|punkt)?|uhrzeit|temps"
    r"|heure|horodat\w+|fecha|hora|tiempo|data|ora|tijd|tid|czas|epoch|elapsed|ts|utc)(?![a-z])"
)
_LOOK_AHEAD = 20


@dataclass(frozen=True)
class Head:
    names: list[str]  # empty where the file gives none
    kinds: list[str]
    data: list[Row]  # the first rows of data
    above: list[Row]  # the header among them
    header_line: int | None


def names_time(name: str) -> bool:
    return bool(_TIME_NAME.search(name.casefold())) or name.casefold() in ("t", "t (s)", "t [s]")


def kind_of(cell: str) -> str:
    if not cell:
        return EMPTY
    if stamp := parse_stamp(cell):
        return CLOCK if stamp.day is None else DATE if stamp.seconds is None else MOMENT
    return NUMBER if looks_numeric(split_unit(cell)[0]) else TEXT


def _filled_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def find_head(sheet: Sheet, sample: list[Row], named: bool) -> Head:
    """Raises ValueError if there is no table. If the user has `named` the columns, we need not."""
    kinds_of = [[kind_of(cell) for cell in cells] for _, cells in sample]
    with_figures = [i for i, kinds in enumerate(kinds_of) if set(kinds) - {TEXT, EMPTY}]
    if not with_figures:
        raise ValueError("has no rows of data" if sample else "is empty")
    typical = with_figures[len(with_figures) // 2 :]
    width = max(_filled_width(sample[i][1]) for i in typical)
    usual = Counter(len(sample[i][1]) for i in typical).most_common(1)[0][0]
    width = width if sheet.is_workbook else min(width, usual)
    kinds = [
        _column_kind([kinds_of[i][c] for i in typical if c < len(kinds_of[i])])
        for c in range(width)
    ]
    always = [c for c in range(width) if kinds[c] in TIME_KINDS and _mostly(kinds_of, typical, c)]

    def is_data(i: int) -> bool:
        own = kinds_of[i]
        if always:
            return always[0] < len(own) and own[always[0]] in TIME_KINDS
        agreeing = sum(mine == NUMBER == theirs for mine, theirs in zip(own, kinds, strict=False))
        return agreeing > kinds.count(NUMBER) / 2 or own[0] == NUMBER == kinds[0]

    def is_heading(i: int) -> bool:
        words = {cell for cell, kind in zip(sample[i][1], kinds_of[i], strict=True) if kind == TEXT}
        return not is_data(i) and len(words) > width / 2

    def starts_data(i: int) -> bool:
        """Export details above a header can look like data. A header that repeats is no new one."""
        before = [cells for _, cells in sample[:i]]
        ahead = range(i + 1, min(i + _LOOK_AHEAD, len(sample) - 1))
        return is_data(i) and not any(
            is_heading(j)
            and sample[j][1] not in before
            and any(map(is_data, range(j, len(sample))))
            for j in ahead
            if not any(map(is_heading, range(i))) or any(map(names_time, sample[j][1]))
        )

    start = next((i for i in range(len(sample)) if starts_data(i)), None)
    if start is None:
        raise ValueError("has no rows of data")
    ragged = any(len(sample[i][1]) > usual for i in range(start, len(sample)) if is_data(i))
    line, names = (
        (None, [""] * width)
        if named
        else _header(sheet, sample[:start], width, usual, kinds, ragged)
    )
    kinds += [EMPTY] * (len(names) - width)
    return Head(names, kinds, sample[start:], sample[:start], line)


def _mostly(kinds_of: list[list[str]], rows: list[int], column: int) -> bool:
    timed = sum(column < len(kinds_of[i]) and kinds_of[i][column] in TIME_KINDS for i in rows)
    return timed >= len(rows) / 2


def _column_kind(kinds: list[str]) -> str:
    counts = Counter(kind for kind in kinds if kind != EMPTY)
    if counts[MOMENT] and counts[DATE]:  # spreadsheets leave the time out at midnight
        counts[MOMENT] += counts.pop(DATE)
    figures = [kind for kind, _ in counts.most_common() if kind != TEXT]
    if figures and counts[figures[0]] >= counts[TEXT] / 10:
        return figures[0]
    return TEXT if counts else EMPTY


def _header(
    sheet: Sheet, above: list[Row], width: int, usual: int, kinds: list[str], ragged: bool
) -> tuple[int | None, list[str]]:
    """`usual` is how many cells most rows have; `ragged` rows leave out empty ones at the end."""
    rows = [(line, _mended(sheet, line, cells, usual, kinds)) for line, cells in above]
    rows = [(line, cells) for line, cells in rows if sum(map(bool, cells)) >= max(1, width / 2)]
    wide = [(line, cells) for line, cells in rows if _filled_width(cells) >= width]
    if not wide:
        timed = [row for row in rows if any(map(names_time, row[1])) and len(row[1]) > 1]
        if (
            timed
            and timed[-1][0] == above[-1][0]
            and not set(map(kind_of, timed[-1][1])) - {TEXT, EMPTY}
        ):
            raise ValueError(
                f"line {timed[-1][0]} names {_filled_width(timed[-1][1])} columns, and the "
                f"rows have {width}; "
                "check --separator and --decimal, or name them with --columns"
            )
        return None, [""] * width

    def merit(row: Row) -> tuple[bool, bool, int]:
        named = [cell for cell in row[1] if kind_of(cell) == TEXT]
        return any(map(names_time, named)), len(row[1]) <= usual + 1, min(len(set(named)), width)

    line, names = max(wide, key=merit)
    names = [from_cell(" ".join(name.split())) for name in names[: _filled_width(names)]]
    names[0] = names[0].lstrip("#% ")
    if len(names) > usual and not sheet.is_workbook and not ragged:
        raise ValueError(
            f"line {line} names {len(names)} columns, and the rows have {usual}; put quotes around "
            "names that hold the separator, or name the columns with --columns"
        )
    return line, names


def _mended(sheet: Sheet, line: int, cells: list[str], usual: int, kinds: list[str]) -> list[str]:
    """A row of names that hold the separator and no quotes, if there is one way to make it fit."""
    if sheet.is_workbook or len(cells) == usual:
        return cells
    text = sheet.line(line).strip().lstrip("#% ")
    if sheet.separator != WHITESPACE:
        tight = re.split(rf"{re.escape(sheet.separator)}(?! |[^(\[]*[)\]])", text)
        return [each.strip() for each in tight] if len(tight) == usual else cells
    split_time = kinds[:2] == [DATE, CLOCK]
    for names in (text.split(), re.split(r"\s{2,}|\t", text)):
        if len(names) == usual:
            return names
        if split_time and len(names) == usual - 1:
            return [names[0], "time of day", *names[1:]]
    return cells
