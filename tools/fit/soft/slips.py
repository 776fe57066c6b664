"""Lab results whose decimal point has plainly slipped, found before there is any model.

A few wild results stand out from a regression. Many of them bend it until none does.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_py.core.arrays import Floats, Mask

_NEIGHBOURS = 4  # on each side, so that their median bears a run of three mistakes
_BULK = (0.2, 0.8)  # quantiles of the results
_BEYOND = 3.0  # the factor by which a slip lies outside that bulk
_MANY = 0.02  # of the results. Fewer may be real upsets, and are left to the regression.
_CLOSE = np.log10(1.5)


def slipped(values: Floats) -> Mask:
    """Those that are far outside the usual results, and a power of ten from their neighbours."""
    sizes = values * np.sign(np.median(values))
    low, high = np.quantile(sizes, _BULK)
    around = sliding_window_view(np.pad(sizes, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    with np.errstate(all="ignore"):
        powers = np.log10(sizes / np.median(around, axis=1))
        moved = (np.abs(powers) > 0.5) & (np.abs(powers - powers.round()) < _CLOSE)
    found: Mask = moved & (sizes > 0) & ((sizes < low / _BEYOND) | (sizes > high * _BEYOND))
    return found if found.mean() > _MANY else np.zeros_like(found)
