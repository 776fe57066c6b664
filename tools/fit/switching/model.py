"""A switching model from a log: search, both stages, and a last choice by the filter itself."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers
from firmware_py.switching import SwitchingFilter, SwitchingModel
from firmware_py.switching.model import MOST_MODES, MOST_STATES
from tools.common.terminal import with_progress
from tools.fit.common import gridded
from tools.fit.moments import held
from tools.fit.switching import regimes as stage
from tools.fit.switching.data import Data, Regimes, Regressors, to_model
from tools.fit.switching.em import refine
from tools.fit.switching.search import Search, Trial

LEAST_ROWS, MOST_STEPS = 60, 20_000
WARM_UP = 30  # steps that the filter gets before it is scored
_HELD_OUT = 0.25
_EM_WORK = 3e6  # steps times squared states that EM may spend on one candidate
_SETTLING_STEPS = 40
_WRONG_MODE = 5.0  # 1% of steps in the wrong mode weighs as much as 5% more error
_WORTH = 0.03  # how much less error a model with more states must have


@dataclass(frozen=True)
class Request:
    inputs: list[str]
    outputs: list[str]
    modes: int | None = None
    labels: str | None = None


@dataclass(frozen=True)
class Fitted:
    """The arrays are of the held-out steps, predicted by a model that was not fitted on them."""

    model: SwitchingModel
    method: str
    tried: list[Trial]
    warnings: list[str]
    first_held_out: int
    readings: Floats  # from the step before
    one_step: Floats
    free_running: Floats


@dataclass(frozen=True)
class _Recipe:
    order: int | None  # of a small model from smoothed signals; else the search's own
    em: bool


def fit_switching(log: Log, request: Request) -> Fitted:
    warnings: list[str] = []
    inputs, outputs, labels, names = _signals(log, request, warnings)
    data, cut = Data.scaled(inputs, outputs), round(len(inputs) * (1 - _HELD_OUT))
    inputs = held(held(inputs)[::-1])[::-1]
    search = Search(data, cut, labels)
    best = search.best(request.modes)
    if not np.isfinite(best.score):
        raise InputError(f"{log.source}: its last quarter has too few readings to test a fit on")

    def build(recipe: _Recipe, steps: int) -> tuple[SwitchingModel, str]:
        regimes, stopped = _cook(recipe, data.first(steps), best, labels)
        modes = names or [str(n) for n in range(1, len(regimes.shifts) + 1)]
        regimes = regimes if names else _in_order_of_output(regimes)
        return to_model(regimes, data, request.inputs, request.outputs, modes), stopped

    recipes = [_Recipe(None, False), _Recipe(None, True)]
    if best.regimes.gate is None:
        recipes += [
            _Recipe(order, True) for order in (1, 2) if order < best.regimes.structure.order
        ]
    start, results = max(0, cut - WARM_UP), []
    for recipe in with_progress(recipes, len(recipes), "refining"):
        model = build(recipe, cut)[0]
        predicted, modes = (
            each[cut - start :] for each in tracked(model, inputs[start:], outputs[start:])
        )
        error = np.sqrt(np.nanmean((predicted - outputs[cut:]) ** 2, axis=0) + 1e-300)
        size = _WORTH * np.log(len(model.initial_mean)) - 0.01 * recipe.em
        size += 0.0 if labels is None else _WRONG_MODE * np.mean(modes != labels[cut:])
        results.append(
            (np.nan_to_num(np.log(error).mean(), nan=np.inf) + size, recipe, model, predicted)
        )
    _, recipe, model, predicted = min(results, key=lambda result: result[0])
    blind = np.where(np.arange(len(outputs))[:, None] < cut, outputs, np.nan)
    free = tracked(model, inputs[start:], blind[start:])[0][cut - start :]
    final, stopped = build(recipe, len(inputs))
    if stopped:
        warnings.append(f"EM ended early, as {stopped}; its last good model is kept")
    method = "least squares, then EM" if recipe.em else "least squares; EM did no better"
    return Fitted(final, method, search.tried, warnings, cut, outputs[cut - 1 :], predicted, free)


def tracked(model: SwitchingModel, inputs: Floats, outputs: Floats) -> tuple[Floats, Floats]:
    """Each step's outputs as the filter expects them, and its likeliest mode once it has them."""
    tracker, expected, modes = SwitchingFilter(model), np.empty_like(outputs), np.empty(len(inputs))
    with np.errstate(all="ignore"):
        for step, (given, readings) in enumerate(zip(inputs, outputs, strict=True)):
            expected[step] = tracker.predict(given).mean
            tracker.update(readings, ~np.isnan(readings))
            modes[step] = tracker.probabilities.argmax()
    return expected, modes


