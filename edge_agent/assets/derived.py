"""Tags that need no formula: a counter's rate, and the sine and cosine of an angle.

A model cannot use a number that only grows, nor one that jumps from 359 to 0. So an asset may read
`NAME.rate`, `NAME.sin` or `NAME.cos` wherever there is a tag `NAME`. Fits make the same columns
from a log with this code.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

RATE, SINE, COSINE = "rate", "sin", "cos"
_GAP_INTERVALS = 10  # a longer wait is a gap, and the mean rate over it is not the present one
_SAME_TICK = 0.05  # share of a tick by which rounding may put an increment off a multiple of it
_FINEST_TICK = 1e-6  # of an increment


def source_of(tag: str) -> str | None:
    """The tag from which one of this name would be derived, if any."""
    source, _, kind = tag.rpartition(".")
    return source if source and kind in (RATE, SINE, COSINE) else None


class RateMeter:
    """A counter's increase in a second, from the time between its changes.

    While the counter stands still, the rate can be at most one tick in the time since it moved. A
    counter that falls was reset, has rolled over or gave one bad value, so the last rate stands
    until it has risen twice.
    """

    def __init__(self) -> None:
        self._count = self._rate = self._seen_at = self._changed_at = math.nan
        self._interval, self._tick, self._fell = math.inf, 0.0, False

    def __call__(self, time: float, count: float) -> float:
        """NaN for the first value, and for the first after a gap."""
        waited, increase = time - self._seen_at, count - self._count
        unbroken = 0 < waited <= _GAP_INTERVALS * self._interval
        if not unbroken:
            self._rate = math.nan
        elif increase > 0 and not self._fell:
            self._tick = _common_divisor(increase, self._tick)
            # After a rest, all but one tick of the increase must have come since the last value.
            self._rate = max(increase / (time - self._changed_at), (increase - self._tick) / waited)
        elif not increase:
            most = self._tick / (time - self._changed_at)
            self._rate = self._rate if self._rate < most else most
        if increase or not unbroken:
            self._changed_at, self._fell = time, unbroken and increase < 0
        self._count, self._seen_at = count, time
        self._interval = waited if waited > 0 else math.inf
        return self._rate

    def shift_clock(self, seconds: float) -> None:
        self._seen_at += seconds
        self._changed_at += seconds


def _common_divisor(increase: float, tick: float) -> float:
    """Euclid's algorithm, for numbers that have been rounded. A tick of 0 is not known yet."""
    larger, smaller = max(increase, tick), min(increase, tick)
    if not smaller or math.isinf(larger):
        return smaller or larger
    while smaller > _FINEST_TICK * increase:
        if (rest := abs(math.remainder(larger, smaller))) <= _SAME_TICK * smaller:
            break
        larger, smaller = smaller, rest
    return smaller


OF_AN_ANGLE: dict[str, Callable[[float], float]] = {SINE: math.sin, COSINE: math.cos}


@dataclass(frozen=True)
class Derivation:
    """It stands among the formulas. A rate's value is its counter, which a meter then reads."""

    tags: tuple[str]
    kind: str

    @classmethod
    def of(cls, tag: str) -> "Derivation":
        source, _, kind = tag.rpartition(".")
        return cls((source,), kind)

    def value(self, values: Mapping[str, float]) -> float:
        number = values[self.tags[0]]
        return number if self.kind == RATE else OF_AN_ANGLE[self.kind](math.radians(number % 360))
