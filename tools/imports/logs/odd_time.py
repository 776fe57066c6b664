"""Times that run oddly as they are written, and evenly once a known mishap is undone.

Each check compares the two readings over the whole file, in the order of its rows. Times here are
seconds as they are written, with no zone. A ValueError names the flag that settles a doubt.
"""

import numpy as np

from edge_agent.common.tidy_log import format_time
from firmware_py.core.arrays import Floats
from tools.imports.logs.zones import DAY

_HOUR, _HALF_DAY = 3600.0, DAY / 2


def are_intervals(written: Floats, offsets: Floats) -> bool:
    """Whether what looked like a zone, as in 08:00-08:30, is the end of an interval.

    An end moves with the clock. A zone stands still, and is whole quarters of an hour.
    """
    if not len(offsets) or not (offsets <= 0).all() or not offsets.any():
        return False
    if (offsets % 900).any() or offsets.min() < -12 * _HOUR:
        lengths = (-offsets - written) % DAY
        return bool(((lengths > 0) & (lengths <= _HALF_DAY)).mean() > 0.9)
    if np.ptp(offsets) == 0:
        return False
    lengths = (-offsets - written) % DAY
    moved = np.diff(offsets) != 0
    return bool((np.abs(np.diff(lengths))[moved] <= 60).mean() > 0.9)


def with_dates_unswapped(
    written: Floats, told: bool | None, converted: bool, notes: list[str]
) -> Floats:
    """A spreadsheet that expects the other order swaps day and month wherever it can.

    That is where the day is up to 12. It leaves the other dates as text. `converted` says that
    the file is a spreadsheet, in which even all the dates may have been swapped.
    """
    if told is False or len(written) < 2:
        return written
    days, index = np.unique(written // DAY, return_inverse=True)
    dates = days.astype("datetime64[D]")
    months, years = dates.astype("datetime64[M]"), dates.astype("datetime64[Y]")
    day, month = (dates - months).astype(int), (months - years).astype(int)  # both from 0
    other = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
    shifts = np.where(day < 12, (other - dates).astype(int) * DAY, 0.0)
    if not shifts.any():
        return written
    swapped: Floats = written + shifts[index]
    if told:
        notes.append("day and month are swapped in the dates whose day is up to 12")
        return swapped
    steps, mended = np.diff(written), np.diff(swapped)
    if (day >= 12).any():
        odd = _turns(mended) < _turns(steps) and np.abs(mended).sum() < np.abs(steps).sum() / 2
    else:
        usual = float(np.median(np.abs(mended)))
        odd = converted and usual < _HALF_DAY and np.abs(mended).max() <= 2 * usual
    if odd:
        at = int((np.abs(steps) - np.abs(mended)).argmax())
        before, after = (format_time(moment)[:10] for moment in written[at : at + 2])
        raise ValueError(
            f"time jumps from {before} to {after}, and runs evenly if day and month are swapped "
            "in the dates whose day is up to 12. A spreadsheet makes this mix when it turns only "
            "some cells into dates. To swap them back give --swap-dates; else --no-swap-dates"
        )
    return written


def _turns(steps: Floats) -> int:
    """How many steps go against the direction of the rest."""
    return int(min((steps < 0).sum(), (steps > 0).sum()))


def on_a_twelve_hour_dial(written: Floats) -> bool:
    clock = written % DAY
    return bool(((clock >= _HOUR) & (clock < 13 * _HOUR)).all())


def with_afternoons(written: Floats, dated: bool, told: bool | None, notes: list[str]) -> Floats:
    """One series on a 12-hour clock with no AM and PM. Noon is where the dial falls back."""
    steps = np.diff(written)
    if len(steps) and np.median(steps) < 0:  # the newest first
        return with_afternoons(written[::-1], dated, told, notes)[::-1]
    dial, days = written % _HALF_DAY, written // DAY
    same_day = np.diff(days) == 0
    noons = (np.diff(dial) < 0) & same_day
    if not told and not (steps[same_day] < 0).any() and not (steps[noons] < 0).any():
        return written
    first = np.flatnonzero(np.r_[True, ~same_day])  # the first row of each day
    sizes = np.diff(first, append=len(written))
    halves = np.r_[0, np.cumsum(noons)]
    halves -= np.repeat(halves[first], sizes)
    most = np.maximum.reduceat(halves, first)
    if dated and most.max() > 1:
        if told:
            day = format_time(written[first[most.argmax()]])[:10]
            raise ValueError(f"--twelve-hour: the rows of {day} are not in the order of time")
        return written
    if len(first) > 1 and not most[0]:  # it starts in the afternoon
        halves[: sizes[0]] = 1
    restored: Floats = days * DAY + dial + _HALF_DAY * halves
    unsure = dated and (not most[1:-1].all() or (len(first) == 1 and not most[0]))
    if not told:
        mended = np.diff(restored)
        usual = float(np.median(mended))
        fell = same_day & ((steps < 0) | noons)
        if len(steps) < 4 or (mended < 0).any() or np.median(mended[fell]) > 2 * usual:
            return written  # they are merely out of order
        if unsure or usual > 2 * _HOUR:
            at = format_time(written[1:][fell][0])[:-1] if dated else "one o'clock"
            raise ValueError(
                f"no hour is past 12, and time falls back at {at}, as on a 12-hour clock that has "
                "lost its AM and PM. If so give --twelve-hour; else --no-twelve-hour"
            )
    notes.append(
        "the times are of a 12-hour clock that has lost its AM and PM, so the order of the rows "
        "tells morning from afternoon; else give --no-twelve-hour"
    )
    if unsure:
        notes.append("a day whose rows do not pass noon is taken as a morning; check those")
    return restored
