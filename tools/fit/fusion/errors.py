"""Each sensor's gain, noise and drift, and the process variance (Pottmann and others, 5.1).

The difference of two sensors is free of the process, however that moves, and its variance is the
sum of theirs. With three or more sensors those sums give each one's share (the three-cornered hat,
or Grubbs's estimator). All series here have their delays taken out.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from firmware_py.core.arrays import Floats
from tools.fit.fusion.settings import FitSettings
from tools.fit.moments import (
    changes,
    clipped,
    earlier,
    filled,
    finest_step,
    mean_square,
    noise_variance,
)

# For a group of sensors, the sum of their variances and its standard error
_Sums = dict[tuple[int, ...], tuple[float, float]]


@dataclass(frozen=True)
class Errors:
    """Variances are in the unit of the quantity, and those of a random walk are for one step."""

    noise: Floats  # (sensors, sensors)
    drift: Floats  # (sensors, sensors)
    process: float


def calibration(
    series: list[Floats], periods: list[int], span: int, settings: FitSettings
) -> tuple[Floats, Floats]:
    """Gains and offsets against the sensors' own consensus. A doubtful gain is drawn to 1.

    They are found from changes, since over the whole log a drifting bias passes for a gain.
    """
    smooth = np.array([filled(s, 3 * period) for s, period in zip(series, periods, strict=True)])
    moves = smooth[:, span:] - smooth[:, :-span]
    gains = np.ones(len(series))
    for i in range(len(series) if len(series) > 1 else 0):
        base = 0 if i else 1
        slope, error = _slope(moves[i], moves[base], moves[np.arange(len(series)) != i], span)
        if i and abs(slope - 1) > max(0.2, settings.significant_sd * error):
            gains[i] = slope  # another unit, or another sign: the first sensor sets the scale
    for _ in range(2 if len(series) > 2 else 0):  # the second time against a truer consensus
        scaled, fine = moves / gains[:, None], np.ones(len(series))
        for i in range(len(series)):
            others = np.delete(scaled, i, axis=0)
            slope, error = _slope(scaled[i], _middle(others[::2]), others[1::2], span, exact=True)
            sure = abs(slope - 1) > settings.significant_sd * error
            fine[i] = (
                slope if sure else 1 + (slope - 1) / (1 + 2 * (error / settings.gain_spread) ** 2)
            )
        gains *= fine
    scaled = smooth / gains[:, None]
    same_scale = np.abs(gains - 1) < 0.2
    consensus = _middle(scaled[same_scale])
    offsets = [np.nan_to_num(_middle((s - consensus)[:, None]))[0] for s in scaled]
    return gains, np.array(offsets) * gains


def _middle(rows: Floats) -> Floats:
    """The median of each column's known values."""
    empty = np.isnan(rows).all(axis=0)
    return np.where(empty, np.nan, np.nanmedian(np.where(empty, 0.0, rows), axis=0))


def _slope(
    own: Floats, base: Floats, witnesses: Floats, span: int, exact: bool = False
) -> tuple[float, float]:
    """Of `own` on `base`, with its standard error. Noise in `base` would flatten a regression.

    An exact slope takes other sensors as instruments; a rough one is the ratio of the spreads.
    """
    witness = _middle(witnesses) if exact else base
    known = ~np.isnan(own + base + witness)
    own, base, witness = own[known], base[known], witness[known]
    if known.sum() < 5 * span or not (shared := base @ witness) or not own.any():
        return 1.0, math.inf
    if exact:
        slope = 1 + float(clipped(own - base) @ witness / shared)
    else:
        slope = math.copysign(math.sqrt(mean_square(own) / mean_square(base)), own @ base)
        if abs(np.corrcoef(clipped(own), clipped(base))[0, 1]) < 0.9:
            return 1.0, math.inf
    # Overlapping changes are not independent, so the scatter is taken of sums over long stretches.
    sums = changes(np.cumsum(clipped(own - slope * base) * witness), 2 * span)
    spread = float(np.mean(sums**2)) * len(own) / (2 * span)
    return slope, math.sqrt(spread) / abs(float(shared))