def _signals(
    log: Log, request: Request, warnings: list[str]
) -> tuple[Floats, Floats, Integers | None, list[str]]:
    """Inputs, outputs, and each step's mode with the modes' names if the log has them."""
    if not request.inputs or not 1 <= len(request.outputs) <= MOST_STATES:
        raise InputError(f"fit: give some --inputs, and 1 to {MOST_STATES} --outputs")
    columns = {tag: gridded(log, tag)[-MOST_STEPS:] for tag in (*request.inputs, *request.outputs)}
    if log.time[-1] - log.time[0] > MOST_STEPS * log.period:
        warnings.append(f"only the last {MOST_STEPS:,} periods are used")
    for tag, column in columns.items():
        known, is_output = column[~np.isnan(column)], tag in request.outputs
        if len(known) < (LEAST_ROWS if is_output else 1):
            raise InputError(
                f"{log.source}: '{tag}' has {len(known)} values, which is too few to fit"
            )
        if not np.ptp(known) and is_output:
            raise InputError(
                f"{log.source}: the output '{tag}' is constant, so there is nothing to fit"
            )
        if not np.ptp(known):
            warnings.append(
                f"the input {tag} is constant, so its effect is unknown and taken as none"
            )
    for (one, a), (other, b) in itertools.combinations(columns.items(), 2):
        if np.array_equal(a, b, equal_nan=True):
            warnings.append(f"{other} is a copy of {one}")
    inputs, outputs = (
        np.column_stack([columns[t] for t in tags]) for tags in (request.inputs, request.outputs)
    )
    if not request.labels:
        return inputs, outputs, None, []
    marks = held(held(gridded(log, request.labels)[-MOST_STEPS:, None])[::-1])[::-1, 0]
    values, labels = np.unique(marks, return_inverse=True)
    if (
        np.isnan(marks).any()
        or len(values) > MOST_MODES
        or request.modes not in (None, len(values))
    ):
        raise InputError(
            f"{log.source}: '{request.labels}' has {len(values)} different values; --labels needs "
            f"{request.modes or f'1 to {MOST_MODES}'}"
        )
    return inputs, outputs, labels, [f"{value:g}" for value in values]


def _cook(recipe: _Recipe, data: Data, best: Trial, labels: Integers | None) -> tuple[Regimes, str]:
    regressors, steps = Regressors(data, best.regimes.structure), len(data.inputs)
    modes = np.eye(len(best.regimes.shifts))
    if labels is None:
        regimes, beliefs = stage.improved(regressors, best.regimes, 20)
        path = beliefs.after.argmax(axis=1)
    else:
        path = labels[:steps]
        regimes = stage.from_labels(regressors, modes[path], best.regimes.gate is not None)
    if recipe.order:
        regressors = Regressors(data, replace(regressors.structure, order=recipe.order, taps=3))
        regimes = replace(_from_smoothed(regressors, path, modes), switching=regimes.switching)
    if labels is not None:
        path = _as_felt(regressors, regimes, path)
        if not recipe.order:
            regimes = stage.from_labels(regressors, modes[path], regimes.gate is not None)
    if not recipe.em:
        return regimes, ""
    rounds = int(np.clip(_EM_WORK / steps / max(regressors.states, 3) ** 2, 4, 40))
    refined = refine(regressors, regimes, path, rounds)
    return refined.regimes, refined.stopped


def _from_smoothed(regressors: Regressors, path: Integers, modes: Floats) -> Regimes:
    """Noise biases least squares, above all at a low order, and EM cannot move a dead time.

    One low-pass filter on both sides of a linear equation leaves it true, and takes the noise out.
    """
    smooth = Regressors(regressors.data, regressors.structure)
    for _ in range(2):
        smooth.x, smooth.y = (
            lfilter([0.25], [1, -0.75], each, axis=0) for each in (smooth.x, smooth.y)
        )
    upset = (np.diff(path, prepend=-1) != 0) | ~regressors.known
    settled = np.convolve(upset, np.ones(_SETTLING_STEPS))[: len(path)] == 0
    plain = stage.least_squares(regressors, modes[path])
    if (np.bincount(path[settled], minlength=len(modes)) < _SETTLING_STEPS).any():
        return plain
    smooth.known = settled
    return replace(stage.least_squares(smooth, modes[path]), noise=plain.noise)


def _as_felt(regressors: Regressors, regimes: Regimes, labels: Integers) -> Integers:
    """A label changes with the cause. The outputs may feel it only after the dead time."""
    dead = (regimes.shifts + min(regressors.structure.dead))[labels]
    errors = ((regressors.y - regressors.x @ regimes.coefficients) ** 2).sum(
        axis=2
    ) * regressors.known
    steps = np.arange(len(labels))
    options = [labels[np.clip(steps - late, 0, steps)] for late in (0, dead - 1, dead)]
    felt: Integers = min(options, key=lambda path: float(errors[path, steps].sum()))
    return felt


def _in_order_of_output(regimes: Regimes) -> Regimes:
    """So that mode 1 has the lowest first output at the mean inputs, whatever the search did."""
    transitions = regimes.system()[0]
    outputs = regimes.noise.shape[1]
    settle = np.linalg.pinv(np.eye(transitions.shape[1]) - transitions)[:, 0, :outputs]
    order = np.argsort((settle * regimes.coefficients[:, -1]).sum(axis=1))
    return replace(
        regimes,
        coefficients=regimes.coefficients[order],
        shifts=regimes.shifts[order],
        noise=regimes.noise[order],
        switching=regimes.switching[order[:, None], order],
        gate=None if regimes.gate is None else regimes.gate[order],
    )
