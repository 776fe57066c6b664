"""A file's times as seconds. Day order, unit and zone are decided from all of them together."""

import math
import re
from array import array
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from edge_agent.common.tidy_log import format_time
from firmware_py.core.arrays import Floats, Integers
from tools.imports.logs.options import LogOptions
from tools.imports.times import ORDERS, Day, Stamp

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
_DAY = 86400.0
_SERIAL_1970 = 25569
_UNIT_IN_NAME = {
    "ms": "ms|msec|millis\\w*", "us": "us|µs", "ns": "ns", "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden", "days": "d|days?", "s": "s|secs?|seconds?",
}  # fmt: skip
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Stamps:
    """Collects the times of one file. Methods raise ValueError, with the flag that would help."""

    def __init__(self) -> None:
        self._days: dict[Day | None, int] = {}
        self._examples: list[str] = []
        self._day, self._seconds, self._offset = array("i"), array("d"), array("f")

    def add(self, stamp: Stamp, line: int, text: str) -> int:
        if (day := self._days.get(stamp.day)) is None:
            day = self._days[stamp.day] = len(self._days)
            self._examples.append(f"line {line}: '{text}'")
        self._day.append(day)
        self._seconds.append(stamp.seconds or 0.0)
        self._offset.append(math.nan if stamp.offset is None else stamp.offset)
        return len(self._day) - 1

    @property
    def dated(self) -> bool:
        return any(self._days)

    def resolve(self, order: str | None, notes: list[str]) -> tuple[Floats, Floats]:
        """Each time as it is written, in seconds, and its offset from UTC where it has one."""
        seconds, offsets = np.array(self._seconds), np.array(self._offset, dtype=float)
        if not self.dated:
            return seconds, np.zeros(len(seconds))
        if None in self._days:
            raise ValueError(f"{self._examples[self._days[None]]} has no date, and others have")
        table = _DAY * np.array([day.under for day in self._days if day], dtype=float)
        return table[self._day, self._choose(table, order, notes)] + seconds, offsets

    def _choose(self, table: Floats, told: str | None, notes: list[str]) -> int:
        fitting = [
            i for i, o in enumerate(ORDERS) if told in (None, o) and not np.isnan(table[:, i]).any()
        ]
        if not fitting:
            bad = np.isnan(
                table[:, ORDERS.index(told) if told else np.isnan(table).sum(axis=0).argmin()]
            )
            others = f"--date-order {told}" if told else "the order of day and month of the others"
            raise ValueError(f"{self._examples[bad.argmax()]} does not fit {others}")
        if all((table[:, i] == table[:, fitting[0]]).all() for i in fitting):
            if len(fitting) < len(ORDERS):
                notes.append(f"dates are {_ORDER_WORDS[ORDERS[fitting[0]]]}")
            return fitting[0]
        marks = {day.mark for day in self._days if day}
        unbroken = [i for i in fitting if np.ptp(table[:, i]) == _DAY * (len(table) - 1) > 0]
        usual = [i for i in fitting if i < 2 or "-" in marks]
        usual = [0] if marks == {"."} and 0 in usual else usual
        for left, why in (
            (unbroken, "only then do the days follow each other"),
            (usual, "that is usual for this form"),
        ):
            if left and all((table[:, i] == table[:, left[0]]).all() for i in left):
                notes.append(
                    f"dates are taken as {_ORDER_WORDS[ORDERS[left[0]]]}, as {why}; else "
                    "give --date-order"
                )
                return left[0]
        example = self._examples[int((np.ptp(table[:, usual], axis=1) > 0).argmax())]
        flags = " or ".join(f"--date-order {ORDERS[i]} ({_ORDER_WORDS[ORDERS[i]]})" for i in usual)
        raise ValueError(f"{example} could be either date; give {flags}")


