"""Which columns hold the time, and how they go together. Raises ValueError, with a flag."""

import re
from dataclasses import dataclass, replace

from tools.imports.flags import columns_told, described, for_flag
from tools.imports.logs import headings
from tools.imports.logs.header import (
    CLOCK,
    DATE,
    MOMENT,
    NUMBER,
    TEXT,
    TIME_KINDS,
    Head,
    one_way,
    steps_of,
)
from tools.imports.logs.options import LogOptions
from tools.imports.logs.zones import letters_of_several_zones, zone_in, zone_of_cell
from tools.imports.times import Stamp, parse_as, parse_stamp

_PARTS = (  # of a time that has a column for each, the largest first
    "year|yyyy|yy|yr|jahr|année|año|年", "month|mo|mm|mon|monat|mois|mes|月",
    "day|dd|dy|tag|jour|día|日", "hour|hh|hr|hours|stunde|heure|hora|時|时",
    "minute|mm|min|mn|分", "second|ss|sec|sekunde|秒",
)  # fmt: skip
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_FRACTIONS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "micro": 1e-6, "nano": 1e-9}
_ENGLISH = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
_HINTS = {
    "dmy": r"(?i)\b(dd?|tt|jj)[./-]mm?[./-](yy|jj|aa)",
    "mdy": r"(?i)\bmm?[./-]dd?[./-]yy",
    "ymd": r"(?i)\byy(yy)?[./-]mm?[./-]dd?|[\u3040-\u9fff\uac00-\ud7a3]",  # or East Asian text
}


@dataclass(frozen=True)
class Timing:
    columns: tuple[int, ...] = ()  # none if the rows are simply a period apart
    template: str = ""  # to join their cells, if not by spaces
    form: str | None = None  # for strptime
    months: tuple[str, ...] = ()  # the file's names for them
    counter: str | None = None  # the column's name, if it holds plain numbers
    fraction: tuple[int, float] | None = None  # a column to add, and the seconds in its unit
    zone_column: int | None = None
    zone: str | None = None  # that the file names for all its rows
    letters: str = ""  # that the file gives for a zone, and that have several meanings
    order: str | None = None  # of a date's numbers, if the header hints at one

    @property
    def used(self) -> list[int]:
        others = (self.fraction[0] if self.fraction else None, self.zone_column)
        return [*self.columns, *(other for other in others if other is not None)]

    def joined(self, cells: list[str]) -> str:
        if not all(cells):
            return ""
        cells = [cells[0].removesuffix(" 00:00:00.000"), *cells[1:]]  # a worksheet's date
        return self.template.format(*cells) if self.template else " ".join(cells)

    def parse(self, text: str) -> Stamp | None:
        if self.months:
            english = dict(zip(map(str.casefold, self.months), _ENGLISH, strict=True))
            names = "|".join(map(re.escape, sorted(english, key=len, reverse=True)))
            text = re.sub(f"(?i){names}", lambda m: english.get(m[0].casefold(), m[0]), text)
        return (parse_as(self.form, text) if self.form else None) or parse_stamp(text)


def find_timing(head: Head, names: list[str], options: LogOptions) -> Timing:
    if options.months and len(options.months) != 12:
        raise ValueError("--months: give all twelve, from January")
    blank = Timing(form=options.time_format, months=tuple(options.months or ()))
    filled = [c for c in range(len(names)) if len(head.cells(c)) >= len(head.data) / 2]
    if options.time_column:
        timing = _told(
            head, names, columns_told("--time-column", options.time_column, names), blank
        )
    elif options.time_format or options.months:
        timing = _fitting(head, names, filled, blank)
    else:
        timing = _guessed(head, names, filled)
    if timing.counter is not None and not options.time_unit:
        timing = _compact(head, timing)
    if not timing.columns:
        if not options.period:
            raise _no_time(head, names, [] if options.time_column else filled)
        return timing
    if not options.time_column:
        timing = _with_fraction(head, names, timing)
    return with_context(head, names, timing)


def _samples(head: Head, timing: Timing) -> list[str]:
    rows = (cells for _, cells in head.data if len(cells) > max(timing.columns))
    return [text for cells in rows if (text := timing.joined([cells[c] for c in timing.columns]))]


