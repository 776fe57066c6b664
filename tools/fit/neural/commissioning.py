"""From rows to a commissioned filter: a pilot, a teacher, a search, and errors on held-out rows."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from edge_agent.site.families.neural import ExtendedTuning
from firmware_py.core.arrays import Floats, Mask
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.extended import ExtendedFilter
from firmware_py.neural import Design
from firmware_py.neural.design import framed
from firmware_py.neural.recursion import Recursion
from tools.common.terminal import with_progress
from tools.fit.moments import held, known_rms, tapped
from tools.fit.neural import pilot as pilots
from tools.fit.neural.pilot import Rows
from tools.fit.neural.training import Lesson, Trainer, teacher_forced

HELD_OUT = 0.2
_HIDDEN, _FLOORS, _TAPS, _INPUT_TAPS = (10, 4, 24), (0.02, 1.0), 2, (2, 6, 12, 24)
_SMOOTHING_STEPS, _BLOCKS, _SETTLING = 30, 25, 300
_WINDOWS_A_ROUND, _SEARCH_SHARE, _PATIENCE = 50, 0.12, 12


@dataclass(frozen=True)
class Names:
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    readings: tuple[str, ...]


@dataclass(frozen=True)
class Fitted:
    design: Design
    extended: ExtendedTuning | None
    tried: dict[int, float]  # validation scores, by hidden size
    unseen: Rows  # held out; simulated, if the log had no references
    neural: Floats  # the estimates on those rows
    plain: Floats  # the EKF's, or with no model the ridge lag's

    def extended_is_better(self, states: list[int]) -> bool:
        own, plain = (
            np.nanmean((each - self.unseen.states)[:, states] ** 2, axis=0)
            for each in (self.neural, self.plain)
        )
        return bool(np.log(plain / own).mean() < 0)


def fit_neural(
    rows: Rows, names: Names, model: AssumedModel | None, seed: int = 0, rounds: int = 30
) -> Fitted:
    """Raises ValueError if the model gives no numbers.

    A soft sensor knows only what its rows show, so once measured it is trained again on them all.
    """
    rng = np.random.default_rng(seed)
    fitted = _fit(rows, round((1 - HELD_OUT) * len(rows)), names, model, rng, rounds)
    if model:
        return fitted
    final = _fit(rows, len(rows), names, None, rng, rounds).design
    errors = {key: getattr(fitted.design, key) for key in ("state_sd", "innovation_covariance")}
    return dataclasses.replace(fitted, design=dataclasses.replace(final, **errors))


def _fit(
    rows: Rows,
    cut: int,
    names: Names,
    model: AssumedModel | None,
    rng: np.random.Generator,
    rounds: int,
) -> Fitted:
    real = rows
    validating = np.arange(cut) * _BLOCKS // cut % pilots.FOLDS == 2
    extended = keep = start = None
    if model:
        ekf_sd = pilots.tune_extended(model, rows[:cut], rng)
        if not rows.referenced.any():
            rows = _simulated(model, rows, rng)
        pilot, sd, _ = pilots.run_extended(ExtendedFilter(model, None, *ekf_sd), rows)
        if not np.isfinite(pilot).all():
            raise ValueError("the assumed model does not stay finite on this log")
        gain, offset = line = pilots.straightened(pilot[:cut], rows.states[:cut])
        plain, input_taps = gain * pilot + offset, _TAPS
        factor = _error_sd((plain - rows.states)[cut:] / sd[cut:], np.ones(len(gain)))
        calibration = np.vstack([line, factor])
        away = (pilot - model.start(rows.inputs))[:cut]
        usual = np.array([away.mean(axis=0), np.hypot(away.std(axis=0), np.median(sd, axis=0))])
        extended = ExtendedTuning(*ekf_sd, *((usual, calibration) if real is rows else ()))
    else:
        input_taps, start, plain = _best_lag(rows, cut)
        pilot, keep = plain, start.keep
    teacher = _teacher(pilot[:cut], rows.states[:cut], validating)
    fallback = np.maximum(teacher.std(axis=0), 1e-12) / 3
    error_sd = _error_sd((plain - rows.states)[:cut], fallback)
    lesson = Lesson(rows[:cut], plain[:cut], teacher, validating, error_sd)
    blank = _blank(names, lesson, model, input_taps, keep)
    model = model or blank.forgetful_model()
    design, tried = _search(blank, model, lesson, start, rng, rounds)
    if cut == len(rows):
        return Fitted(design, extended, tried, rows[cut:], plain[cut:], plain[cut:])

    states, errors = _free_run(design, model, rows[max(cut - _SETTLING, 0) :], len(rows) - cut)
    if real is not rows:
        errors = _free_run(design, model, real[max(cut - _SETTLING, 0) :], len(rows) - cut)[1]
    design = dataclasses.replace(
        design,
        state_sd=_error_sd(states - rows.states[cut:], design.state_frame[1]),
        innovation_covariance=_second_moments(errors, design),
    )
    return Fitted(design, extended, tried, rows[cut:], states, plain[cut:])


def _simulated(model: AssumedModel, rows: Rows, rng: np.random.Generator) -> Rows:
    """The assumed model under the log's inputs, with its own noise and the log's sensor noise."""
    noise = pilots.noise_sd(rows.inputs) / np.maximum(rows.inputs.std(axis=0), 1e-300)
    inputs = gaussian_filter1d(rows.inputs, 20 * noise.max() + 1e-3, axis=0)
    state, states = model.start(inputs[0]), np.empty_like(rows.states)
    for k, kick in enumerate(rng.normal(size=states.shape) * model.step_sd):
        states[k] = state = model.bounded(model.step(state, inputs[k]) + kick)
        if k % 500 == 499:  # with no controller of its own, a state that integrates would run off
            far = np.abs(state - model.start(inputs[k])) > 4 * model.start_sd
            state = np.where(far, (state + model.start(inputs[k])) / 2, state)
    sd = np.maximum(pilots.noise_sd(rows.readings), model.reading_sd / 10)
    readings = model.observe(states, inputs) + sd * rng.normal(size=rows.readings.shape)
    return Rows(rows.inputs, readings + 0 * rows.readings, states)


def _frame(values: Floats, margin: float = 0.0) -> Floats:
    if not values.size:
        return np.zeros((4, 0))
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    scale = np.where(scale > 1e-9 * np.abs(centre), scale, np.abs(centre) + (centre == 0))
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    return np.array([centre, scale, low - margin * scale, high + margin * scale])


def _best_lag(rows: Rows, cut: int) -> tuple[int, pilots.Lag, Floats]:
    """The number of input taps, the lag, and its estimates for all the rows."""
    inputs = framed(rows.inputs, _frame(rows.inputs[:cut]))
    readings = np.nan_to_num(held(framed(rows.readings, _frame(rows.readings[:cut]))))
    frame, lags = _frame(rows.states[:cut]), {}
    references = framed(rows.states, frame)
    references[cut:] = np.nan
    for taps in _INPUT_TAPS:
        parts = tapped(readings, _TAPS, delay=1), tapped(inputs, taps), np.ones((len(rows), 1))
        lags[taps] = pilots.fit_lag(np.hstack(parts), references)
    taps = min(lags, key=lambda each: lags[each].score)
    return taps, lags[taps], lags[taps].states * frame[1] + frame[0]


def _teacher(pilot: Floats, references: Floats, validating: Mask) -> Floats:
    """The pilot's quick moves, on the references' slow ones. Dense, however sparse they are."""
    teacher, steps = pilot.copy(), np.arange(len(pilot))
    for i, misses in enumerate((references - pilot).T):
        if (known := ~np.isnan(misses) & ~validating).any():
            between = np.interp(steps, steps[known], misses[known])
            teacher[:, i] += gaussian_filter1d(between, _SMOOTHING_STEPS)
    return teacher


def _error_sd(errors: Floats, fallback: Floats) -> Floats:
    rms = known_rms(errors)
    return np.where(rms > 0, rms, fallback)


def _blank(
    names: Names, lesson: Lesson, model: AssumedModel | None, input_taps: int, keep: float | None
) -> Design:
    rows = lesson.rows
    state_frame = _frame(lesson.teacher if model else rows.states, margin=3.0)
    input_frame, start_shift = _frame(rows.inputs), np.zeros(len(names.states))
    if model:
        state_frame[2:] = model.bounded(state_frame[2:])
        start_shift = (lesson.teacher - model.start(rows.inputs)).mean(axis=0)
    for_states, for_readings = np.ones(len(names.states)), np.ones(len(names.readings))
    return Design(
        states=names.states,
        inputs=names.inputs,
        readings=names.readings,
        hidden=1,
        input_taps=input_taps,
        taps=_TAPS,
        state_frame=state_frame,
        input_frame=input_frame,
        reading_frame=_frame(rows.readings),
        state_size=for_states,
        output_size=for_readings,
        update_size=for_states,
        innovation_size=for_readings,
        input_noise=pilots.noise_sd(rows.inputs) / input_frame[1],
        start_shift=start_shift,
        weights=np.zeros(0),
        state_sd=for_states,
        innovation_covariance=np.diag(for_readings),
        keep=keep,
    )


def _search(
    blank: Design,
    model: AssumedModel,
    lesson: Lesson,
    lag: pilots.Lag | None,
    rng: np.random.Generator,
    rounds: int,
) -> tuple[Design, dict[int, float]]:
    """Each setting has a few rounds. The best has the rest, or stops when it gains no more."""
    trainers: dict[tuple[int, float], Trainer] = {}
    few = max(1, round(_SEARCH_SHARE * rounds))

    def best_with(settings: list[tuple[int, float]]) -> tuple[int, float]:
        for hidden, floor in with_progress(settings, len(settings), "trying sizes"):
            sized = dataclasses.replace(blank, hidden=hidden)
            design, whitenings = teacher_forced(sized, model, lesson, floor, rng)
            if lag:
                _start_as(design, lag)
            trainer = Trainer(design, whitenings, model, lesson, int(rng.integers(2**31)))
            for _ in range(few):
                trainer.train(_WINDOWS_A_ROUND, 1.0)
            trainers[hidden, floor] = trainer
        return min(trainers, key=lambda each: trainers[each].score)

    _, floor = best_with([(_HIDDEN[0], floor) for floor in _FLOORS])
    trainer, idle = trainers[best_with([(hidden, floor) for hidden in _HIDDEN[1:]])], 0
    tried = {hidden: trainers[hidden, floor].score for hidden in sorted(_HIDDEN)}
    for left in with_progress(np.linspace(1, 0.05, rounds - few), rounds - few, "training"):
        before = trainer.score
        trainer.train(_WINDOWS_A_ROUND, left)
        if (idle := 0 if trainer.score < before else idle + 1) >= _PATIENCE:
            break
    if trainer.score == np.inf:
        raise ValueError("the filter does not stay finite on this log")
    return trainer.best, tried


def _start_as(design: Design, lag: pilots.Lag) -> None:
    """Forced with no model, a network leans on the last state, which a free run does not have."""
    state, _, update = design.networks(design.weights)
    for network in (state, update):
        network.first[:, design.hidden :] = network.second[:] = 0.0
    state.first[-len(lag.weights) :, design.hidden :] = lag.weights / design.state_size


def _free_run(design: Design, model: AssumedModel, rows: Rows, last: int) -> tuple[Floats, Floats]:
    """From a cold start: the estimates and the innovations of the last rows, in their own units."""
    recursion, states, errors = Recursion(design, model, design.weights), [], []
    memory = recursion.start(rows.inputs[:1])
    for inputs, readings in zip(
        rows.inputs, framed(rows.readings, design.reading_frame), strict=True
    ):
        ahead = recursion.predict(memory, inputs[None])
        memory = recursion.update(memory, ahead, readings, ~np.isnan(readings)).memory
        states.append(memory.state[0])
        errors.append(readings - ahead.readings[0])
    estimates = np.array(states[-last:]) * design.state_frame[1] + design.state_frame[0]
    return estimates, np.array(errors[-last:]) * design.reading_frame[1]


def _second_moments(errors: Floats, design: Design) -> Floats:
    sd = _error_sd(errors, design.innovation_size * design.reading_frame[1])
    unit = np.nan_to_num(errors / sd)
    correlation = 0.95 * unit.T @ unit / len(unit)
    np.fill_diagonal(correlation, 1.0)
    covariance: Floats = correlation * sd * sd[:, None]
    return covariance
