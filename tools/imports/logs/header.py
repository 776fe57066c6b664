"""Where a table's data starts, and what its columns are called, from its first rows."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from edge_agent.common.text import from_cell
from tools.imports.logs import headings
from tools.imports.logs.headings import names_time
from tools.imports.numbers import looks_numeric, split_unit
from tools.imports.sheets.base import WHITESPACE, Row, Sheet
from tools.imports.sheets.text import TextSheet
from tools.imports.times import parse_stamp

NUMBER, MOMENT, DATE, CLOCK, TEXT, EMPTY = "number", "moment", "date", "clock", "text", "empty"
TIME_KINDS = (MOMENT, DATE, CLOCK)
_UNIT = re.compile(
    r"[(\[]?(?:[kMGmµucdh]?(?:W|Wh|VAr?|var|V|A|Ah|Hz|Pa|bar|g|l|L|m[²³23]?|J|N|Nm|S|s)"
    r"|[°º].?|deg ?.?|[CFKht%-]|%\w+|psi\w?|pp[mb]|rpm|gpm|sec|min|1)(?:/\S+)?[)\]]?"
    r"|[(\[].*[)\]]"
)
_LOOK_AHEAD = 20


@dataclass(frozen=True)
class Head:
    names: list[str]  # empty where the file gives none
    kinds: list[str]
    data: list[Row]  # the first rows of data
    above: list[Row]  # the header among them
    header_line: int | None

    def cells(self, column: int) -> list[str]:
        return _cells(self.data, column)


def _cells(rows: list[Row], column: int) -> list[str]:
    return [cells[column] for _, cells in rows if column < len(cells) and cells[column]]


def steps_of(cells: list[str]) -> list[float]:
    """From each number to the next, in order of size."""
    plain = (
        cell.replace(",", ".")
        for cell in cells
        if re.fullmatch(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?", cell)
    )
    return sorted(float(after) - float(before) for before, after in pairwise(plain))


def one_way(steps: list[float]) -> bool:
    """Whether the numbers move, and all but a tenth of the steps agree on the direction."""
    few = len(steps) // 10
    return any(steps) and (steps[few] >= 0 or steps[-1 - few] <= 0)


def kind_of(cell: str) -> str:
    if not cell:
        return EMPTY
    if stamp := parse_stamp(cell):
        return CLOCK if stamp.day is None else DATE if stamp.seconds is None else MOMENT
    return NUMBER if looks_numeric(split_unit(cell)[0]) else TEXT


def _filled_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def find_head(sheet: Sheet, sample: list[Row], told: int | None, named: bool) -> Head:
    """`told` is the header's line, or 0 for none; a sample starts there. Raises ValueError.

    If the user has `named` the columns, we need not.
    """
    if told and (not sample or sample[0][0] != told):
        raise ValueError(f"--header-line: no row starts in line {told}")
    kinds_of = [[kind_of(cell) for cell in cells] for _, cells in sample]
    if told:
        kinds_of[0] = [TEXT] * len(kinds_of[0])
    with_figures = [i for i, kinds in enumerate(kinds_of) if set(kinds) - {TEXT, EMPTY}]
    if not with_figures:
        advice = "; check --separator, or give --header-line" if len(sample) > 1 else ""
        raise ValueError(f"has no rows of data{advice}" if sample else "is empty")
    typical = _typical(kinds_of, with_figures)
    width = max(_filled_width(sample[i][1]) for i in typical)
    usual = Counter(len(sample[i][1]) for i in typical).most_common(1)[0][0]
    width = min(width, usual) if sheet.separator else width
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
        first_cells = {sample[j][1][0] for j in range(i) if is_heading(j)}
        ahead = range(i + 1, min(i + _LOOK_AHEAD, len(sample) - 1)) if told is None else ()
        return is_data(i) and not any(
            is_heading(j)
            and sample[j][1][0] not in first_cells
            and any(map(is_data, range(j, len(sample))))
            for j in ahead
            if not first_cells or any(map(names_time, sample[j][1]))
        )

    start = next((i for i in range(len(sample)) if starts_data(i)), None)
    if start is None:
        raise ValueError("has no rows of data")
    above, data = sample[:start], [sample[i] for i in range(start, len(sample)) if is_data(i)]
    rows = [(line, _mended(sheet, line, cells, usual, kinds)) for line, cells in above]
    header = rows[0] if told else None if named or told == 0 else _header(rows, data, kinds, usual)
    if header is None or named:
        return Head([""] * width, kinds, data, above, told or None)
    names = _names(header, rows, kinds)
    # Rows may leave out empty cells at their end, but names may also hold the separator.
    ragged = any(len(cells) > usual for _, cells in data)
    extra = [name for name in names[usual:] if not headings.names_remark(name)]
    if extra and sheet.separator and not ragged and not told:
        raise ValueError(
            f"line {header[0]} names {len(names)} columns, and the rows have {usual}; if the last "
            f"are empty give --header-line {header[0]}, and else name the columns with --columns"
        )
    return Head(names, kinds + [EMPTY] * (len(names) - width), data, above, header[0])


def _typical(kinds_of: list[list[str]], with_figures: list[int]) -> list[int]:
    """Rows that are surely data: the later ones, less any labelled details and totals."""
    starts = Counter(kinds_of[i][0] for i in with_figures if NUMBER in kinds_of[i])
    if sum(starts[kind] for kind in TIME_KINDS) > max(2, starts[NUMBER]):
        with_figures = [i for i in with_figures if kinds_of[i][0] != TEXT]
    later = with_figures[len(with_figures) // 2 :]
    # A short table of times may follow a long block of settings.
    timed = [i for i in later if NUMBER in kinds_of[i] and {*TIME_KINDS} & {*kinds_of[i]}]
    outvoted = len(timed) < len(later) / 2 and len({*timed} & {*later[-6:]}) >= 3
    return timed if outvoted and len({len(kinds_of[i]) for i in timed}) == 1 else later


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


def _header(above: list[Row], data: list[Row], kinds: list[str], usual: int) -> Row | None:
    """Of the rows above the data, the one that best names what follows it."""
    width = len(kinds)
    filled = [row for row in above if sum(map(bool, row[1])) >= max(1, width / 2)]
    wide = [row for row in filled if _filled_width(row[1]) >= width]
    if not wide:
        if filled and filled[-1] is above[-1]:
            _refuse_too_few_names(above[-1], width)
        return None
    may_be_time = [
        kind in (*TIME_KINDS, TEXT) or (c < 8 and one_way(steps_of(_cells(data, c))))
        for c, kind in enumerate(kinds)
    ]
    timed = [c for c, kind in enumerate(kinds) if kind in TIME_KINDS] or [0]
    stubs = {line: cells[timed[0]] for line, cells in wide}
    # A row of units names the columns only if no row that plainly could stands above it.
    named_at = min(
        (line for line, stub in stubs.items() if not stub or headings.labels_names(stub)),
        default=data[0][0],
    )
    lines = [line for line, _ in above]
    last_gap = max((after for before, after in pairwise(lines) if after > before + 1), default=0)

    def merit(row: Row) -> tuple[int, ...]:
        line, cells = row
        own = [kind_of(cell) for cell in cells]
        over_time = any(may and names_time(c) for c, may in zip(cells, may_be_time, strict=False))
        label = headings.labels_names(stubs[line])
        names = {c for c, kind in zip(cells, own, strict=True) if kind == TEXT or (c and label)}
        return (
            not {*own} & {*TIME_KINDS},
            not (line > named_at and _is_units(cells, kinds)),
            over_time,
            len(cells) <= usual + 1,
            over_time or label or not headings.labels_detail(stubs[line]),
            min(len(names - {stubs[line]}), width - 1),
            any(map(names_time, cells)),
            line >= last_gap,
        )

    best = max(wide, key=merit)
    return best if merit(best)[0] else None


def _is_units(cells: list[str], kinds: list[str]) -> bool:
    over = [cell for cell, kind in zip(cells, kinds, strict=False) if cell and kind == NUMBER]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in over) > len(over) / 2


def _refuse_too_few_names(row: Row, width: int) -> None:
    line, cells = row
    worded = not set(map(kind_of, cells)) - {TEXT, EMPTY}
    if len(cells) > 1 and worded and any(map(headings.surely_time, cells)):
        raise ValueError(
            f"line {line} names {_filled_width(cells)} columns, and the rows have {width}; if the "
            f"last have no names give --header-line {line}, and else check --separator and "
            "--decimal, or name them with --columns"
        )


def _names(header: Row, above: list[Row], kinds: list[str]) -> list[str]:
    """Where names repeat, another row may tell them apart, as a channel does its Min and Max."""

    def plain(cells: list[str]) -> list[str]:
        names = [from_cell(" ".join(name.split())) for name in cells[: _filled_width(cells)]]
        return names + [""] * (len(kinds) - len(names))

    names = plain(header[1])
    names[0] = names[0].lstrip("#% ")
    # Under a row that is labelled as the tags', the headings of the time may stand by the units.
    label = next((c for c in range(min(4, len(names))) if headings.labels_names(names[c])), 0)
    if label and not any(names[:label]) and any(map(names_time, above[-1][1])):
        names[: label + 1] = plain(above[-1][1])[: label + 1]
    numbers = [c for c, kind in enumerate(kinds) if kind == NUMBER and not names_time(names[c])]
    if len({names[c] for c in numbers}) == len(numbers):
        return names
    for line, cells in sorted(above, key=lambda row: abs(row[0] - header[0])):
        # A merged cell is written once, over the first of its columns.
        others = plain(cells)
        for c in range(1, len(others)):
            others[c] = others[c] or others[c - 1]
        worded = headings.labels_names(cells[0]) or all(kind_of(others[c]) == TEXT for c in numbers)
        apart = len({(names[c], others[c]) for c in numbers}) == len(numbers)
        if worded and apart and not _is_units(cells, kinds):
            for c in numbers:
                pair = (others[c], names[c]) if line < header[0] else (names[c], others[c])
                names[c] = " ".join(pair).strip()
            break
    return names


def _mended(sheet: Sheet, line: int, cells: list[str], usual: int, kinds: list[str]) -> list[str]:
    """A row of names that hold the separator and no quotes, if there is one way to make it fit."""
    if not isinstance(sheet, TextSheet) or len(cells) == usual:
        return cells
    text = sheet.line(line).strip().lstrip("#% ")
    if sheet.separator != WHITESPACE:
        tight = re.split(rf"{re.escape(sheet.separator)}(?! |[^(\[]*[)\]])", text)
        return [cell.strip() for cell in tight] if len(tight) == usual else cells
    split_time = kinds[:2] == [DATE, CLOCK]
    for names in (text.split(), re.split(r"\s{2,}|\t", text)):
        if len(names) == usual:
            return names
        if split_time and len(names) == usual - 1:
            return [names[0], "time of day", *names[1:]]
    return cells
