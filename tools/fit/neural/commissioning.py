"""From rows to a commissioned filter: a pilot, a teacher, a search, and errors on held-out rows."""

import copy
import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from edge_agent.site.families.neural import ExtendedTuning
from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.readout import as_published
from firmware_py.neural import Design
from firmware_py.neural.design import framed
from tools.common.terminal import with_progress
from tools.data.grid import held
from tools.evaluate.comparison import Outcome, outcome
from tools.evaluate.holdout import first_held_out
from tools.fit.linear import FOLDS, Lag, fit_lag
from tools.fit.moments import known_rms, tapped
from tools.fit.neural import pilot as pilots
from tools.fit.neural.correction import corrected
from tools.fit.neural.errors import error_sd, measured, published
from tools.fit.neural.extended import calibrated, from_cold, tune_extended, tune_joint
from tools.fit.neural.observability import least_sd, unrevealed
from tools.fit.neural.pilot import Rows
from tools.fit.neural.training import Lesson, Trainer, teacher_forced

HELD_OUT = 0.2  # less than other fits hold out, as a filter on a model is not trained again
_MOST_MEASURED_ROWS = 8000  # of one warm run, which cannot be done side by side
_HIDDEN, _FLOORS, _TAPS, _INPUT_TAPS = (10, 4, 24), (0.02, 1.0), 2, (2, 6, 12, 24)
_SMOOTHING_STEPS, _BLOCKS, _PLANT_STEPS = 30, 25, 500
_COLD_ROWS, _MOST_COLD_STARTS = 300, 8
_WINDOWS_A_ROUND, _SEARCH_SHARE, _PATIENCE = 50, 0.12, 12


@dataclass(frozen=True)
class Names:
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    readings: tuple[str, ...]


@dataclass(frozen=True)
class Judged:
    """Cold starts on the held-out rows, one after another. Each array is (rows, states)."""

    rows: Rows  # simulated, if the log had no references
    neural: tuple[Floats, Floats]  # the mean and sd
    extended: tuple[Floats, Floats] | None
    rivals: dict[str, Floats]


@dataclass(frozen=True)
class Filters:
    design: Design
    extended: ExtendedTuning | None
    prefers_extended: bool


@dataclass(frozen=True)
class Commissioned(Filters):
    """The held-out rows have set its bands and chosen its filter. `early` owes nothing to them."""

    early: Filters
    tried: dict[int, float]  # validation scores, by hidden size
    judged: Judged  # of `early`
    plain: dict[str, Floats]  # the plain rivals' estimates (rows, states), fitted on the early rows
    unrevealed: tuple[str, ...] = ()  # with no references, the states that the readings do not show


def fit_neural(
    rows: Rows,
    names: Names,
    model: AssumedModel | None,
    seed: int = 0,
    rounds: int = 30,
    networks_alone: bool = False,
) -> Commissioned:
    """`networks_alone` stacks no regression on them. Raises ValueError if the model fails."""
    rng, cut = np.random.default_rng(seed), first_held_out(len(rows), HELD_OUT)
    if model:
        return _fit_to_model(rows, cut, names, model, rng, rounds, networks_alone)
    design, tried, ridge = _fit_soft_sensor(rows, cut, names, rng, rounds)
    early = _measured_early(design, design.forgetful_model(), rows[:cut])
    design = measured(design, design.forgetful_model(), rows, rows, cut)
    starts = _held_out_starts(len(rows), cut)
    neural = published(early, design.forgetful_model(), rows[starts])
    plain = {"a ridge regression": ridge, **_constant(rows, cut)}
    # A soft sensor knows only what its rows show, so once measured it is trained again on them all.
    final = dataclasses.replace(
        _fit_soft_sensor(rows, len(rows), names, rng, rounds)[0],
        state_sd=design.state_sd,
        innovation_covariance=design.innovation_covariance,
        cold_start=design.cold_start,
    )
    judged = _judged(rows, starts, neural, None, plain)
    return Commissioned(final, None, False, Filters(early, None, False), tried, judged, plain)


