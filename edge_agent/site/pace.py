"""The period of a site's cycle, on which every poll and every step falls."""

import math
from collections.abc import Collection

_ROUNDING = 1e-6
_FITTED = 0.01  # a fit measures its period from a jittery log, and may be short by this share
_MOST_SPEEDUP = 4  # over the shortest period, for the sake of several loops


def cycle_period(periods: Collection[float], loop_periods: Collection[float]) -> float:
    """The shortest of `periods`, or less, so that the loops that write step evenly on it.

    If no cycle within reason divides every loop's period, it divides the quickest loop's.
    """
    shortest = min(periods)
    if all(_divides(shortest, period) for period in loop_periods):
        return shortest
    quickest = min(loop_periods)
    least_parts = math.ceil(quickest * (1 - _FITTED) / shortest)
    for parts in range(least_parts, _MOST_SPEEDUP * least_parts + 1):
        if all(_divides(quickest / parts, period) for period in loop_periods):
            return quickest / parts
    return quickest / least_parts


def _divides(cycle: float, period: float) -> bool:
    return abs(period / cycle - round(period / cycle)) < _ROUNDING
