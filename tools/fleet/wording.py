"""Numbers and times as a person would write them."""

import math
import struct
from contextlib import suppress
from datetime import UTC, datetime

from edge_agent.uplink.messages import SensorSummary

_MOST_DIGITS = 9


def figure(value: float | None, digits: int = 5) -> str:
    """So many significant digits, and an exponent only where it is easier to read."""
    if value is None or not math.isfinite(value):
        return ""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.0f}" if 10**digits <= abs(rounded) < 1e12 else f"{value:.{digits}g}"


def as_entered(value: float) -> str:
    """With all the digits that a person can have typed, but none from a 32-bit register."""
    short = f"{value:.7g}"
    with suppress(OverflowError):
        if struct.unpack("f", struct.pack("f", float(short)))[0] == value:
            return short if "e+0" not in short else f"{value:.0f}"
    return f"{value:.15g}"


def within(value: float | None, sd: float | None) -> str:
    """To the second digit of the band of 2 sd, past which digits say nothing."""
    if value is None or not sd or not 1e-9 < sd < 1e12 or not abs(value) < 1e12:
        return figure(value)
    places = 1 - math.floor(math.log10(float(f"{2 * sd:.2g}")))
    if value:
        places = min(places, _MOST_DIGITS - 1 - math.floor(math.log10(abs(value))))
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}"


def with_band(value: float, sd: float) -> str:
    return f"{within(value, sd)} ± {within(2 * sd, sd)}" if sd > 0 else figure(value)


def percent(share: float | None) -> str:
    """A share that falls short of the whole never reads as 100%."""
    if share is None or not 0 <= share <= 1:
        return ""
    if 0.99 < share < 1:
        return f"{min(100 * share, 99.99):.2f}%"
    return f"{figure(100 * share, 3 if share > 0.9 else 2) if share < 1 else 100}%"


def spread(sensor: SensorSummary) -> float | None:
    """The sd of a reading about what was expected."""
    if sensor.reading is None or sensor.predicted is None or not sensor.innovation:
        return None
    return abs((sensor.reading - sensor.predicted) / sensor.innovation)


def duration(seconds: float | None) -> str:
    if seconds is None or not seconds < 1e11:
        return "an unknown time"
    for size, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size or seconds == size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def utc(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
