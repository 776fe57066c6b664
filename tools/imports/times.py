"""One cell as a date, a time of day and a zone. Which number is the day is decided later."""

import re
import unicodedata
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats, Mask

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
_LONGEST = 80
_MONTHS = (  # English, German, French, Spanish, Italian, Portuguese, Dutch, Nordic, Polish
    "january januar janner jaenner janvier enero gennaio janeiro januari stycznia styczen",
    "february februar fevrier febrero febbraio fevereiro februari lutego luty",
    "march marz maerz mrz mars marzo marco maart mrt marts marca marzec",
    "april avril abril aprile kwietnia kwiecien",
    "may mai mayo maggio maio mei maj maja",
    "june juni juin junio giugno junho czerwca czerwiec",
    "july juli juillet julio luglio julho lipca lipiec",
    "august aout aot agosto augustus augusti sierpnia sierpien",
    "september septembre septiembre setiembre settembre setembro wrzesnia wrzesien",
    "october oktober octobre octubre ottobre outubro pazdziernika pazdziernik",
    "november novembre noviembre novembro listopada listopad",
    "december dezember decembre diciembre dicembre dezembro desember grudnia grudzien",
)
ZONE_HOURS = {  # not CST, IST or BST, each of which names several
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
# These are also words, or names of tags, so they count only where a zone is expected.
RARER_ZONE_HOURS = {
    "SGT": 8, "HKT": 8, "MYT": 8, "PHT": 8, "AWST": 8, "WITA": 8, "WIB": 7, "ICT": 7, "WIT": 9,
    "ACST": 9.5, "ACDT": 10.5, "NPT": 5.75, "PKT": 5, "MSK": 3, "TRT": 3, "EAT": 3, "SAST": 2,
    "CAT": 2, "WAT": 1, "BRT": -3, "ART": -3, "UYT": -3, "NDT": -2.5, "NST": -3.5, "CLST": -3,
    "CLT": -4, "COT": -5, "PET": -5, "AKDT": -8, "AKST": -9, "HST": -10,
}  # fmt: skip
NEXT_DAY = " (+1)"  # after a time of day, as timetables have it
_CLOCK = re.compile(
    r"(?P<date>.*?)(?:^|[T\s_,:@-]\s*)(?P<h>\d{1,4}):(?P<m>\d\d)"
    r"(?::(?P<s>\d\d)"
    r"(?:(?:[.,:;]|\s(?=\d{3}$))(?P<f>\d+))?)?"
    r"\s*(?:(?P<half>[AaPp])\.?\s?[Mm]\.?)?\s*(?:Uhr|(?P<zone>[A-Z]{1,4}))?"
    r"\s*(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?(?:\s+(?P<after>[A-Z]{3,4}|\d{4}))?"
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T _-]?([0-2]\d)([0-5]\d)([0-5]\d)(\.\d+)?(Z?)"
)
_OTHER_CLOCK = re.compile(  # after a date: 22, 22.00, 22h00, 22-00-00 or 220000
    r"(\d\d?)(?:(?:[.h-]|(?<=\d\d))(\d\d)(?:[.m-]?(\d\d)([.,]\d+)?s?)?|h)?(\s*(?:[AaPp][Mm]|Uhr|Z))?"
)
_RESPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        (r"^(?:'|(?i:L?DT|DATE_AND_TIME|DATE|D|L?TOD|TIME_OF_DAY)#)", ""),  # IEC 61131-3
        (r"(?<=[-+]\d\d)(:?\d\d)\s*[\[(][\w/ ]+[\])]$", r"\1"),  # a zone's name after its offset
        (r"(\d+)\s*[年년]\s*(\d+)\s*[月월]\s*(\d+)\s*[日일]\s*(?:\(\w\))?", r"\1-\2-\3 "),
        (r"(\d+)\s*[时時시点]\s*(\d+)\s*[分분]\s*(\d+)\s*[秒초]", r"\1:\2:\3"),
        (r"(\d+)\s*[时時시点]\s*(\d+)\s*[分분]", r"\1:\2"),
        (r"(?<=:\d\d) (?:-|\u2013|to|bis) \d.*:\d\d$", ""),  # an interval counts from its start
        (r"(?<=:\d\d)[\u2013~]\d.*:\d\d$", ""),
        (r"(?<=:\d\d:\d\d)-\d\d?:\d\d:\d\d$", ""),
        (  # the time of day before the date
            r"^(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[AaPp][Mm])?(?: [A-Z]{3,4})?)"
            r"[\s,;_]+(?:- )?((?:[^\W\d_]|\d+[-/. ])[^:]*\d\d)$",
            r"\2 \1",
        ),
        (r"(?<=\d:)(\d)(?!\d)", r"0\1"),  # 8:5:3, as a PLC writes it
        (r"(\d+)\s*[时時시点]$", r"\1:00"),
        (r"(?:上午|午前|오전)\s*([\d:.]+)", r" \1 AM"),
        (r"(?:下午|午後|오후)\s*([\d:.]+)", r" \1 PM"),
        (r"^((?:19|20)\d\d)([01]\d)([0-3]\d)(?=[\sT_-]\d)", r"\1-\2-\3"),
    )
]  # fmt: skip
_SEVERAL_NUMBERS = re.compile(r"(?![-+]?\d*[.,]?\d*(?:[eE][-+]?\d+)?$)\D*\d+\D+\d")
_NUMBERS = re.compile(r"(\d{1,4})([-/.])\s?(\d{1,2})\2\s?(\d{1,4})\.?")


