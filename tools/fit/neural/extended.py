"""Tunes the EKF that a neural filter starts from and must beat.

A gateway starts its filter cold, wherever the plant happens to be. So every trial is a bank of
cold starts spread over the log, and every row of them counts. Where `observe` has been corrected,
each start runs on a curve that was learned without its rows.

With no references, the noises are tuned by the likelihood of the readings.
"""

from dataclasses import dataclass, replace

import numpy as np

from edge_agent.site.families.neural import ExtendedTuning
from firmware_py.core.arrays import Floats, Integers
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.curve import Curve
from firmware_py.models.joint import InputNoise
from firmware_py.models.readout import as_published
from tools.common.terminal import with_progress
from tools.fit.moments import known_rms
from tools.fit.neural.curve import misfit_of
from tools.fit.neural.noise import clear_noise_sd, input_noise
from tools.fit.neural.pilot import WORTH, Rows, cold_starts, noise_sd, run_extended, straightened

_CANDIDATES, _ELITE, _ROUNDS = 24, 5, 8
_STRIDE, _CLEAR_GAIN = 2.5, 0.02  # in spreads of the search; of the score
_READING_SHARE = 0.2  # of the score, so that the sensor tests get honest predictions
_STEP_MARGIN = 3.0
_FACTORS, _FLOORS = (
    2.0 ** np.arange(-4, 8, 0.25),
    np.arange(0.7, 2.1, 0.1),
)  # floors in usual errors
_TAILS, _HELD = 5.0, 0.9  # degrees of freedom; the share within 1.645 sd
_OPTIMISM, _CURVE_OPTIMISM = 1.1, 2.0  # another log differs more than another part of this one
_PULL = 0.003  # towards the declared noises, for those of which the log says little


@dataclass(frozen=True)
class _Trials:
    """The cold starts of a log, and the curves that go with them."""

    lanes: Rows  # (steps, lanes, width)
    curve: Curve | None = None
    lane_curves: Curve | None = None
    step_sd: Floats | float = np.inf  # as the references show it
    input_noise: InputNoise | None = None  # for a joint filter


def tune_extended(model: AssumedModel, rows: Rows, rng: np.random.Generator) -> ExtendedTuning:
    """With a learned curve if that serves much better. It is not yet `calibrated`."""
    trials = _trials(model, rows, with_curve=True)
    plain_score, plain = _searched(model, rows, _Trials(trials.lanes), rng)
    if not trials.curve:
        return plain
    curved_score, curved = _searched(model, rows, trials, rng)
    return curved if curved_score < plain_score + 2 * np.log(WORTH) else plain


def tune_joint(model: AssumedModel, rows: Rows, rng: np.random.Generator) -> ExtendedTuning:
    """The filter that learns the model's constants, for rows with no references."""
    trials = _Trials(rows[cold_starts(len(rows))], input_noise=input_noise(rows.inputs))
    return _searched(model, rows, trials, rng)[1]


def calibrated(model: AssumedModel, rows: Rows, tuning: ExtendedTuning) -> ExtendedTuning:
    """With the curve of these rows, and a line and a band for each state."""
    if not rows.referenced.any():
        return tuning
    trials = _trials(model, rows, with_curve=bool(tuning.curve))
    tuning, count = replace(tuning, curve=trials.curve, calibration=None), len(model.states)
    references = trials.lanes.states.reshape(-1, count)
    means, sd = (array.reshape(-1, count) for array in from_cold(model, tuning, trials.lanes))
    gain, offset = straightened(means, references, sd)
    errors = np.abs(gain * means + offset - references)
    if trials.curve:
        # A curve flatters the rows that it was learned from, and one that lacks a whole stretch of
        # the range is worse than any that will be used. The truth is between.
        apart = from_cold(model, replace(tuning, curve=trials.lane_curves), trials.lanes)[0]
        errors = np.sqrt(errors * np.abs(gain * apart.reshape(-1, count) + offset - references))
    factor, floor = np.transpose([*map(_band, errors.T, sd.T)])
    optimism = _CURVE_OPTIMISM if trials.curve else _OPTIMISM
    factor, floor = optimism * factor, optimism * floor
    return replace(tuning, calibration=np.array([gain, offset, factor, floor]))


def from_cold(model: AssumedModel, tuning: ExtendedTuning, lanes: Rows) -> tuple[Floats, Floats]:
    """What the gateway would publish, and its sd, for rows (steps, lanes, width)."""
    means, sd, _ = run_extended(_as_bank(tuning, lanes).filter(model), lanes)
    count = len(model.states)
    return as_published(means[..., :count], sd[..., :count], tuning.calibration)


def _as_bank(tuning: ExtendedTuning, lanes: Rows) -> ExtendedTuning:
    """One filter for each lane, and for each row of the noises if they have rows."""
    count = lanes.inputs.shape[1]

    def for_lanes(sd: Floats) -> Floats:
        return sd[..., None, :].repeat(count, axis=-2)

    if noise := tuning.input_noise:
        tuning = replace(tuning, input_noise=replace(noise, step_sd=for_lanes(noise.step_sd)))
    return replace(
        tuning, step_sd=for_lanes(tuning.step_sd), reading_sd=for_lanes(tuning.reading_sd)
    )


