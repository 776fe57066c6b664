"""What a log shows of each input: its range, its pace, and how the others explain it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.signal import lfilter

from firmware_py.core.arrays import Floats
from firmware_py.soft.cross_check import reconstruction
from firmware_py.soft.settings import DEFAULTS as ON_THE_GATEWAY
from firmware_py.soft.statistics import InputStatistics
from tools.data.grid import held
from tools.data.profile import TagProfile
from tools.fit.soft.settings import FitSettings

_PERSISTENCE_STEPS = (1, 4, 16)  # noise hides a slow input's persistence at the first
_FAINT = 0.3  # a lower autocorrelation is mostly chance
_FOR_EVER = 1e12  # steps
_FOLDS = 5
_WORST = 0.999  # the quantile of the residuals; a few rows of the log may be faults


def without_glitches(values: Floats, settings: FitSettings) -> Floats:
    """Of one series, with NaN for no value."""
    known = values[~np.isnan(values)]
    low, high = np.quantile(known, [0.05, 0.95]) if len(known) else (0.0, 0.0)
    if not (reach := settings.glitch_spans * (high - low)):  # it is mostly still: any move is news
        return values
    return np.where((values < low - reach) | (values > high + reach), np.nan, values)


def statistics_of(
    profiles: Mapping[str, TagProfile], table: Floats, settings: FitSettings
) -> InputStatistics:
    """From a row for each step, in which each input varies. Their influence is left at 0."""
    centre, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    waits = np.array([_wait_steps(profile) for profile in profiles.values()])
    rows = np.arange(len(table))[:, None]
    age = rows - np.maximum.accumulate(np.where(np.isnan(table), -len(table), rows))
    standing = np.where(age <= waits, (held(table) - centre) / scale, np.nan)
    return InputStatistics(
        names=tuple(profiles),
        centre=centre,
        scale=scale,
        low=np.nanmin(table, axis=0),
        high=np.nanmax(table, axis=0),
        correlation=_correlation(standing, settings),
        persistence=_persistence(np.nan_to_num(standing)),
        wait_steps=waits,
        rest_steps=np.array([_rest_steps(profile) for profile in profiles.values()]),
        influence=np.zeros(len(profiles)),
    )


def with_cross_check(
    statistics: InputStatistics,
    inputs: Floats,
    interval: float,
    promised: float,
    settings: FitSettings,
) -> InputStatistics:
    """With the limits of each input against the others. `inputs` are cleaned, and in sd.

    The residuals are those of blocked cross-validation, so that the limits allow for the
    correlations being wrong at another time.
    """
    if inputs.shape[1] < 2:
        return statistics
    steps = max(settings.level_intervals * interval, ON_THE_GATEWAY.return_after)
    levels = lfilter([1 / steps], [1, 1 / steps - 1], inputs, axis=0)
    moved = inputs - np.vstack([np.zeros_like(levels[:1]), levels[:-1]])
    residuals, live = np.empty_like(moved), np.ones(inputs.shape[1], dtype=bool)
    for fold in np.array_split(np.arange(len(inputs)), _FOLDS):
        others = np.delete(inputs, fold, axis=0)
        weights = reconstruction(_correlation(others - others.mean(axis=0), settings), live).weights
        residuals[fold] = moved[fold] - moved[fold] @ weights.T
    lasting = minimum_filter1d(np.abs(residuals), ON_THE_GATEWAY.inconsistent_after, axis=0)
    usual = np.sqrt(np.mean(residuals**2, axis=0))
    worst = np.maximum(np.quantile(lasting, _WORST, axis=0), 3 * usual)
    mattering = np.sqrt(promised) / (np.abs(statistics.influence) + 1e-100)
    least = np.clip(mattering, *settings.least_residual_limits)
    limit = np.maximum(settings.residual_margin * worst, least)
    return replace(statistics, residual_limit=limit, level=levels[-1], level_steps=steps)


def _wait_steps(profile: TagProfile) -> float:
    """A historian that stores only changes leaves long waits, and its last value holds."""
    if profile.silent_after is not None:
        return profile.silent_after / profile.period
    return float(3 * max(round(profile.longest_wait / profile.period) - 1, 0))


def _rest_steps(profile: TagProfile) -> float:
    """For a lively input, the site file's `stuck_after` decides."""
    if not profile.stuck_after:
        return _FOR_EVER
    if profile.never_rests and profile.longest_rest <= 1:
        return 3 * max(profile.usual_wait / profile.period, 1.0)
    return profile.stuck_after * max(profile.usual_wait / profile.period, 1.0)


def _correlation(standing: Floats, settings: FitSettings) -> Floats:
    """Each pair on the rows that both have, then mended to a matrix that has an inverse."""
    known, values = (~np.isnan(standing)).astype(float), np.nan_to_num(standing)
    squares = (values**2).T @ known
    correlation = values.T @ values / np.sqrt(squares * squares.T + 1e-300)
    sizes, directions = np.linalg.eigh(correlation)
    mended: Floats = directions * np.maximum(sizes, settings.least_eigenvalue) @ directions.T
    return mended


def _persistence(values: Floats) -> Floats:
    """For one step, from the autocorrelation at each of a few lags."""
    lags = np.array([lag for lag in _PERSISTENCE_STEPS if 4 * lag < len(values)])
    changes = np.array([((values[lag:] - values[:-lag]) ** 2).mean(axis=0) for lag in lags])
    correlations = np.maximum(1 - changes / 2 / (values**2).mean(axis=0), 0)
    found = correlations ** (1 / lags[:, None])
    shown = np.where(correlations > _FAINT, found, 0)
    persistence: Floats = np.clip(np.maximum(found[0], shown.max(axis=0)), 1e-3, 1 - 1e-6)
    return persistence
