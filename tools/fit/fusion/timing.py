"""Each sensor's period, and its delay by cross-correlation, from the log alone."""

import math

import numpy as np
from scipy.signal import correlate

from edge_agent.site.families.fusion import MOST_DELAY_STEPS
from firmware_py.core.arrays import Floats
from tools.fit.fusion.settings import FitSettings
from tools.fit.moments import changes, clipped, filled


def results_only(series: Floats) -> tuple[Floats, int]:
    """The series without the repeats of a held result, and the steps between its results.

    A coarse sensor repeats too, but at random. A held one changes on a beat.
    """
    known = (~np.isnan(series)).nonzero()[0]
    spacing = max(1, round(np.median(np.diff(known))))
    moved = known[1:][np.diff(series[known]) != 0]
    if len(runs := np.diff(moved)) < 10:
        return series, spacing
    beat = int(np.bincount(np.minimum(runs, 10_000)).argmax())
    on_beat = (runs % beat == 0) | ((beat > 3 * spacing) & (np.abs(runs - beat) <= spacing))
    if beat <= spacing or on_beat.mean() < 0.9:
        return series, spacing
    steps = np.arange(len(series))
    since = steps - np.concatenate([known[:1], moved])[np.searchsorted(moved, steps, side="right")]
    return np.where(since % beat == 0, series, np.nan), beat


def delays(series: list[Floats], periods: list[int], settings: FitSettings) -> list[int | None]:
    """In steps behind the quickest sensor; None where the log moves too little to tell."""
    smooth = [filled(s, 3 * period) for s, period in zip(series, periods, strict=True)]
    count = len(series)
    lags, strength = np.zeros((count, count)), np.zeros((count, count))
    for i in range(count):
        for j in range(i):
            lag, peak = _lag(smooth[i], smooth[j], max(periods[i], periods[j]), settings)
            lags[i, j], lags[j, i], strength[i, j], strength[j, i] = lag, -lag, peak, peak
    # All pairs at once, by weighted least squares. Only differences of delays can be known.
    weights = strength**2
    laplacian = np.diag(weights.sum(axis=1)) - weights
    found = np.linalg.lstsq(laplacian, (weights * lags).sum(axis=1), rcond=None)[0]
    linked = weights.sum(axis=1) > 0
    found -= found[linked].min(initial=math.inf) if linked.any() else 0.0
    return [
        min(round(delay), MOST_DELAY_STEPS) if known or count == 1 else None
        for delay, known in zip(found.tolist(), linked, strict=True)
    ]


def _lag(late: Floats, early: Floats, period: int, settings: FitSettings) -> tuple[float, float]:
    """Where the correlation of their changes peaks, and its height; 0 if that could be chance.

    Short changes give the sharpest peak, long ones rise above more noise.
    """
    best = (0.0, 0.0)
    for span in (2 * period, 5 * period, 15 * period, 50 * period):
        if 20 * span > len(late):
            break
        one, other = (clipped(changes(s, span)) for s in (late, early))
        overlap = np.count_nonzero(~np.isnan(one + other))
        if overlap < 10 * span:
            continue
        one, other = (np.nan_to_num(s - np.nanmean(s)) for s in (one, other))
        if not (scale := math.sqrt((one @ one) * (other @ other))):
            continue
        reach, middle = min(MOST_DELAY_STEPS, len(one) // 8), len(one) - 1
        curve = np.abs(correlate(one, other)[middle - reach : middle + reach + 1]) / scale
        at = int(curve.argmax())
        inner = 0 < at < len(curve) - 1
        by_chance = settings.significant_peak_sd * math.sqrt(span / 1.5 / overlap)
        if inner and curve[at] > max(best[1], by_chance):
            left, peak, right = curve[at - 1 : at + 2].tolist()
            best = at - reach + 0.5 * (left - right) / (left - 2 * peak + right or 1.0), peak
        if best[1] > settings.clear_peak:
            break
    return best