def errors(series: list[Floats], periods: list[int], span: int, settings: FitSettings) -> Errors:
    """`series` are calibrated. Drift is measured over `span` steps, the time it must be held."""
    count = len(series)
    own = [noise_variance(s, period) for s, period in zip(series, periods, strict=True)]
    own_noise = np.maximum([variance for variance, _ in own], 0.0)
    moving = _process_variance(series, periods, own_noise, settings.process_span)
    pairs = list(itertools.combinations(range(count), 2))
    noises: _Sums = {}
    drifts: _Sums = {}
    for i, j in pairs:
        spacing = math.lcm(periods[i], periods[j])
        difference, apart = _difference(series[i], series[j], min(periods[i], periods[j]))
        variance, error = noise_variance(difference, spacing)
        long = spacing * max(4, round(span / spacing))
        drift = (mean_square(changes(difference, long)) - 2 * max(variance, 0.0)) / long
        if math.isfinite(variance + drift) and error:
            noises[i, j] = (variance - apart * moving, math.hypot(error, 0.3 * apart * moving))
            floor = 0.05 * max(variance, error) / long
            drifts[i, j] = (max(drift, floor), max(drift, floor))
    alone: _Sums = {(i,): (variance, error) for i, (variance, error) in enumerate(own) if error > 0}
    floors = [
        max(finest_step(s) ** 2 / 12, np.nan_to_num(error) / 10)
        for s, (_, error) in zip(series, own, strict=True)
    ]
    noise = np.maximum(_shares(count, alone | noises, settings), floors)
    own_drift = _shares(count, drifts, settings)
    process = _process_variance(series, periods, noise, settings.process_span) - float(
        own_drift.mean()
    )
    least = 1e-4 * float(noise.min())
    covariance = _correlation(noise, noises, settings) * np.sqrt(np.outer(noise, noise))
    return Errors(covariance, np.diag(own_drift), max(process, moving / 10, least))


def _difference(one: Floats, other: Floats, period: int) -> tuple[Floats, int]:
    """Sensors that never give a result in the same step are compared some steps apart."""
    shifted = [one - earlier(other, steps) for steps in range(min(period, 50))]
    counts = np.array([np.count_nonzero(~np.isnan(s)) for s in shifted])
    apart = int((counts >= counts.max() / 2).argmax())
    return shifted[apart], apart


def _process_variance(series: list[Floats], periods: list[int], noise: Floats, span: int) -> float:
    """Eq. 51 on each sensor, less its noise, averaged."""
    found = [
        (mean_square(changes(s, span * period)) - 2 * variance) / span / period
        for s, period, variance in zip(series, periods, noise, strict=True)
    ]
    known = list(filter(math.isfinite, found))
    return max(float(np.median(known)), 0.0) if known else 0.0


def _shares(count: int, sums: _Sums, settings: FitSettings) -> Floats:
    """Each sensor's variance from sums of them, given with their standard errors."""
    if not sums:
        return np.zeros(count)
    members = np.array([[i in group for i in range(count)] for group in sums], dtype=float)
    totals, errors = np.array(list(sums.values())).T
    scale = float(errors.mean())
    if np.linalg.matrix_rank(members) < count:  # two sensors cannot say whose drift it is
        return np.full(count, float(np.mean(totals / members.sum(axis=1))))
    weights = scale / errors
    for _ in range(8):  # reweighted, since two sensors that err together spoil their sum
        shares = scale * nnls(members * weights[:, None], totals / scale * weights)[0]
        expected = np.maximum(errors, errors * (members @ shares) / np.maximum(totals, errors))
        weights = scale / np.hypot(expected, (members @ shares - totals) / 2)
    paired = members.sum(axis=1) == 2
    smallest = [totals[paired & (member > 0)].min(initial=math.inf) for member in members.T]
    floored: Floats = np.maximum(shares, settings.least_share * np.nan_to_num(smallest, posinf=0.0))
    return floored


def _correlation(noise: Floats, pairs: _Sums, settings: FitSettings) -> Floats:
    """What two sensors' difference lacks of their summed noise, they have in common."""
    matrix = np.eye(len(noise))
    for (i, j), (total, error) in pairs.items() if len(noise) > 3 else ():
        lacking = noise[i] + noise[j] - total
        share = lacking / 2 / math.sqrt(noise[i] * noise[j])
        if (
            abs(share) > settings.least_correlation
            and abs(lacking) > 2 * settings.significant_sd * error
        ):
            matrix[i, j] = matrix[j, i] = np.clip(share, -0.9, 0.9)
    if not (off := matrix - np.eye(len(noise))).any():
        return matrix
    shrink = min(1.0, (1 - settings.least_eigenvalue) / -np.linalg.eigvalsh(off).min())
    correlation: Floats = np.eye(len(noise)) + shrink * off
    return correlation
