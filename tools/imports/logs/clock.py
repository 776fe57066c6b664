"""A file's times as seconds. Day order, unit and zone are decided from all of them together."""

import math
import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, tzinfo

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from tools.imports.logs import odd_time
from tools.imports.logs.options import LogOptions
from tools.imports.logs.timing import Timing
from tools.imports.logs.zones import DAY, parse_zone, refuse_repeated_hour, to_utc
from tools.imports.times import ORDERS, Day, Stamp

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
_SERIAL_1970 = 25569
_UNIT_IN_NAME = {
    "ms": "ms|msec|millis\\w*", "us": "us|µs", "ns": "ns", "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden", "days": "d|days?", "s": "s|secs?|seconds?",
}  # fmt: skip
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_GIVE_ZONE = "which names several zones, or none that we know; give --zone, such as Asia/Kolkata"


class Stamps:
    """Collects the times of one file. Methods raise ValueError, with the flag that would help."""

    def __init__(self) -> None:
        self._days: dict[Day | None, int] = {}
        self._examples: list[str] = []
        self._moving: set[int] = set()  # the days of the columns that move
        self.order = 0  # of `ORDERS`, once resolved
        self.shows_order = False  # whether another order would have been read otherwise
        self.letters = ""  # the first time with letters of a zone that we cannot place
        self._day, self._seconds, self._offset = array("i"), array("d"), array("f")

    def add(
        self,
        stamps: list[Stamp],
        which: Integers,
        place: Callable[[int], str],
        later: Floats | float = 0.0,
        still: bool = False,
    ) -> Integers:
        """Rows, each as an index of `stamps` and seconds to add; gives the number of each here.

        `still` says that their column does not move, as the start of an export's range does not.
        """
        for index, stamp in enumerate(stamps):
            if stamp.day not in self._days:
                self._days[stamp.day] = len(self._days)
                self._examples.append(place(int((which == index).argmax())))
            if not still:
                self._moving.add(self._days[stamp.day])
            if stamp.letters and not self.letters:
                self.letters = f"{place(int((which == index).argmax()))} is in {stamp.letters}"
        offsets = [math.nan if stamp.offset is None else stamp.offset for stamp in stamps]
        first = len(self._day)
        self._day.frombytes(np.array([self._days[s.day] for s in stamps], "i")[which].tobytes())
        seconds = np.array([stamp.seconds or 0.0 for stamp in stamps])[which] + later
        self._seconds.frombytes(seconds.tobytes())
        self._offset.frombytes(np.array(offsets, "f")[which].tobytes())
        return np.arange(first, len(self._day))

    @property
    def dated(self) -> bool:
        return any(self._days)

    def resolve(
        self, told: str | None, hint: str | None, notes: list[str]
    ) -> tuple[Floats, Floats]:
        """Each time as it is written, in seconds, and its offset from UTC where it has one.

        The order of day and month is as `told`, or as the dates and the header's `hint` show.
        """
        seconds, offsets = np.array(self._seconds), np.array(self._offset, dtype=float)
        if not self.dated:
            return seconds, np.zeros(len(seconds))
        if None in self._days:
            raise ValueError(f"{self._examples[self._days[None]]} has no date, and others have")
        table = DAY * np.array([day.under for day in self._days if day], dtype=float)
        self.order = self._choose(table, told, hint, notes)
        self.shows_order = bool(told) or not (table[:, 0] == table[:, 1]).all()
        return table[np.array(self._day), self.order] + seconds, offsets

    def _choose(self, table: Floats, told: str | None, hint: str | None, notes: list[str]) -> int:
        fitting = [
            i for i, o in enumerate(ORDERS) if told in (None, o) and not np.isnan(table[:, i]).any()
        ]
        if not fitting:
            bad = np.isnan(
                table[:, ORDERS.index(told) if told else np.isnan(table).sum(axis=0).argmin()]
            )
            others = f"--date-order {told}" if told else "the order of day and month of the others"
            raise ValueError(
                f"{self._examples[bad.argmax()]} does not fit {others}; mend it, or split the file"
            )
        if all((table[:, i] == table[:, fitting[0]]).all() for i in fitting):
            if len(fitting) < len(ORDERS):
                notes.append(f"dates are {_ORDER_WORDS[ORDERS[fitting[0]]]}")
            return fitting[0]
        unbroken = [
            i
            for days in ((table, table[[*self._moving]]) if len(self._moving) > 1 else ())
            for i in fitting
            if np.ptp(days[:, i]) == DAY * (len(days) - 1) > 0
        ]
        usual = _usual_orders(table, fitting, {day.mark for day in self._days if day})
        for left, why in (
            (unbroken, "only then do the days follow each other"),
            ([i for i in fitting if ORDERS[i] == hint], "the header suggests"),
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


def _usual_orders(table: Floats, fitting: list[int], marks: set[str]) -> list[int]:
    """Year first is rare with slashes or dots, so it counts only where the dates speak for it."""
    others = [i for i in fitting if i < 2]
    if 2 not in fitting or not others:
        return [0] if marks == {"."} and 0 in fitting else fitting
    spans = np.ptp(table, axis=0)
    if len(table) > 1 and spans[2] < 60 * DAY and spans[others].min() > 360 * DAY:
        return [2]
    today = DAY * (date.today() - date(1970, 1, 1)).days
    newer = table[:, others].max() < table[:, 2].min() and table[:, 2].max() <= today + DAY
    if marks == {"."} and 0 in fitting:
        return [0]
    return fitting if "-" in marks or newer else others


@dataclass(frozen=True)
class TimeForm:
    """Reads a time that is given beside a log, as the log has them or as ISO 8601."""

    timing: Timing
    order: int | None  # None if the log's dates do not show one
    zone: tzinfo | None
    unit: str
    dated: bool

    def __call__(self, text: str) -> float:
        stamp = self.timing.parse(text := text.strip())
        if not stamp and re.fullmatch(r"[-+]?\d*[.,]?\d+(e[-+]?\d{1,2})?", text):
            unit = self._unit_of(number := float(text.replace(",", ".")), text)
            seconds, local = _from_numbers(np.array([number]), unit), unit == "serial"
        elif stamp and stamp.letters and not self.zone:
            raise ValueError(f"{text!r:.40} is in {stamp.letters}, {_GIVE_ZONE}")
        elif (
            stamp
            and (day := self._day(stamp.day, text) if stamp.day else 0) is not None
            and bool(stamp.day) == self.dated
        ):
            seconds = np.array([DAY * day + (stamp.seconds or 0) - (stamp.offset or 0)])
            local = self.dated and stamp.offset is None
        else:
            example = "2026-03-02T08:15:00" if self.dated else "3600"
            raise ValueError(f"{text!r:.40} is not a time like the log's, or like {example}")
        return float((to_utc(seconds, self.zone, []) if local and self.zone else seconds)[0])

    def _unit_of(self, number: float, text: str) -> str:
        """Beside dates, a number is a time only as a spreadsheet's day or a count since 1970."""
        if not self.dated:
            return self.unit
        if 30_000 < number < 60_000:
            return "serial"
        for unit in (self.unit, "s", "ms", "us", "ns"):
            if unit in UNITS and 1e8 <= number * UNITS[unit] < 1e11:
                return unit
        if self.timing.counter is not None:
            return self.unit
        raise ValueError(f"{text!r:.40} is not a time like the log's, or like 2026-03-02T08:15:00")

    def _day(self, day: Day, text: str) -> int | None:
        if self.order is not None:
            return day.under[self.order]
        day_first, month_first, _ = day.under
        if day.mark == "." or month_first in (None, day_first):
            return day_first
        if day_first is not None:
            raise ValueError(
                f"{text!r:.40} could be either date, and the log's dates do not show which; write "
                "it like 2026-03-02T08:15:00, or give --date-order dmy or mdy"
            )
        return month_first


class Timeline:
    """A file's stamps as seconds. `converted` says that they come from a spreadsheet."""

    def __init__(
        self,
        stamps: Stamps,
        timing: Timing,
        options: LogOptions,
        notes: list[str],
        converted: bool = False,
    ) -> None:
        zone = options.zone or timing.zone
        self._notes, self._zone = notes, parse_zone(zone) if zone else None
        self._written, self._offsets = stamps.resolve(options.date_order, timing.order, notes)
        self.dated, self._unit = stamps.dated, "s"
        if timing.counter is not None:
            unit = self._unit = _number_unit(self._written, timing.counter, options)
            self._written = _from_numbers(self._written, unit)
            self.dated = unit == "serial" or bool(self._written.min() >= 5e8)
            self._offsets[:] = np.nan if unit == "serial" else 0.0
            notes.append(
                f"times count in {unit}{' since 1970' * (self.dated and unit != 'serial')}"
            )
        if not (np.abs(self._written) < 2.5e11).all():
            raise ValueError("has times past the year 9999; give --time-unit")
        self._twelve_hour: bool | None = False
        if timing.columns and timing.counter is None:
            self._undo_mishaps(options, converted)
        if self._zone is None and np.isnan(self._offsets).any():
            if stamps.letters or timing.letters:
                said = stamps.letters or f"its times are in {timing.letters}"
                raise ValueError(f"{said}, {_GIVE_ZONE}")
            if not np.isnan(self._offsets).all():
                raise ValueError("some times have a zone and others none; give --zone for those")
            notes.append("times have no zone, and are kept as they are written; else give --zone")
        elif timing.zone and not options.zone and np.isnan(self._offsets).any():
            notes.append(f"times are in {zone}, as the file says; else give --zone")
        order = stamps.order if stamps.shows_order else None
        self.form = TimeForm(timing, order, self._zone, self._unit, self.dated)

    def _undo_mishaps(self, options: LogOptions, converted: bool) -> None:
        if odd_time.on_a_twelve_hour_dial(self._written):
            self._twelve_hour = options.twelve_hour
        elif options.twelve_hour:
            raise ValueError("--twelve-hour: some of its hours are 0, or past 12")
        if not self.dated:
            self._written = _past_midnight(self._written)
            return
        if odd_time.are_intervals(self._written, self._offsets):
            self._offsets[:] = np.nan
            self._notes.append("each time is an interval, and counts from its start")
        self._written = odd_time.with_dates_unswapped(
            self._written, options.swap_dates, converted, self._notes
        )

    def roughly(self, indices: Integers) -> Floats:
        """With no regard to summer time, which can only be undone one series at a time."""
        return self._written[indices] - np.nan_to_num(self._offsets[indices])

    def utc(self, indices: Integers, of_rows: bool = False) -> Floats:
        seconds, offsets = self._written[indices], self._offsets[indices]
        if of_rows and self._twelve_hour is not False:
            seconds = odd_time.with_afternoons(seconds, self.dated, self._twelve_hour, self._notes)
        if (local := np.isnan(offsets)).any():
            if self._zone:
                seconds[local] = to_utc(seconds[local], self._zone, self._notes)
            elif of_rows:
                refuse_repeated_hour(seconds)
        return seconds - np.nan_to_num(offsets)

    def likewise(self, numbers: Floats) -> Floats | None:
        """Another column's numbers as moments, if they count as the time does: a lab's, say."""
        if self._unit == "s" or not self.dated or not len(numbers):
            return None
        seconds = _from_numbers(numbers, self._unit)
        if np.abs(seconds - self._written.mean()).max() > 1e8:
            return None
        return to_utc(seconds, self._zone, []) if self._zone and self._unit == "serial" else seconds


def _past_midnight(seconds: Floats) -> Floats:
    """Times of day with no date, counted on through each midnight."""
    return seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -DAY / 2)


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
        seconds = (numbers - _SERIAL_1970) * DAY
        whole = np.round(seconds)  # a serial with five decimals is only good to half a second
        coarse = np.nanmax(np.abs(numbers - np.round(numbers, 6)), initial=0) < 1e-10
        return whole if coarse else np.round(seconds, 3)
    return np.round(numbers * UNITS[unit], 6) if unit != "s" else numbers