def validation_blocks(count: int) -> Mask:
    """Blocks of the early rows whose references the training does not descend on."""
    return np.asarray(np.arange(count) * _BLOCKS // count % FOLDS == 2)


def _validation_only(rows: Rows) -> Rows:
    states = np.where(validation_blocks(len(rows))[:, None], rows.states, np.nan)
    return dataclasses.replace(rows, states=states)


def _measured_early(
    design: Design, model: AssumedModel, rows: Rows, real: Rows | None = None
) -> Design:
    """With the validation blocks' errors. `real` are the log's rows if `rows` are simulated."""
    own, first = _validation_only(rows), int(validation_blocks(len(rows)).argmax())
    return measured(design, model, own, real or own, max(first, len(rows) - _MOST_MEASURED_ROWS))


def _fit_soft_sensor(
    rows: Rows, cut: int, names: Names, rng: np.random.Generator, rounds: int
) -> tuple[Design, dict[int, float], Floats]:
    """On the rows before `cut`. The last is the ridge lag's run over all the rows."""
    input_taps, lag, plain = _best_lag(rows, cut)
    lesson = _lesson(rows[:cut], plain[:cut])
    blank = _blank(names, lesson, None, input_taps, lag.keep)
    return *_search(blank, blank.forgetful_model(), lesson, lag, rng, rounds), plain


def _fit_to_model(
    real: Rows,
    cut: int,
    names: Names,
    model: AssumedModel,
    rng: np.random.Generator,
    rounds: int,
    networks_alone: bool,
) -> Commissioned:
    joint_rng = copy.deepcopy(rng)  # so that its draws do not depend on the networks' training
    tuning = calibrated(model, real[:cut], tune_extended(model, real[:cut], rng))
    rows = real if real.referenced.any() else _simulated(model, real, rng)
    run = pilots.run_extended(tuning.filter(model), rows[:cut])
    pilot, sd = (array[:, : len(model.states)] for array in run[:2])
    if not np.isfinite(pilot).all():
        raise ValueError("the assumed model does not stay finite on this log")
    lesson = _lesson(rows[:cut], as_published(pilot, sd, tuning.calibration)[0])
    design, tried = _search(
        _blank(names, lesson, model, _TAPS, None), model, lesson, None, rng, rounds
    )
    if rows is real and not networks_alone:
        design = corrected(design, model, rows[:cut], lesson.validating)
    early = _measured_early(design, model, rows[:cut], None if rows is real else real[:cut])
    design = measured(design, model, rows, real, cut)
    if rows is not real:
        # The plain EKF was the networks' teacher, since the joint one's quick moves mislead them.
        tuning = tune_joint(model, real[:cut], joint_rng)
        hidden = unrevealed(model, real[:cut])
        if (floor := least_sd(model, hidden)).any():
            early, design = (_no_surer_than(floor, own) for own in (early, design))
            same = np.ones_like(floor)
            tuning = dataclasses.replace(
                tuning, calibration=np.array([same, 0 * same, same, floor])
            )

    starts = _held_out_starts(len(rows), cut)
    neural, extended = published(early, model, rows[starts]), from_cold(model, tuning, rows[starts])
    plain = {"a ridge regression": _best_lag(rows, cut)[2], **_constant(rows, cut)}
    judged = _judged(rows, starts, neural, extended, plain)
    if rows is not real:  # only the EKF can learn this plant's own constants as it runs
        learns = bool(model.constants or model.parameters)
        of_early, names_hidden = Filters(early, tuning, learns), np.compress(hidden, model.states)
        return Commissioned(
            design, tuning, learns, of_early, tried, judged, plain, tuple(names_hidden.tolist())
        )
    # The held-out rows may show but a corner of the range, so starts elsewhere have a veto.
    numbers = pilots.cold_starts(cut)
    lanes = rows[numbers]
    elsewhere = published(design, model, lanes)[0], from_cold(model, tuning, lanes)[0]
    own, other = _losses(*elsewhere, lanes.states)

    def loses(ours: Floats, theirs: Floats, references: Floats) -> bool:
        wins = outcome(*_losses(ours, theirs, references)) is Outcome.BETTER
        return not (wins and own.mean() <= other.mean())

    validation = _validation_only(rows[:cut]).states[numbers]
    of_early = Filters(early, tuning, loses(*map(_in_turn, (*elsewhere, validation))))
    prefers_extended = loses(judged.neural[0], _in_turn(extended[0]), judged.rows.states)
    tuning = calibrated(model, rows, tuning)
    return Commissioned(design, tuning, prefers_extended, of_early, tried, judged, plain)


def _no_surer_than(floor: Floats, design: Design) -> Design:
    return dataclasses.replace(design, state_sd=np.hypot(design.state_sd, floor))


def _lesson(rows: Rows, pilot: Floats) -> Lesson:
    validating = validation_blocks(len(rows))
    teacher = _teacher(pilot, rows.states, validating)
    fallback = np.maximum(teacher.std(axis=0), 1e-12) / 3
    return Lesson(rows, pilot, teacher, validating, error_sd(pilot - rows.states, fallback))


def _held_out_starts(count: int, cut: int) -> Integers:
    """Row numbers (steps, lanes): the held-out rows in a few stretches that do not overlap."""
    lanes = min(max((count - cut) // _COLD_ROWS, 1), _MOST_COLD_STARTS)
    return np.arange(count - (count - cut) // lanes * lanes, count).reshape(lanes, -1).T


def _in_turn(lanes: Floats) -> Floats:
    return lanes.swapaxes(0, 1).reshape(-1, lanes.shape[-1])


def _constant(rows: Rows, cut: int) -> dict[str, Floats]:
    known = np.maximum(np.count_nonzero(~np.isnan(rows.states[:cut]), axis=0), 1)
    return {"a constant": np.tile(np.nansum(rows.states[:cut], axis=0) / known, (len(rows), 1))}


def _judged(
    rows: Rows,
    starts: Integers,
    neural: tuple[Floats, Floats],
    extended: tuple[Floats, Floats] | None,
    rivals: dict[str, Floats],
) -> Judged:
    numbers = starts.T.ravel()
    return Judged(
        rows=rows[numbers],
        neural=(_in_turn(neural[0]), _in_turn(neural[1])),
        extended=extended and (_in_turn(extended[0]), _in_turn(extended[1])),
        rivals={name: errors[numbers] for name, errors in rivals.items()},
    )


def _losses(ours: Floats, theirs: Floats, references: Floats) -> tuple[Floats, Floats]:
    """Of each row with a reference: the squared errors, in units of the second's RMS."""
    own, other = (
        (estimates - references).reshape(-1, estimates.shape[-1]) for estimates in (ours, theirs)
    )
    scale, known = known_rms(other) + 1e-300, ~np.isnan(other).all(axis=1)
    return np.nansum((own / scale)[known] ** 2, axis=1), np.nansum(
        (other / scale)[known] ** 2, axis=1
    )


def _simulated(model: AssumedModel, rows: Rows, rng: np.random.Generator) -> Rows:
    """The assumed model under the log's inputs, with its own noise and the log's sensor noise.

    From time to time it becomes another plant, with its constants drawn anew.
    """
    noise = pilots.noise_sd(rows.inputs) / np.maximum(rows.inputs.std(axis=0), 1e-300)
    inputs = gaussian_filter1d(rows.inputs, 20 * noise.max() + 1e-3, axis=0)
    state, states = model.start(inputs[0]), np.empty_like(rows.states)
    constant = np.isin(model.states, model.constants)
    for k, kick in enumerate(rng.normal(size=states.shape) * model.step_sd):
        if k % _PLANT_STEPS == 0:
            usual = model.start(inputs[k])
            # With no controller of its own, a state that integrates would run off.
            far = np.abs(state - usual) > 4 * model.start_sd
            state = np.where(far, (state + usual) / 2, state)
            state[constant] = rng.normal(usual[constant], model.start_sd[constant])
        states[k] = state = model.bounded(model.step(state, inputs[k]) + kick)
    sd = np.maximum(pilots.noise_sd(rows.readings), model.reading_sd / 10)
    readings = model.observe(states, inputs) + sd * rng.normal(size=rows.readings.shape)
    return Rows(rows.inputs, np.where(np.isnan(rows.readings), np.nan, readings), states)


def _frame(values: Floats, margin: float = 0.0) -> Floats:
    if not values.size:
        return np.zeros((4, 0))
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    scale = np.where(scale > 1e-9 * np.abs(centre), scale, np.abs(centre) + (centre == 0))
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    return np.array([centre, scale, low - margin * scale, high + margin * scale])


def _best_lag(rows: Rows, cut: int) -> tuple[int, Lag, Floats]:
    """The number of input taps, the lag, and its estimates for all the rows."""
    inputs = framed(rows.inputs, _frame(rows.inputs[:cut]))
    readings = np.nan_to_num(held(framed(rows.readings, _frame(rows.readings[:cut]))))
    known, estimates, lags = rows[:cut].referenced, np.full_like(rows.states, np.nan), {}
    frame = _frame(rows.states[:cut, known])
    references = framed(rows.states[:, known], frame)
    references[cut:] = np.nan
    for taps in _INPUT_TAPS:
        parts = tapped(readings, _TAPS, delay=1), tapped(inputs, taps), np.ones((len(rows), 1))
        lags[taps] = fit_lag(np.hstack(parts), references)
    taps = min(lags, key=lambda key: lags[key].score)
    estimates[:, known] = lags[taps].states * frame[1] + frame[0]
    return taps, lags[taps], estimates


def _teacher(pilot: Floats, references: Floats, validating: Mask) -> Floats:
    """The pilot's quick moves, on the references' slow ones. Dense, however sparse they are."""
    teacher, steps = pilot.copy(), np.arange(len(pilot))
    for i, misses in enumerate((references - pilot).T):
        if (known := ~np.isnan(misses) & ~validating).any():
            between = np.interp(steps, steps[known], misses[known])
            teacher[:, i] += gaussian_filter1d(between, _SMOOTHING_STEPS)
    return teacher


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
    lag: Lag | None,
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
        return min(trainers, key=lambda key: trainers[key].score)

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


def _start_as(design: Design, lag: Lag) -> None:
    """Forced with no model, a network leans on the last state, which a free run does not have."""
    state, _, update = design.networks(design.weights)
    for network in (state, update):
        network.first[:, design.hidden :] = network.second[:] = 0.0
    state.first[-len(lag.weights) :, design.hidden :] = lag.weights / design.state_size