def _stamps(head: Head, timing: Timing) -> list[Stamp]:
    return list(filter(None, map(timing.parse, _samples(head, timing))))


def _fits(head: Head, timing: Timing, share: float = 0.5) -> bool:
    texts = _samples(head, timing)
    parsed = (parse_as(timing.form, text) if timing.form else timing.parse(text) for text in texts)
    return sum(map(bool, parsed)) > share * len(texts)


def _told(head: Head, names: list[str], columns: list[int], blank: Timing) -> Timing:
    timing = replace(blank, columns=tuple(columns))
    if not columns:
        return timing
    if timing.form:
        if not _fits(head, timing, 0):
            raise _misfit(head, timing)
        return timing
    kinds = [head.kinds[c] for c in columns]
    if kinds == [NUMBER]:
        return replace(timing, counter=names[columns[0]])
    if kinds[-1] == NUMBER and {MOMENT, CLOCK} & set(kinds):
        return replace(
            timing, columns=timing.columns[:-1], fraction=_fraction(head, columns[-1], names)
        )
    if kinds == [NUMBER, NUMBER] and _is_epoch(head, columns[0]):
        return Timing(
            (columns[0],), counter=names[columns[0]], fraction=_fraction(head, columns[1], names)
        )
    if len(columns) > 2 and set(kinds[1:]) == {NUMBER}:
        return _in_parts(columns, dated=kinds[0] != NUMBER)
    return timing


def _fitting(head: Head, names: list[str], filled: list[int], blank: Timing) -> Timing:
    """The column, or the neighbours, that the user's format or months fit."""
    starts = sorted(
        filled, key=lambda c: (not headings.names_time(names[c]), head.kinds[c] == NUMBER)
    )
    for start in starts[:20]:
        for count in range(6, 0, -1):
            timing = replace(blank, columns=tuple(range(start, start + count)))
            plain = blank.form or count == 1 or head.kinds[min(start + 1, len(names) - 1)] == CLOCK
            if plain and start + count <= len(names) and _fits(head, timing):
                return timing
    raise _misfit(head, replace(blank, columns=tuple(starts[:1] or [0])))


def _misfit(head: Head, timing: Timing) -> ValueError:
    flag = f"--time-format '{timing.form}'" if timing.form else "--months"
    example = "".join(_samples(head, timing)[:1])
    return ValueError(
        f"{flag} does not fit times such as {example!r:.60}; mend it, or give --time-column"
    )


def _guessed(head: Head, names: list[str], filled: list[int]) -> Timing:
    kinds = head.kinds
    variety = {c: len(set(head.cells(c))) for c in filled if kinds[c] in TIME_KINDS}
    # A column that stands still, such as the start of an export's range, is the time only if no
    # other could be.
    named = [c for c in filled if headings.surely_time(names[c])]
    if any(len(set(head.cells(c))) > 1 or c in variety for c in named):
        variety = {c: n for c, n in variety.items() if n > 1 or c in named or kinds[c] != MOMENT}

    def liveliest(columns: list[int]) -> int | None:
        lively = [c for c in columns if variety[c] > max(variety[column] for column in columns) / 2]
        return min(lively, key=lambda c: names[c].casefold().strip("_") != "time", default=None)

    stamp = liveliest(list(variety))
    date, clock = (liveliest([c for c in variety if kinds[c] == kind]) for kind in (DATE, CLOCK))
    if date is None:  # a worksheet's date is a moment at midnight
        moments = [c for c in variety if kinds[c] == MOMENT]
        date = liveliest([c for c in moments if all(" 00:00" in x for x in head.cells(c))])
    if date is not None and clock is not None:
        after = clock + 1
        halves = after in filled and {x.upper() for x in head.cells(after)} <= {"AM", "PM"}
        return Timing((date, clock, *[after] * halves))
    if spread := _spread(head, names, filled, clock, dated=stamp not in (None, clock)):
        return spread
    numbers = [c for c in filled if kinds[c] == NUMBER]
    exact = [c for c in numbers if names[c].casefold() == "time"]
    if stamp is not None:
        first = exact and exact[0] < stamp and names[stamp].casefold() != "time"
        if not (first and (len(head.data) < 3 or one_way(steps_of(head.cells(exact[0]))))):
            return Timing((stamp,))
    counters = [c for c in numbers if _counts_time(head, names, c, filled)]
    counters.sort(key=lambda c: (c not in exact, not headings.only_time(names[c])))
    column = next(iter(counters or exact), None)
    return Timing() if column is None else Timing((column,), counter=names[column])


