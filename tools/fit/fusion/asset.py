"""A fusion asset from a log: timing, then errors, then the reference, then the tests' settings."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.fusion import (
    MOST_HISTORY_STEPS,
    CommonErrorConfig,
    FusionAsset,
    FusionSensor,
)
from edge_agent.site.lab import ReferenceConfig
from firmware_py.core.arrays import Floats
from tools.data.grid import gridded
from tools.data.lab_results import Results, results_in
from tools.data.model import Model
from tools.fit.fusion import errors as fusion_errors
from tools.fit.fusion import timing as fusion_timing
from tools.fit.fusion.lab import LEAST_SAMPLES, LabFit, about_mix, fit_lab
from tools.fit.fusion.mistakes import mistaken
from tools.fit.fusion.options import FusionOptions
from tools.fit.fusion.settings import FitSettings
from tools.fit.fusion.units import unit_of
from tools.fit.moments import despiked, earlier, filled, mean_square, rounded
from tools.fit.sensor_tests import tuned_tests

LEAST_READINGS = 40
_USUAL = FitSettings()


def lab_samples(log: Log, options: FusionOptions) -> Results:
    if options.reference is None:
        return Results(np.empty(0), np.empty(0), np.empty(0))
    return results_in(log, options.reference, options.sampled_at, options.delay or 0.0)


@dataclass(frozen=True)
class _Found:
    """Errors are in the unit of the sensors' consensus, which the lab's gain turns into its own."""

    delays: list[int]
    gains: Floats
    offsets: Floats
    errors: fusion_errors.Errors
    strays: Floats  # each sensor's sd about the consensus, over the whole log
    lab: LabFit | None


def fit_fusion(
    log: Log, options: FusionOptions, settings: FitSettings = _USUAL
) -> tuple[FusionAsset, list[str]]:
    """The asset, and warnings about the log."""
    warnings: list[str] = []
    names, series, periods = _usable_sensors(log, options, warnings)
    seen = fusion_timing.delays(series, periods, settings)
    if unknown := [name for name, delay in zip(names, seen, strict=True) if delay is None]:
        warnings.append(f"the log does not show the delay of {', '.join(unknown)}; 0 is assumed")
    delays = [delay or 0 for delay in seen]
    samples = _sound_samples(log, options, series, periods, delays, settings, warnings)
    found = _find(log, options, samples, series, periods, delays, settings)
    # The quantity is what the reference sees, and that may be slower than the quickest sensor.
    long_only = [delay if delay > settings.short_delay else 0 for delay in delays]
    if found.lab and long_only != delays:
        other = _find(log, options, samples, series, periods, long_only, settings)
        if other.lab and other.lab.evidence > found.lab.evidence + 1:
            found = other
    asset = _asset(log, options, names, periods, found, settings)
    tuned = tuned_tests(Model(options.name, asset), log, warnings).asset
    assert isinstance(tuned, FusionAsset)
    return tuned, warnings


def _sound_samples(
    log: Log,
    options: FusionOptions,
    series: list[Floats],
    periods: list[int],
    delays: list[int],
    settings: FitSettings,
    warnings: list[str],
) -> Results:
    samples = lab_samples(log, options)
    readings = _when_drawn(log, samples, list(map(earlier, series, delays)), periods)
    if (mistakes := mistaken(samples.value, readings, settings)).any():
        warnings.append(
            f"lab results that look like mistakes are not learned from: {mistakes.sum()}; "
            "any that are held out still count in the verdict"
        )
    return samples[~mistakes]


def _when_drawn(log: Log, samples: Results, series: list[Floats], periods: list[int]) -> Floats:
    """(sensors, samples)"""
    drawn = np.minimum(np.round((samples.drawn - log.time[0]) / log.period), len(series[0]) - 1)
    pairs = zip(series, periods, strict=True)
    return np.array([filled(s, 3 * period)[drawn.astype(int)] for s, period in pairs])


def _find(
    log: Log,
    options: FusionOptions,
    samples: Results,
    series: list[Floats],
    periods: list[int],
    delays: list[int],
    settings: FitSettings,
) -> _Found:
    series = [earlier(s, delay) for s, delay in zip(series, delays, strict=True)]
    held_for = round(samples.interval / log.period or settings.drift_span)
    span = max(min(held_for, len(series[0]) // 12), 4)
    then = _when_drawn(log, samples, series, periods)
    units = [unit_of(readings, samples.value, settings) for readings in then]
    series = [(s - unit.offset) / unit.gain for s, unit in zip(series, units, strict=True)]
    gains, offsets = fusion_errors.calibration(series, periods, span, settings)
    series = [(s - offset) / gain for s, gain, offset in zip(series, gains, offsets, strict=True)]
    scales, zeros, doubts = np.array([astuple(unit) for unit in units]).T
    gains, offsets = scales * gains, zeros + scales * offsets
    errors = fusion_errors.errors(series, periods, span, settings)
    if not (errors.noise.diagonal() > 0).all():
        raise InputError(f"{log.source}: has too few evenly spaced readings to measure the noise")
    smooth, weights = _aligned(series, periods, errors, span)
    strays = np.nan_to_num(np.sqrt([mean_square(s - smooth @ weights) for s in smooth.T]))
    if not options.reference:
        return _Found(delays, gains, offsets, errors, strays, None)
    lab = _against_reference(log, options, samples, smooth, weights, float(doubts.min()), settings)
    noise = errors.noise
    if lab.overruled:  # sensors that err together do so over minutes as well as hours
        noise = about_mix(noise, lab.weights, float(lab.weights @ noise @ lab.weights))
    drift = about_mix(errors.drift, lab.weights, lab.drift / lab.gain**2)
    errors = fusion_errors.Errors(noise, drift, errors.process)
    return _Found(delays, gains, offsets, errors, np.hypot(strays, lab.offset_sd / lab.gain), lab)


def _asset(
    log: Log,
    options: FusionOptions,
    names: list[str],
    periods: list[int],
    found: _Found,
    settings: FitSettings,
) -> FusionAsset:
    period, errors, lab, own = log.period, found.errors, found.lab, found.gains
    unit, zero = (lab.gain, lab.offset) if lab else (1.0, 0.0)
    reference = common_error = None
    if lab and options.reference:
        samples = lab_samples(log, options)
        longest = max(1.5 * float((samples.arrived - samples.drawn).max()), 10 * period)
        # The filter knows of the sensors' own noise already.
        known = lab.gain**2 * float(lab.weights @ errors.noise @ lab.weights)
        of_lab = settings.lab_share_of_scatter * lab.scatter
        common_error = CommonErrorConfig(
            variance=rounded(lab.passing),
            time=min(rounded(lab.passing_steps * period), 1e9),
            noise_variance=rounded(max(lab.scatter - of_lab - known, 0.0)),
        )
        reference = ReferenceConfig(
            tag=options.reference,
            sampled_at=options.sampled_at,
            delay=options.delay or 0.0,
            variance=rounded(of_lab),
            max_delay=min(math.ceil(longest / period), MOST_HISTORY_STEPS - 1) * period,
        )
    sensors = {
        name: FusionSensor(
            variance=rounded(errors.noise[i, i] * own[i] ** 2),
            bias_variance=rounded(errors.drift[i, i] * own[i] ** 2),
            bias_sd=rounded(2 * found.strays[i] * abs(own[i])),
            delay=rounded(found.delays[i] * period, 9),
            period=rounded(periods[i] * period, 9) if periods[i] > 1 else None,
            gain=rounded(own[i] / unit, 9),
            offset=rounded(found.offsets[i] - own[i] * zero / unit, 9),
        )
        for i, name in enumerate(names)
    }
    return FusionAsset(
        estimator="fusion",
        period=period,
        process_variance=rounded(errors.process * unit**2),
        noise_correlation=_correlation(errors.noise, np.sign(own), settings.slight_correlation),
        bias_correlation=_correlation(errors.drift, np.sign(own), settings.slight_correlation),
        sensors=sensors,
        reference=reference,
        common_error=common_error,
    )


def _usable_sensors(
    log: Log, options: FusionOptions, warnings: list[str]
) -> tuple[list[str], list[Floats], list[int]]:
    names: list[str] = []
    series, periods = [], []
    for name in options.sensors:
        column, on_grid = log.column(name), gridded(log, name)
        known = ~np.isnan(column)
        twin = next((n for n in names if np.array_equal(log.column(n), column, equal_nan=True)), "")
        if known.sum() >= LEAST_READINGS:
            on_grid, period = fusion_timing.results_only(on_grid)
        if (count := np.count_nonzero(~np.isnan(on_grid))) < LEAST_READINGS:
            warnings.append(
                f"{name} is left out: it has {count} of the {LEAST_READINGS} readings needed"
            )
        elif np.ptp(column[known]) == 0:
            warnings.append(f"{name} is left out: it is constant")
        elif twin:
            warnings.append(f"{name} is left out: it is a copy of {twin}")
        else:
            names.append(name)
            series.append(despiked(on_grid))
            periods.append(period)
    if not names:
        raise InputError(f"{log.source}: no sensor can be fitted; {warnings[0]}")
    return names, series, periods


def _aligned(
    series: list[Floats], periods: list[int], errors: fusion_errors.Errors, span: int
) -> tuple[Floats, Floats]:
    """The sensors side by side (steps, sensors), and the weights that their errors give them.

    Where one has no value, the weighted mean of the others stands in for it.
    """
    smooth = np.array([filled(s, 3 * period) for s, period in zip(series, periods, strict=True)])
    weights = 1 / (errors.drift * span + errors.noise).diagonal()
    present = weights @ ~np.isnan(smooth)
    mean = weights @ np.nan_to_num(smooth) / np.where(present > 0, present, np.nan)
    return np.where(np.isnan(smooth), mean, smooth).T, weights / weights.sum()


def _against_reference(
    log: Log,
    options: FusionOptions,
    samples: Results,
    smooth: Floats,
    weights: Floats,
    gain_doubt: float,
    settings: FitSettings,
) -> LabFit:
    drawn = (samples.drawn - log.time[0]) / log.period
    then = smooth[np.minimum(np.round(drawn).astype(int), len(smooth) - 1)]
    if (known := ~np.isnan(then).any(axis=1)).sum() < LEAST_SAMPLES:
        raise InputError(
            f"{log.source}: '{options.reference}' has {known.sum()} results that were drawn within "
            f"the log and before they came, and {LEAST_SAMPLES} are needed; check --sampled-at, or "
            "leave out --reference"
        )
    return fit_lab(drawn[known], samples.value[known], then[known], weights, gain_doubt, settings)


def _correlation(covariance: Floats, signs: Floats, slight: float) -> tuple[tuple[float, ...], ...]:
    """As the site file holds it: rounded, yet with an inverse, and left out if it is slight."""
    if not covariance.diagonal().all():
        return ()
    sd = np.sqrt(covariance.diagonal()) * signs
    off = covariance / np.outer(sd, sd) - np.eye(len(sd))
    if np.abs(off).max() < slight:
        return ()
    off *= min(1.0, (1 - 1e-3 * len(sd)) / -np.linalg.eigvalsh(off).min())
    return tuple(map(tuple, (np.round(off, 3) + np.eye(len(sd))).tolist()))