class Day(NamedTuple):
    """Days since 1970 under each of `ORDERS`, or None where that order gives no date."""

    under: tuple[int | None, ...]
    mark: str  # between its numbers


class Stamp(NamedTuple):
    day: Day | None
    seconds: float | None  # into the day
    offset: float | None  # from UTC, in seconds
    letters: str = ""  # of a zone that we cannot place


def _clock(hours: str, minutes: str | None, seconds: str | None) -> str:
    return f"{hours}:{minutes or 0:0>2}:{seconds or 0:0>2}"


@lru_cache(maxsize=4096)
def parse_stamp(cell: str) -> Stamp | None:
    if not 4 <= len(cell) <= _LONGEST:
        return None
    if cell.endswith(NEXT_DAY):
        stamp = parse_stamp(cell.removesuffix(NEXT_DAY))
        return stamp and stamp._replace(seconds=(stamp.seconds or 0) + 86400)
    if compact := _COMPACT.fullmatch(cell):
        cell = compact.expand(r"\1-\2-\3 \4:\5:\6\7\8")
    elif not _SEVERAL_NUMBERS.match(cell):
        return None
    for pattern, plain in _RESPELLINGS:
        cell = pattern.sub(plain, cell)
    if ":" not in (cell := cell.strip()):
        if day := _parse_day(cell):
            return Stamp(day, None, None)
        if not (other := _other_clock(cell)):
            return None
        cell = other
    if not (match := _CLOCK.fullmatch(cell)):
        return None
    text, h, m, s, fraction, half, zone, sign, zh, zm, after = match.groups()
    if after and after.isdigit():
        text = f"{text} {after}"
    hours, day = int(h), _parse_day(text) if text else None
    if (
        (text and (not day or hours > 24))
        or int(m) > 59
        or int(s or 0) > 60
        or (half and hours > 12)
    ):
        return None
    if half:
        hours = hours % 12 + 12 * (half in "Pp")
    seconds = 3600 * hours + 60 * int(m) + int(s or 0) + (float(f".{fraction}") if fraction else 0)
    offset: float | None = None
    if sign:
        offset = (3600 * int(zh) + 60 * int(zm or 0)) * (-1 if sign == "-" else 1)
    elif zone in ZONE_HOURS or zone in RARER_ZONE_HOURS:
        offset = 3600 * (ZONE_HOURS | RARER_ZONE_HOURS)[zone]
    elif zone and len(zone) > 1 and zone.endswith("T"):
        return Stamp(day, seconds, None, zone)
    return Stamp(day, seconds, offset)


def _other_clock(cell: str) -> str | None:
    """A date and a time of day that has no colon, spelled with them."""
    for cut in re.finditer(r"[\sT_-]+(?=\d)", cell):
        date, clock = cell[: cut.start()], _OTHER_CLOCK.fullmatch(cell, cut.end())
        if clock and _parse_day(date):
            hours, minutes, seconds, fraction, rest = clock.groups()
            return f"{date} {_clock(hours, minutes, seconds)}{fraction or ''}{rest or ''}"
    return None