def _spread(
    head: Head, names: list[str], filled: list[int], clock: int | None, dated: bool
) -> Timing | None:
    """A time in several columns, of which some look like plain numbers or words."""

    def parts(patterns: tuple[str, ...]) -> list[int]:
        found: list[int] = []
        for pattern in patterns:
            fitting = [c for c in filled if re.fullmatch(pattern, names[c].casefold().strip("# "))]
            if not (fitting := [c for c in fitting if c not in found]):
                break
            found.append(fitting[0])
        return found

    if not dated and len(found := parts(_PARTS)) >= 3:
        timing = _in_parts(found, dated=False)
        if clock is not None:
            timing = Timing((*found[:3], clock), "{}-{}-{} {}")
        return timing if _fits(head, timing) else None
    for date in filled:
        days = head.cells(date)
        compact = head.kinds[date] == NUMBER and headings.names_time(names[date])
        if not (head.kinds[date] == DATE or compact) or len(set(days)) == len(days):
            continue
        candidates = [_in_parts([date, *hours], dated=True)] if (hours := parts(_PARTS[3:])) else []
        for other in filled:
            cells = head.cells(other)
            dotted = other == date + 1 and re.fullmatch(r"\d\d?([.-]\d\d){2}|\d\d?h\d\d", cells[0])
            # As a number, 8.50 may as well be half past eight, and 10 may be seconds.
            plain = head.kinds[other] == NUMBER and not re.fullmatch(r"\d{4}|\d{6}", cells[0])
            if other != date and (dotted or (headings.names_time(names[other]) and not plain)):
                candidates.append(Timing((date, other)))
        for timing in candidates:
            if _fits(head, timing, 0.9):
                return timing
    return None


def _in_parts(columns: list[int], dated: bool) -> Timing:
    """Year, month and day, or else a date; and then any hour, minute and second."""
    clock = len(columns) - (1 if dated else 3)
    forms = ("", " {}:00", " {}:{:0>2}", " {}:{:0>2}:{:0>2}")
    return Timing(tuple(columns), ("{}" if dated else "{}-{}-{}") + forms[min(clock, 3)])


