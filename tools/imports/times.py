"""One cell as a date, a time of day and a zone. Which number is the day is decided later."""

import re
import unicodedata
from datetime import date
from functools import lru_cache
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = (  # English, German, French, Spanish, Italian, Portuguese, Dutch, Nordic, Polish
    "january januar janner jaenner janvier enero gennaio janeiro januari stycznia styczen",
    "february februar fevrier febrero febbraio fevereiro februari lutego luty",
    "march marz maerz mrz mars marzo marco maart mrt marts marca marzec",
    "april avril abril aprile kwietnia kwiecien",
    "may mai mayo maggio maio mei maj maja",
    "june juni juin junio giugno junho czerwca czerwiec",
    "july juli juillet julio luglio julho lipca lipiec",
    "august aout agosto augustus augusti sierpnia sierpien",
    "september septembre septiembre setiembre settembre setembro wrzesnia wrzesien",
    "october oktober octobre octubre ottobre outubro pazdziernika pazdziernik",
    "november novembre noviembre novembro listopada listopad",
    "december dezember decembre diciembre dicembre dezembro desember grudnia grudzien",
)
_ZONE_HOURS = {  # not CST, IST or BST, each of which names several
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7,
}  # fmt: skip
_CLOCK = re.compile(
    r"(?P<date>.*?)(?:^|[T\s_,:@-]\s*)(?P<h>\d{1,4}):(?P<m>\d\d)"
    r"(?::(?P<s>\d\d)"
    r"(?:[.,:](?P<f>\d+))?)?"
    r"\s*(?:(?P<half>[AaPp])\.?\s?[Mm]\.?)?\s*(?:Uhr|(?P<zone>[A-Z]{1,4}))?"
    r"\s*(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?(?:\s+(?P<after>[A-Z]{3,4}|\d{4}))?"
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T _-]?([0-2]\d)([0-5]\d)([0-5]\d)(\.\d+)?(Z?)"
)
_DOTTED_CLOCK = re.compile(r"(\S+[ T])(\d\d?)\.(\d\d)\.(\d\d)(?=$|[.,]\d+$)")
_NUMBERS = re.compile(r"(\d{1,4})([-/.])\s?(\d{1,2})\2\s?(\d{1,4})\.?")


class Day(NamedTuple):
    """Days since 1970 under each of `ORDERS`, or None where that order gives no date."""

    under: tuple[int | None, ...]
    mark: str  # between its numbers


class Stamp(NamedTuple):
    day: Day | None
    seconds: float | None  # into the day
    offset: float | None  # from UTC, in seconds


@lru_cache(maxsize=64)
def parse_stamp(cell: str) -> Stamp | None:
    if len(cell) > 64 or len(cell) < 4:
        return None
    if ":" not in cell:
        if compact := _COMPACT.fullmatch(cell):
            cell = compact.expand(r"\1-\2-\3 \4:\5:\6\7\8")
        elif _DOTTED_CLOCK.match(cell):
            cell = _DOTTED_CLOCK.sub(r"\1\2:\3:\4", cell)
        else:
            return Stamp(day, None, None) if (day := _parse_day(cell)) else None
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
    elif zone in _ZONE_HOURS:
        offset = 3600 * _ZONE_HOURS[zone]
    return Stamp(day, seconds, offset)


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
        return Day(under, mark) if any(each is not None for each in under) else None
    folded = unicodedata.normalize("NFKD", text.casefold()).encode("ascii", "ignore").decode()
    numbers, words = re.findall(r"\d+", folded), re.findall(r"[a-z]{3,}", folded)
    # The last, since a weekday comes first, and Tuesday is "mar" in three languages.
    month = next(filter(None, map(_month, reversed(words))), None)
    if month is None or len(numbers) != 2 or len(words) > 3:
        return None
    first, second = numbers
    days = _days(first, month, second) if len(first) == 4 else _days(second, month, first)
    return None if days is None else Day((days,) * 3, "")


def _month(word: str) -> int | None:
    fitting = [n for n, names in enumerate(_MONTHS, 1) if re.search(rf"\b{word}", names)]
    return fitting[0] if len(fitting) == 1 else None