class Timeline:
    """A file's stamps as seconds. `numbered` names the column if they were plain numbers."""

    def __init__(
        self,
        stamps: Stamps,
        options: LogOptions,
        notes: list[str],
        numbered: str | None = None,
        of_day: bool = False,
    ) -> None:
        self._notes, self._zone = notes, _parse_zone(options.zone) if options.zone else None
        self._written, self._offsets = stamps.resolve(options.date_order, notes)
        self.dated, self._unit = stamps.dated, "s"
        if numbered is not None:
            unit = self._unit = _number_unit(self._written, numbered, options)
            self._written = _from_numbers(self._written, unit)
            self.dated = unit == "serial" or bool(self._written.min() >= 5e8)
            self._offsets[:] = np.nan if unit == "serial" else 0.0
            notes.append(
                f"times count in {unit}{' since 1970' * (self.dated and unit != 'serial')}"
            )
        elif of_day and not self.dated:
            self._written = _past_midnight(self._written)
        if not (np.abs(self._written) < 2.5e11).all():
            raise ValueError("has times past the year 9999; give --time-unit")
        if self._zone is None and np.isnan(self._offsets).any():
            if not np.isnan(self._offsets).all():
                raise ValueError("some times have a zone and others none; give --zone for those")
            notes.append("times have no zone, and are kept as they are written; else give --zone")

    def utc(self, indices: Integers, of_rows: bool = False) -> Floats:
        seconds, offsets = self._written[indices], self._offsets[indices]
        if (local := np.isnan(offsets)).any():
            if self._zone:
                seconds[local] = _to_utc(seconds[local], self._zone, self._notes)
            elif of_rows:
                _refuse_repeated_hour(seconds)
        return seconds - np.nan_to_num(offsets)

    def likewise(self, numbers: Floats) -> Floats | None:
        """Another column's numbers as moments, if they count as the time does: a lab's, say."""
        if self._unit == "s" or not self.dated or not len(numbers):
            return None
        seconds = _from_numbers(numbers, self._unit)
        if np.abs(seconds - self._written.mean()).max() > 1e8:
            return None
        return (
            _to_utc(seconds, self._zone, []) if self._zone and self._unit == "serial" else seconds
        )


def _past_midnight(seconds: Floats) -> Floats:
    """Times of day with no date, counted on through each midnight."""
    return seconds + _DAY * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -_DAY / 2)


def _number_unit(numbers: Floats, name: str, options: LogOptions) -> str:
    """What a time column of plain numbers counts: one of `UNITS`, or "serial"."""
    if options.time_unit:
        return options.time_unit
    low, high = float(numbers.min()), float(numbers.max())
    for unit in ("s", "ms", "us", "ns"):
        if low * UNITS[unit] >= 5e8 and high * UNITS[unit] < 4.2e9:
            return unit
    if low > 30_000e6 and high < 60_000e6:
        raise ValueError(
            f"'{name}' counts in no unit that we know; give --time-column or --time-unit"
        )
    for unit, words in _UNIT_IN_NAME.items():
        if re.search(rf"(?<![a-z])(?:{words})(?![a-z])", name.casefold()):
            return unit
    steps = np.diff(np.unique(numbers))
    if low > 30_000 and high < 60_000 and len(steps):
        step = float(np.median(steps))
        if re.search("dat", name.casefold()) or (
            step < 1 and abs(step * 200 - round(step * 200)) > 1e-3
        ):
            return "serial"
        if step < 1 or (step == 1 and name != "time"):
            raise ValueError(
                f"'{name}' could be seconds or a spreadsheet's days; give --time-unit s or serial"
            )
    return "s"


def _from_numbers(numbers: Floats, unit: str) -> Floats:
    if unit == "serial":
        seconds = (numbers - _SERIAL_1970) * _DAY
        whole = np.round(seconds)  # a serial with five decimals is only good to half a second
        coarse = np.nanmax(np.abs(numbers - np.round(numbers, 6)), initial=0) < 1e-10
        return whole if coarse else np.round(seconds, 3)
    return np.round(numbers * UNITS[unit], 6) if unit != "s" else numbers


def _parse_zone(name: str) -> tzinfo:
    if fixed := re.fullmatch(r"(?:UTC|GMT)?(?:([-+])(\d\d?):?(\d\d)?)?", name):
        size = timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return timezone(-size if fixed[1] == "-" else size)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"--zone '{name}' is not known; write it like Europe/Berlin or +01:00"
        ) from None


def _to_utc(local: Floats, zone: tzinfo, notes: list[str]) -> Floats:
    """In the hour that comes twice, the order of the rows says which pass a time belongs to."""
    quarters, index = np.unique(local // 900, return_inverse=True)
    moments = [datetime.fromtimestamp(900 * each, UTC).replace(tzinfo=None) for each in quarters]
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
    for day in np.unique(local[rows] // (30 * _DAY)):
        night = rows[local[rows] // (30 * _DAY) == day]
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


def _refuse_repeated_hour(local: Floats) -> None:
    """With no zone, the night when the clocks go back would fold two hours into one."""
    hour, day = local % _DAY / 3600, (local // _DAY).astype("datetime64[D]")
    month = day.astype("datetime64[M]").astype(int) % 12 + 1
    night = (
        np.isin(month, (3, 4, 10, 11)) & ((local // _DAY + 4) % 7 == 0) & (hour >= 1) & (hour < 4)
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