def _counts_time(head: Head, names: list[str], column: int, filled: list[int]) -> bool:
    """The less its name says, the more its numbers must rise as times do."""
    name, steps = names[column], steps_of(head.cells(column))
    if not headings.names_time(name):
        return column == filled[0] and not any(names) and _even(steps)
    if len(steps) < 2:
        return True
    if headings.only_time(name):
        return one_way(steps) or not any(steps)
    if headings.surely_time(name) and (column == filled[0] or len(steps) >= 8):
        return one_way(steps)
    moving = [step for step in steps if step]
    if not one_way(steps):
        return False
    rising = column == filled[0] and moving[len(moving) // 10] > 0
    return rising or _is_epoch(head, column) or _even(sorted(map(abs, moving)))


def _is_epoch(head: Head, column: int) -> bool:
    return bool(re.match(r"1\d{9}", head.cells(column)[0]))


def _even(steps: list[float]) -> bool:
    few = len(steps) // 10
    middle = steps[len(steps) // 2] if len(steps) > 1 else 0
    return middle > 0 and steps[few] >= 0.9 * middle and steps[-1 - few] <= 1.1 * middle


def _compact(head: Head, timing: Timing) -> Timing:
    """Such as 20240314, which is no count of seconds."""
    cells = head.cells(timing.columns[0])
    form = _COMPACT.get(len(cells[0])) if cells[0].startswith(("19", "20")) else None
    dated = replace(timing, form=form, counter=None)
    return dated if form and _fits(head, dated, 0.9) else timing


def _fraction(head: Head, column: int, names: list[str]) -> tuple[int, float]:
    name = names[column].lower()
    if re.fullmatch(_PARTS[-1], name) or any(re.match(r"0?[.,]", x) for x in head.cells(column)):
        return column, 1.0
    found = re.search("micro|nano|^[µun]s$", name)
    return column, _FRACTIONS[found[0] if found else "ms"]


def _with_fraction(head: Head, names: list[str], timing: Timing) -> Timing:
    """With a column of what the time leaves out: its seconds, or parts of one."""
    if timing.counter is None:
        seconds = [stamp.seconds for stamp in _stamps(head, timing)]
    else:
        cells = head.cells(timing.columns[0])
        seconds = [float(x) if re.fullmatch(r"1\d{9}", x) else None for x in cells]
    if None in seconds:
        return timing
    grain = 1 if any(moment and moment % 60 for moment in seconds) else 60
    for column, name in enumerate(
        names if not any(moment and moment % 1 for moment in seconds) else ()
    ):
        # MS may be a sensor too, so a short name counts only beside the time, and in no tidy log.
        short = re.fullmatch(r"ms|MS|Ms|[uµ]s|(?i:sec|seconds?)", name) and names[0] != "time"
        if headings.names_fraction(name) or (short and column == timing.columns[-1] + 1):
            fraction, cells = _fraction(head, column, names), head.cells(column)
            most = (grain if fraction[1] == 1 else 1) / fraction[1]
            plain = [x.replace(",", ".") for x in cells if re.fullmatch(r"\d*[.,]?\d+", x)]
            if column not in timing.columns and 0 < len(cells) == sum(
                float(x) < most for x in plain
            ):
                return replace(timing, fraction=fraction)
    return timing


def with_context(head: Head, names: list[str], timing: Timing) -> Timing:
    """With what the headings, the lines above them and other columns say of zone and order."""
    above = " ".join(cell for _, cells in head.above for cell in cells)
    order = next((order for order, hint in _HINTS.items() if re.search(hint, above)), None)
    said = [cells[c] for _, cells in head.above for c in timing.columns if c < len(cells)]
    said = [names[c] for c in timing.columns] + [remark for remark in said if remark[:1] in "(["]
    for line, cells in head.above:
        if line != head.header_line and any(map(headings.names_zone, cells[:1])):
            said.append(" ".join(cells[1:]) or cells[0])
    # Windows lists zones as "(UTC+01:00) Berlin", which is an hour out all summer.
    said = [remark for remark in said if not re.search(r"\((UTC|GMT)[^)]*\) \w", remark)]
    timing = replace(timing, order=order, zone=next(filter(None, map(zone_in, said)), None))
    timing = replace(timing, letters=letters_of_several_zones(" ".join(said)))
    if timing.counter is not None or all(
        stamp.offset is not None for stamp in _stamps(head, timing)
    ):
        return timing
    for column, name in enumerate(names):
        words = set(head.cells(column))
        worded = head.kinds[column] == TEXT and all(
            " " not in cell and zone_in(cell, expected=False) for cell in words
        )
        if words and column not in timing.used and (worded or headings.names_zone(name)):
            place = zone_of_cell(min(words)) or ""
            return replace(timing, zone_column=column, zone=place if "/" in place else timing.zone)
    return timing


def _no_time(head: Head, names: list[str], filled: list[int]) -> ValueError:
    for column in filled:
        first = head.cells(column)[0]
        looks = headings.names_time(names[column]) or (not column and re.search(r"\d:\d\d", first))
        if head.kinds[column] == TEXT and looks:
            return ValueError(
                f"line {head.data[0][0]}: {first!r:.60} is in no form of time that we know; give "
                "--time-format, such as '%d.%m.%Y %H:%M', or --months for the names of months, or "
                "the rows' --period"
            )
    advice = "name it with --time-column"
    for column in filled:
        steps = steps_of(head.cells(column))
        if one_way(steps) and (_even(steps) or headings.names_time(names[column])):
            flag = f"--time-column {for_flag([column], names)}"
            advice = f"if it is {described(column, names)} give {flag}"
            break
    further = "; if the table starts further down, give --header-line" if len(names) < 3 else ""
    return ValueError(f"has no time column; {advice}, or give the rows' --period{further}")
