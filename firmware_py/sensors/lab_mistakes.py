"""Lab results that look like mistakes of entry.

People repeat their mistakes, so two of these that agree prove nothing. Each waits for a person to
confirm it. The tests are narrow on purpose: whatever they do not catch may be a real step in the
plant, which must be followed without anybody's help.
"""

import itertools
import math

from firmware_py.core.arrays import Floats
from firmware_py.core.report import Mistake

_SURPRISING_SD = 3.0  # nearer than this, the estimate alone is no reason to doubt a result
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
_SHORTEST_SERIES = 3
_STALE_AFTER = 3  # held results, in which time the plant may have moved on from the last one used
_USUAL_SHARE = 0.9  # the quantile of the ratios between one result and the next that is usual
_UNSTEADY = 2.5  # where a larger ratio is usual, the series says nothing of the decimal point
_HALF_WAY = math.sqrt(10)


def likely_mistake(
    value: float, mean: float, sd: float, earlier: Floats, held: int = 0
) -> Mistake | None:
    """`mean` and `sd` say what the result should have been.

    `earlier` are the recent results that were used, the newest first, and `held` is the number that
    have been held since.
    """
    surprise = abs(value - mean) / sd
    if surprise >= _SURPRISING_SD and _is_code(value, mean, surprise, earlier):
        return "missing_code"
    stale = held >= _STALE_AFTER
    if not stale and _breaks_the_series(value, mean, earlier):
        return "decimal_point"
    if surprise < _SURPRISING_SD:
        return None
    # A quantity that spans a factor of ten may have gone back to a level at which it has been.
    returned = stale and len(earlier) > 0 and earlier.min() <= value <= earlier.max()
    familiar = returned or _is_usual(value, earlier)
    if value and not familiar and _fits_if_moved(value, mean, sd, earlier, stale):
        return "decimal_point"
    return "implausible" if surprise > _ABSURD_SD else None


def _breaks_the_series(value: float, mean: float, earlier: Floats) -> bool:
    """Whether the value is nearer a power of ten from both the last results and the estimate.

    It goes by ratios, as a band that is wide beside the quantity holds a tenth of the right value
    too. The lab's own results say how large a ratio is usual from one to the next.
    """
    if len(results := earlier.tolist()) < _SHORTEST_SERIES:
        return False
    ratios = sorted(map(_ratio, results, results[1:]))
    usual = max(ratios[int(_USUAL_SHARE * (len(ratios) - 1) + 0.5)], _CLOSE)
    witnesses = (mean, results[0])
    if usual > _UNSTEADY or any(_ratio(value, witness) <= _HALF_WAY for witness in witnesses):
        return False
    if _returns(value, results):
        return False
    for shift in _SHIFTS:
        near, far = sorted(_ratio(value * shift, witness) for witness in witnesses)
        if near < usual and far < _HALF_WAY:
            return True
    return False


def _returns(value: float, results: list[float]) -> bool:
    """Whether the value goes back to a level from which the last one or two results leapt away.

    Then it may be those that were the mistakes.
    """
    return any(
        _ratio(value, before) <= _HALF_WAY < _ratio(before, after)
        for after, before in itertools.pairwise(results[:_SHORTEST_SERIES])
    )


def _is_usual(value: float, earlier: Floats) -> bool:
    """If the lab finds what it has lately found, it is the estimate that is out by ten.

    That may be the work of a pair of mistakes that were used, so two of the results may differ.
    """
    return sum(_close(value, last) for last in earlier[: _SHORTEST_SERIES + 2]) >= _SHORTEST_SERIES


def _is_code(value: float, mean: float, surprise: float, earlier: Floats) -> bool:
    if any(_same(value, code) for code in _NOT_POSITIVE):
        positive = mean > 0 and bool((earlier > 0).all())
        return positive and surprise >= _WILD_SD
    if abs(value) >= _HUGE:
        return True
    return any(_same(abs(value), code) for code in _CODES) and not _close(value, mean)


def _fits_if_moved(value: float, mean: float, sd: float, earlier: Floats, stale: bool) -> bool:
    """Whether there is a place for its decimal point at which the value fits the estimate.

    Anything fits an estimate near zero once it is made small enough. So the moved value must be of
    the estimate's size, or else the value as typed must be unheard of. Then the plant may have
    moved too, and it is enough that the moved value is within the band, or usual for the lab.
    A real step of four times passes the last test too, as does any rise from zero the one before.
    So those hold nothing once the earlier results are `stale`.
    """
    sign = math.copysign(1.0, value)
    sizes = sign * earlier
    one_sided = bool((sizes >= 0).all()) and (len(sizes) >= _FEWEST_EARLIER or sign * mean > sd)
    places = [value * shift for shift in _SHIFTS]
    if any(_close(moved, mean) for moved in places) and (one_sided or sign * mean > 2 * sd):
        return True
    heard_of = len(sizes) > 0 and sizes.min() / _BEYOND < abs(value) < sizes.max() * _BEYOND
    if heard_of or not one_sided:
        return False
    leap = _ratio(value, mean)
    if leap > 10 / _CLOSE and any(abs(moved - mean) < _WILD_SD * sd for moved in places):
        return not stale or sign * mean > sd
    if stale or leap <= _HALF_WAY:  # nearer than half way, moving the point makes it fit worse
        return False
    return len(sizes) > 0 and any(_is_known(moved, earlier) for moved in places)


def _is_known(value: float, earlier: Floats) -> bool:
    """Whether the value is about within the range of the earlier results.

    A quantity that has lately moved by some factor may well move by that factor again.
    """
    least, most = float(earlier.min()), float(earlier.max())
    margin = min(max(_ratio(least, most), _CLOSE), _HALF_WAY)
    return least <= value <= most or min(_ratio(value, least), _ratio(value, most)) < margin


def _same(value: float, code: float) -> bool:
    return math.isclose(value, code, rel_tol=2e-7)  # it may have passed through a float32


def _close(value: float, mean: float) -> bool:
    return _ratio(value, mean) < _CLOSE


def _ratio(one: float, other: float) -> float:
    """The larger over the smaller; infinite unless they are on the same side of zero."""
    if not (min(one, other) > 0 or max(one, other) < 0):
        return math.inf
    return max(one / other, other / one)