def _band(errors: Floats, sd: Floats) -> tuple[float, float]:
    """A factor on the filter's sd, and a floor for the errors that its model cannot know of."""
    known = np.isfinite(errors)
    if not (size := np.abs(errors[known])).any():
        return 1.0, 0.0
    thinned = slice(None, None, len(size) // 2000 + 1)
    size, sd = size[thinned], sd[known][thinned]
    factors, floors = np.meshgrid(_FACTORS, _FLOORS * (np.median(size) or size.mean()))
    bands = np.hypot(factors.reshape(-1, 1) * sd, floors.reshape(-1, 1)) + 1e-300
    # Student's likelihood gives the shape, so that a few lost starts do not; the share, the size.
    best = (
        (np.log(bands) + (_TAILS + 1) / 2 * np.log1p((size / bands) ** 2 / _TAILS)).sum(1).argmin()
    )
    scale = np.quantile(size / bands[best], _HELD) / 1.645
    return float(scale * factors.flat[best]), float(scale * floors.flat[best])


def _trials(model: AssumedModel, rows: Rows, with_curve: bool) -> _Trials:
    numbers = cold_starts(len(rows))
    misfit = misfit_of(model, rows) if with_curve and rows.referenced.any() else None
    if not misfit:
        return _Trials(rows[numbers])
    lanes = replace(rows[numbers], states=_interpolated(rows, numbers))
    return _Trials(lanes, *misfit.curves(numbers), misfit.step_sd)


def _interpolated(rows: Rows, numbers: Integers) -> Floats:
    """Each lane's references, less those beyond the other rows'. The whole curve will know them."""
    references = rows.states[numbers]
    for lane, own in zip(references.swapaxes(0, 1), numbers.T, strict=True):
        others = np.delete(rows.states, own, axis=0)
        beyond = (lane < np.fmin.reduce(others)) | (lane > np.fmax.reduce(others))
        lane[beyond] = np.nan
    return references


def _searched(
    model: AssumedModel, rows: Rows, trials: _Trials, rng: np.random.Generator
) -> tuple[float, ExtendedTuning]:
    """The sd of steps and of readings, by a cross-entropy search over banks of filters."""
    count, measured = len(model.states), noise_sd(rows.readings)
    reading_sd = np.where(measured > 0, measured, model.reading_sd)
    usual = np.concatenate([model.step_sd, np.minimum(reading_sd, 3 * model.reading_sd)])
    spread = np.array([1.5 * (name not in model.constants) for name in model.states])
    spread = np.append(spread, np.full(len(measured), 0.7))
    readings = slice(count, len(usual))
    noise = trials.input_noise
    if noise:  # a sensor's noise is measured, as the likelihood would trade it for the plant's
        clear = clear_noise_sd(rows.readings)
        usual[readings] = reading_sd = np.where(clear > 0, clear, usual[readings])
        spread[readings] = np.where(clear > 0, 0.0, spread[readings])
        usual, spread = np.append(usual, noise.step_sd), np.append(spread, 0.7 * (noise.sd > 0))
    start_sd = np.maximum(model.start_sd, known_rms(rows.states - model.start(rows.inputs)))
    start = np.array([np.zeros(count), start_sd])

    def tuning(logs: Floats, curve: Curve | None) -> ExtendedTuning:
        sd = usual * np.exp(logs)
        # Short trials like a filter that forgets, which then follows every flaw of its curve.
        step_sd = np.minimum(sd[..., :count], _STEP_MARGIN * trials.step_sd)
        walking = noise and replace(noise, step_sd=sd[..., readings.stop :])
        return ExtendedTuning(
            step_sd, sd[..., readings], start, curve=curve, iterated=True, input_noise=walking
        )

    def scored(logs: Floats) -> Floats:
        bank = _as_bank(tuning(logs, trials.lane_curves), trials.lanes)
        scores = _scores(*run_extended(bank.filter(model), trials.lanes), trials.lanes)
        return np.where(np.isnan(scores), np.inf, scores + _PULL * (logs**2).sum(axis=1))

    # The best may lie beyond the search's spread, so a long stride is tried along each noise first.
    # A reading far rougher than was declared may be noisy, or may only follow a restless input.
    rough = np.zeros(len(usual))
    rough[readings] = np.log(reading_sd / usual[readings])
    along = _STRIDE * np.diag(spread)[:count]
    strides = np.vstack([np.zeros(len(usual)), rough, along, -along])
    scores = scored(strides)
    best, least = strides[scores.argmin()], scores.min()
    centre = strides[scores < scores[0] - _CLEAR_GAIN].sum(axis=0)
    for _ in with_progress(range(_ROUNDS), _ROUNDS, "tuning an EKF"):
        logs = centre + spread * rng.normal(size=(_CANDIDATES, len(usual)))
        logs[:2] = best, centre
        scores = scored(logs)
        order = np.argsort(scores)
        if scores[order[0]] < least:
            best, least = logs[order[0]], scores[order[0]]
        centre = logs[order[:_ELITE]].mean(axis=0)
        spread = 0.6 * spread + 0.4 * logs[order[:_ELITE]].std(axis=0)
    return least, tuning(best, trials.curve)


def _scores(means: Floats, sd: Floats, fits: Floats, lanes: Rows) -> Floats:
    """Of each candidate: its error against the references, or with none the readings' surprise."""
    scores: Floats = -fits.mean(axis=(0, 2)) / lanes.readings.shape[-1]
    count = lanes.states.shape[-1]
    references = lanes.states.reshape(-1, count)
    known = np.isfinite(references).any(axis=0)
    for i in range(len(scores) if known.any() else 0):
        own, own_sd = (array[:, i, :, :count].reshape(-1, count) for array in (means, sd))
        gain, offset = straightened(own, references, own_sd)
        squares = np.nanmean((gain * own + offset - references)[:, known] ** 2, axis=0)
        scores[i] = _READING_SHARE * scores[i] + np.log(squares).mean()
    return scores