def parse_as(form: str, cell: str) -> Stamp | None:
    """By a format of `strptime`. One with a day and no year is given a leap year."""
    dated = bool(re.search("%[djcx]", form))
    if dated and not re.search("%[Yycx]", form):
        form, cell = f"%Y {form}", f"2000 {cell}"
    try:
        moment = datetime.strptime(cell, form)
    except (ValueError, re.error):
        return None
    dated = dated or moment.year != 1900
    offset = moment.utcoffset()
    return Stamp(
        Day((moment.toordinal() - _EPOCH,) * 3, "") if dated else None,
        3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6,
        None if offset is None else offset.total_seconds(),
    )


def on_the_hour(cells: list[str]) -> tuple[list[str], Floats]:
    """The cells with minutes, seconds and fraction zeroed; and those, in seconds.

    A log has few hours for its rows, so this leaves little for `parse_stamp` to do. A cell that
    is not plainly H:MM or H:MM:SS is left as it is.
    """
    reach = np.arange(-3, 17)  # about the first colon: " hh:mm:ss.fffffffff "
    width = min(max(map(len, cells)), _LONGEST + 1) + len(reach)
    spelled = np.array(cells, dtype=f"U{width}")
    codes = spelled.view(np.int32).reshape(len(cells), width)
    colon = (codes[:, : -len(reach)] == ord(":")).argmax(axis=1) if width > len(reach) else 0
    places = (np.arange(len(cells)) * width + colon)[:, None] + reach
    near = np.where(np.add.outer(colon, reach) < 0, ord(" "), codes.ravel()[places]).T
    figures = near - ord("0")
    digit, gap = (figures >= 0) & (figures <= 9), (near == ord(" ")) | (near == ord("T"))

    def sixty(at: int) -> Mask:
        """Whether a colon stands here, and then a number below 60."""
        fits: Mask = (near[at] == ord(":")) & digit[at + 1] & digit[at + 2] & ~digit[at + 3]
        fits &= figures[at + 1] < 6
        return fits

    taken = np.zeros(near.shape, dtype=bool)
    taken[4:6] = sixty(3) & digit[2] & (gap[1] | (digit[1] & gap[0]))
    taken[7:9] = taken[4] & sixty(6)
    fraction = taken[7] & ((near[9] == ord(".")) | (near[9] == ord(","))) & ~digit[10:].all(axis=0)
    taken[10:] = np.logical_and.accumulate(digit[10:] & fraction, axis=0)
    codes.ravel()[places.T[taken]] = ord("0")
    figures = np.where(taken, figures, 0).astype(float)
    seconds = np.array([600.0, 60, 0, 10, 1]) @ figures[4:9]
    return spelled.tolist(), seconds + 10.0 ** np.arange(8, -1, -1) @ figures[10:19] / 1e9


def _days(year: str, month: int, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    number = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
    try:
        return date(number, month, int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def _parse_day(text: str) -> Day | None:
    if match := _NUMBERS.fullmatch(text.rstrip(" ,")):
        a, mark, b, c = match.groups()
        under = (_days(c, int(b), a), _days(c, int(a), b), _days(a, int(b), c))
        under = (under[2],) * 3 if len(a) == 4 else under
        return Day(under, mark) if any(moment is not None for moment in under) else None
    numbers, words = (
        re.findall(r"\d+", text),
        re.findall(r"(?:[^\W\d_]|[?\xa1-\u1fff\ufffd]){3,}", text),
    )
    # The last, since a weekday comes first, and Tuesday is "mar" in three languages.
    month = next(filter(None, map(_month, reversed(words))), None) if len(numbers) == 2 else None
    if month is None or len(words) > 3:
        return None
    first, second = numbers
    days = _days(first, month, second) if len(first) == 4 else _days(second, month, first)
    return None if days is None else Day((days,) * 3, "")


def _month(word: str) -> int | None:
    """A letter with an accent may have lost it, or have become one or more wrong signs."""
    bare = unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode()
    spellings = [bare] if bare.isalpha() and len(bare) >= 3 else []
    if len(re.findall("[A-Za-z]", word)) >= 2:
        spellings.append(re.sub("[^A-Za-z]+", "[aeiouc]", word).lower())
    for spelling in spellings:
        fitting = [n for n, names in enumerate(_MONTHS, 1) if re.search(rf"\b{spelling}", names)]
        if len(fitting) == 1:
            return fitting[0]
    return None
