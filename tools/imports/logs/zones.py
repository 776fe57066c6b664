"""Zones: where a file names one, and local times as UTC through the changes of summer time."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from edge_agent.common.tidy_log import format_time
from firmware_py.core.arrays import Floats
from tools.imports.times import RARER_ZONE_HOURS, ZONE_HOURS

DAY = 86400.0
_PLACE = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US)(?:/[\w+-]+)+"
_OFFSET = r"([-+\u2212])\s?([01]?\d)(?::?([0-5]\d)(?::00)?)?"
_WITH_SUMMER = {
    "CET/CEST": "Europe/Berlin", "MEZ/MESZ": "Europe/Berlin", "EET/EEST": "Europe/Helsinki",
    "GMT/BST": "Europe/London", "EST/EDT": "America/New_York", "CST/CDT": "America/Chicago",
    "MST/MDT": "America/Denver", "PST/PDT": "America/Los_Angeles",
}  # fmt: skip


def zone_in(text: str, expected: bool = True) -> str | None:
    """The zone that a heading or a cell names, as `--zone` would take it.

    Where none is `expected`, only the best known letters count.
    """
    if place := re.search(_PLACE, text):
        return place[0]
    if both := next((zone for pair, zone in _WITH_SUMMER.items() if pair in text), None):
        return both
    if fixed := re.search(rf"(?i:UTC|GMT)\s?{_OFFSET}(?![\d.])|^{_OFFSET}$", text):
        sign, hours, minutes = fixed.groups()[:3] if fixed[1] else fixed.groups()[3:]
        return f"{'+' if sign == '+' else '-'}{hours:0>2}:{minutes or '00'}"
    known = ZONE_HOURS | RARER_ZONE_HOURS if expected else ZONE_HOURS
    for word in re.findall(r"[A-Za-z]{3,}|^Z$", text):
        if (ahead := known.get("UTC" if word == "utc" else word)) is not None:
            return f"{int(ahead):+03}:{abs(ahead) % 1 * 60:02.0f}"
    return None


def letters_of_several_zones(text: str) -> str:
    found = re.search(r"(?<![A-Za-z])(CST|IST|BST|AST|GST)(?![A-Za-z])", text)
    return found[0] if found and not re.search(r"(?i)\b(soll|zeit|datum)", text) else ""


def zone_of_cell(cell: str) -> str | None:
    """As `zone_in`; a bare number is ahead of UTC, in hours, minutes or seconds by its size."""
    if not re.fullmatch(r"[-+]?(0|[1-9]\d*)([.,]\d+)?", cell) or re.fullmatch(
        r"[-+]1[0-4][03]0", cell
    ):
        return zone_in(cell)
    number = float(cell.replace(",", "."))
    minutes = number * (60 if abs(number) <= 14 else 1 if abs(number) <= 840 else 1 / 60)
    hours, rest = divmod(round(abs(minutes)), 60)
    return (
        f"{'-' if number < 0 else '+'}{hours:02}:{rest:02}"
        if hours <= 14 and not rest % 15
        else None
    )


def parse_zone(name: str) -> tzinfo:
    if fixed := re.fullmatch(r"(?:UTC|GMT)?(?:([-+])([01]?\d):?([0-5]\d)?)?", name):
        size = timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return timezone(-size if fixed[1] == "-" else size)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"--zone '{name}' is not known; write it like Europe/Berlin or +01:00"
        ) from None


def to_utc(local: Floats, zone: tzinfo, notes: list[str]) -> Floats:
    """In the hour that comes twice, the order of the rows says which pass a time belongs to."""
    quarters, index = np.unique(local // 900, return_inverse=True)
    moments = [
        datetime.fromtimestamp(900 * quarter, UTC).replace(tzinfo=None) for quarter in quarters
    ]
    first, second = (
        np.array(
            [(zone.utcoffset(m.replace(fold=fold)) or timedelta()).total_seconds() for m in moments]
        )[index]
        for fold in (0, 1)
    )
    if (skipped := first < second).any():
        raise ValueError(
            f"{format_time(local[skipped][0])[:-1]} never was a time in {zone}; check --zone"
        )
    rows = (first > second).nonzero()[0]
    rows = rows[::-1] if np.median(np.diff(local, prepend=local[:1])) < 0 else rows
    for day in np.unique(local[rows] // (30 * DAY)):
        night = rows[local[rows] // (30 * DAY) == day]
        steps = np.diff(local[night], prepend=-np.inf)
        later = np.cumsum(steps < 0) > 0 if (steps < 0).any() else steps == 0
        if (steps < 0).sum() > 1:
            raise ValueError(
                f"the rows of {format_time(local[night[0]])[:13]}h are out of order, and that hour "
                f"came twice in {zone}; export them in order, or in UTC"
            )
        if not later.any():
            notes.append(
                f"the hour {format_time(local[night[0]])[:13]}h came twice, and is here "
                "once: taken as the first"
            )
        first[night[later]] = second[night[later]]
    utc: Floats = local - first
    return utc


def refuse_repeated_hour(local: Floats) -> None:
    """With no zone, the night when the clocks go back would fold two hours into one."""
    hour, day = local % DAY / 3600, (local // DAY).astype("datetime64[D]")
    month = day.astype("datetime64[M]").astype(int) % 12 + 1
    night = (
        np.isin(month, (3, 4, 10, 11)) & ((local // DAY + 4) % 7 == 0) & (hour >= 1) & (hour < 4)
    )
    if night.sum() < 2:
        return
    steps = np.diff(local) * (-1 if np.median(np.diff(local)) < 0 else 1)
    again, within = steps <= 0, night[1:] & night[:-1]
    if (again & within).any() and (again & ~within).sum() <= 0.01 * len(steps) + 1:
        at = (again & within).argmax()
        if steps[at] < -1200 or (again & within).sum() > 1 or np.median(np.abs(steps)) >= 1800:
            raise ValueError(
                f"times repeat at {format_time(local[at + 1])[:-1]}, as when summer time ends; "
                "give --zone, such as Europe/Berlin (or UTC, if they are only duplicates)"
            )
