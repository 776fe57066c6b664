"""Second moments of series with holes and spikes. A series is on a grid, with NaN for no value."""

import math

import numpy as np
from scipy.ndimage import median_filter

from firmware_py.core.arrays import Floats
from tools.data.grid import held as held

_CLIP_SD = 4.0
_SPIKE_STEPS = 5.0  # times the usual change from one value to the next


def known_rms(values: Floats) -> Floats:
    """Of each column's values. It is 0 where there are none."""
    count = np.count_nonzero(~np.isnan(values), axis=0)
    rms: Floats = np.sqrt(np.nansum(values**2, axis=0) / np.maximum(count, 1))
    return rms


def clipped(values: Floats) -> Floats:
    """Zero-mean values, with the wild ones pulled in to four robust sd."""
    known = np.abs(values[~np.isnan(values)])
    if not len(known) or not (sd := float(np.quantile(known, 0.9)) / 1.645):
        return values  # mostly zeros, as from a coarse sensor: the rest are the signal
    for _ in range(3):
        sd = math.sqrt(np.mean(np.minimum(known, _CLIP_SD * sd) ** 2))
    return np.clip(values, -_CLIP_SD * sd, _CLIP_SD * sd)


def mean_square(values: Floats) -> float:
    """NaN if there are too few values to tell."""
    known = clipped(values[~np.isnan(values)])
    return float(np.mean(known**2)) if len(known) >= 8 else math.nan


def despiked(series: Floats) -> Floats:
    """Without the values that stand far from the median of their neighbours. Steps are kept."""
    known = (~np.isnan(series)).nonzero()[0]
    values = series[known]
    usual = max(math.sqrt(mean_square(np.diff(values))), finest_step(values))
    wild = np.abs(values - median_filter(values, 5, mode="mirror")) > _SPIKE_STEPS * usual
    cleaned = series.copy()
    cleaned[known[wild]] = np.nan
    return cleaned


def finest_step(series: Floats) -> float:
    steps = np.diff(np.unique(series[~np.isnan(series)]))
    return float(np.median(steps)) if len(steps) else 0.0


def changes(series: Floats, span: int) -> Floats:
    return series[span:] - series[:-span]


def noise_variance(series: Floats, spacing: int) -> tuple[float, float]:
    """The white noise on a random walk, and the standard error of that figure.

    Second differences over r steps have the variance 6 Q + 2 r P whatever the trend, so two
    spans give Q. This is what section 5.1 takes from quiet spells, without needing any.
    """
    near, far = (changes(changes(series, r), r) for r in (spacing, 2 * spacing))
    count = max(1, int(np.count_nonzero(~np.isnan(far))))
    return (2 * mean_square(near) - mean_square(far)) / 6, mean_square(far) / 2 / math.sqrt(count)


def filled(series: Floats, longest_gap: int) -> Floats:
    """Straight lines across the gaps of up to so many steps."""
    steps, known = np.arange(len(series)), (~np.isnan(series)).nonzero()[0]
    after = np.minimum(np.searchsorted(known, steps), len(known) - 1)
    bridged = (known[after] - known[np.maximum(after - 1, 0)] <= longest_gap) & (
        (steps >= known[0]) & (steps <= known[-1])
    )
    return np.where(bridged | ~np.isnan(series), np.interp(steps, known, series[known]), np.nan)


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def earlier(series: Floats, steps: int) -> Floats:
    """The series moved back in time, as when a delay is taken out."""
    return np.concatenate([series[steps:], np.full(min(steps, len(series)), np.nan)])


def tapped(values: Floats, taps: int, delay: int = 0) -> Floats:
    """Each row with the rows before it, newest first. The first row stands in for earlier ones."""
    rows = np.arange(len(values))[:, None] - delay - np.arange(taps)
    return np.reshape(values[np.maximum(rows, 0)], (len(values), -1))
