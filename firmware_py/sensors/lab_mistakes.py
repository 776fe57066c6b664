"""Lab results that look like mistakes of entry.

People repeat their mistakes, so two of these that agree prove nothing. Each waits for a person to
confirm it. The tests are narrow on purpose: whatever they do not catch may be a real step in the
plant, which must be followed without anybody's help.
"""

import math

from firmware_py.core.arrays import Floats
from firmware_py.core.report import Mistake

_SURPRISING_SD = 3.0  # a result that is nearer to the estimate needs no explanation
_WILD_SD = 5.0
_ABSURD_SD = 1e4
# What historians, loggers and lab systems write for "no result": rows of nines, the null of well
# logs, and the ends of integer types. Anything as large as a float32's end is a code too.
_NINES = [10.0**digits - less for digits in range(3, 10) for less in (1, 0.1, 0.01, 0.001)]
_CODES = (*_NINES, 999.25, 8888.0, 32767.0, 32768.0, 65535.0, 2.0**31 - 1, 2.0**31, 2.0**32 - 1)
_HUGE = 1e30
_NOT_POSITIVE = (0.0, -1.0, -9.0, -9.9, -9.99, -99.0, -99.9, -99.99)  # only for a positive quantity
_SHIFTS = (10.0, 0.1, 100.0, 0.01, 1000.0, 0.001)  # of the decimal point
_CLOSE = 1.5  # a value within this factor of the estimate is of its size
_BEYOND = 2.0  # a value is unheard of if it is outside the earlier results by this factor
_FEWEST_EARLIER = 5


def likely_mistake(value: float, mean: float, sd: float, earlier: Floats) -> Mistake | None:
    """`mean` and `sd` say what the result should have been. `earlier` are recent used results."""
    surprise = abs(value - mean) / sd
    if surprise < _SURPRISING_SD:
        return None
    if _is_code(value, mean, surprise, earlier):
        return "missing_code"
    if value and moved_point(value, mean, sd, earlier) is not None:
        return "decimal_point"
    return "implausible" if surprise > _ABSURD_SD else None


def _is_code(value: float, mean: float, surprise: float, earlier: Floats) -> bool:
    if any(_same(value, code) for code in _NOT_POSITIVE):
        positive = mean > 0 and bool((earlier > 0).all())
        return positive and surprise >= _WILD_SD
    if abs(value) >= _HUGE:
        return True
    return any(_same(abs(value), code) for code in _CODES) and not _close(value, mean)


def moved_point(value: float, mean: float, sd: float, earlier: Floats) -> float | None:
    """The value with its decimal point where it would fit, if there is such a place.

    Anything fits an estimate near zero once it is made small enough. So the moved value must be of
    the estimate's size, or else be usual for the lab while the value as typed is unheard of.
    """
    sign = math.copysign(1.0, value)
    sizes = sign * earlier
    one_sided = len(sizes) >= _FEWEST_EARLIER and bool((sizes >= 0).all())
    moved = min((value * shift for shift in _SHIFTS), key=lambda moved: abs(moved - mean))
    if _close(moved, mean) and (one_sided or sign * mean > 2 * sd):
        return moved
    if not one_sided or abs(moved - mean) >= _WILD_SD * sd:
        return None
    least, most = sizes.min(), sizes.max()
    unheard_of = not least / _BEYOND < abs(value) < most * _BEYOND
    return moved if unheard_of and least / _CLOSE <= abs(moved) <= most * _CLOSE else None


def _same(value: float, code: float) -> bool:
    return math.isclose(value, code, rel_tol=2e-7)  # it may have passed through a float32


def _close(value: float, mean: float) -> bool:
    return bool(mean) and 1 / _CLOSE < value / mean < _CLOSE
