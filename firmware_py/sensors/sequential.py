"""The sequential bias and variance tests (Pottmann, Ogunnaike and Schwaber 2005, appendix A).

Both look at ever longer stretches of the latest standardised innovations, so a large fault trips
them at once and a small one within a window. `windows` is (sensors, N_W), newest first, scaled to
unit variance and padded with zeros; `counts` says how many entries of each row are real.
"""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask, running_sums

_BIAS_WINDOWS = (1, 3, 10, 25, 50, 100)
_BIAS_THRESHOLDS = {  # Table 2
    0.05: (1.96, 2.25, 2.51, 2.68, 2.76, 2.84),
    0.025: (2.24, 2.54, 2.78, 2.93, 3.02, 3.10),
    0.01: (2.58, 2.82, 3.09, 3.24, 3.32, 3.40),
}
_VARIANCE_WINDOWS = (2, 5, 10, 25, 50, 100)
_VARIANCE_FACTORS = {  # Table 3
    0.05: (1.0, 1.26, 1.33, 1.37, 1.38, 1.39),
    0.025: (1.0, 1.23, 1.29, 1.32, 1.325, 1.33),
    0.01: (1.0, 1.17, 1.24, 1.27, 1.275, 1.28),
}


def _from_table(
    table: Mapping[float, tuple[float, ...]], windows: tuple[int, ...], window: int, rate: float
) -> float:
    if rate not in table or not windows[0] <= window <= windows[-1]:
        raise ValueError(
            f"the tests are tabulated for windows of {windows[0]} to {windows[-1]} "
            f"and rates of {', '.join(map(str, table))}, not for {window} and {rate}"
        )
    return float(np.interp(math.log(window), np.log(windows), table[rate]))


def _chi_square_tail(x: float, freedom: int) -> float:
    """Exact for whole degrees of freedom, by recurrence from one or two."""
    half, odd = x / 2, freedom % 2
    tail = math.erfc(math.sqrt(half)) if odd else 0.0
    term = math.exp(-half) * (2 * math.sqrt(half / math.pi) if odd else 1.0)
    for k in range(freedom // 2):
        tail += term
        term *= half / (k + 1 + odd / 2)
    return tail


@cache
def chi_square_limit(rate: float, freedom: int) -> float:
    """The value that a chi-square variable exceeds with probability `rate`."""
    low, high = 0.0, 4.0 * freedom + 40.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if _chi_square_tail(middle, freedom) > rate else (low, middle)
    return high


class BiasTest:
    """Trips when the mean is shown to be off zero before it is shown to be zero (eqs. 63, 65)."""

    def __init__(self, window: int, false_trip_rate: float) -> None:
        threshold = _from_table(_BIAS_THRESHOLDS, _BIAS_WINDOWS, window, false_trip_rate)
        root = np.sqrt(np.arange(1, window + 1))
        smallest_bias = 2 * threshold / math.sqrt(window)  # eq. 66 as an equality
        self.limits = threshold * root
        self._unbiased_below = (smallest_bias * root - threshold) * root

    def __call__(self, windows: Floats) -> Mask:
        sums = np.abs(running_sums(windows))
        biased = sums >= self.limits
        decided = (biased | (sums <= self._unbiased_below)).argmax(axis=1)
        tripped: Mask = biased[np.arange(len(windows)), decided]
        return tripped


class VarianceTest:
    """Trips when the scatter about the mean is too large over any stretch (eqs. 67 to 69)."""

    def __init__(self, window: int, false_trip_rate: float) -> None:
        factor = _from_table(_VARIANCE_FACTORS, _VARIANCE_WINDOWS, window, false_trip_rate)
        self._lengths = np.arange(1, window + 1)
        limits = [chi_square_limit(false_trip_rate, n - 1) for n in range(2, window + 1)]
        self.limits = factor * np.array([math.inf, *limits])

    def __call__(self, windows: Floats, counts: Integers) -> Mask:
        scatter = running_sums(windows * windows) - running_sums(windows) ** 2 / self._lengths
        tripped: Mask = ((scatter > self.limits) & (self._lengths <= counts[:, None])).any(axis=1)
        return tripped
