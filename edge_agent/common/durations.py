"""Durations as people write them: 90s, 10min, 12h, 14d."""

import math
import re

_UNITS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0}
_SPELLINGS = {
    **dict.fromkeys(("w", "week", "weeks"), 7 * _UNITS["d"]),
    **dict.fromkeys(("d", "day", "days"), _UNITS["d"]),
    **dict.fromkeys(("h", "hr", "hour", "hours"), _UNITS["h"]),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), _UNITS["min"]),
    **dict.fromkeys(("s", "sec", "second", "seconds"), _UNITS["s"]),
    "ms": 0.001,
}  # "m" is left out, as it may be a minute or a month
_PART = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*([a-z]+)\s*")
_LONGEST_TEXT = 60


def parse_duration(written: str | float) -> float:
    """Seconds, from a number of them or from text such as 10min or 1h30min. Raises ValueError."""
    try:
        return float(written)
    except ValueError:
        text = str(written).strip().lower()
    parts = _PART.findall(text) if len(text) <= _LONGEST_TEXT else []
    if not parts or _PART.sub("", text) or any(unit not in _SPELLINGS for _, unit in parts):
        raise ValueError(
            f"{written!r:.60} is not a duration; write seconds, or 90s, 10min, 12h or 14d"
        )
    return sum(float(number) * _SPELLINGS[unit] for number, unit in parts)


def format_duration(seconds: float) -> str:
    """For people to read: three digits, in the largest unit that suits. It can be parsed again."""
    if not math.isfinite(seconds):
        return "for ever" if seconds > 0 else "unknown"
    for unit, size in _UNITS.items():
        count = seconds / size
        if abs(count) >= 2 or abs(count) == 1:
            return f"{count:.0f}{unit}" if abs(count) >= 100 else f"{count:.3g}{unit}"
    return f"{round(seconds, 6):f}".rstrip("0").rstrip(".") + "s"


def exact_duration(seconds: float) -> str | float:
    """For a site file: in minutes, hours or days if it is a whole number of them, else as it is."""
    for unit in ("d", "h", "min"):
        if seconds > _UNITS["min"] and seconds % _UNITS[unit] == 0:
            return f"{seconds / _UNITS[unit]:.0f}{unit}"
    return seconds
