"""A switching model from a log: search, both stages, and a last choice by the filter itself."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers
from firmware_py.switching import SwitchingFilter, SwitchingModel
from firmware_py.switching.model import MOST_MODES
from tools.common.terminal import with_progress
from tools.data.grid import gridded, held
from tools.evaluate.comparison import against
from tools.evaluate.holdout import first_held_out
from tools.fit.linear import ARX, RIDGE
from tools.fit.moments import known_rms
from tools.fit.switching import regimes as stage
from tools.fit.switching import settings
from tools.fit.switching.both_ways import fitted_both_ways
from tools.fit.switching.data import Data, Regimes, Regressors, to_model
from tools.fit.switching.em import refine
from tools.fit.switching.free_run import excused, free_errors, settling
from tools.fit.switching.options import SwitchingOptions
from tools.fit.switching.plain import plain_model
from tools.fit.switching.search import ScoredRegimes, Search

LEAST_ROWS, MOST_STEPS = 60, 20_000
WARM_UP = 30  # steps that the filter gets before it is scored


class Tracked(NamedTuple):
    expected: Floats  # each step's outputs, before the filter has them
    modes: Floats  # its likeliest mode, once it has
    sd: Floats  # of `expected`


@dataclass(frozen=True)
class Identified:
    model: SwitchingModel
    method: str
    tried: list[ScoredRegimes]
    warnings: list[str]
    rivals: dict[str, SwitchingModel]  # the plain linear models, on the same rows


@dataclass(frozen=True)
class _Method:
    """How to make a model from the search's findings."""

    name: str
    start: ScoredRegimes | None  # else it is a plain linear model
    em: bool = False
    on_free_run: bool = False
    order: int | None = None  # of a small model from smoothed signals; else the search's own


@dataclass(frozen=True)
class _Finalist:
    method: _Method
    regimes: Regimes
    one_step: Tracked  # on the validation steps
    free: Tracked


def identify(log: Log, options: SwitchingOptions) -> Identified:
    warnings: list[str] = []
    inputs, outputs, labels, names = _signals(log, options, warnings)
    data, cut = Data.scaled(inputs, outputs), first_held_out(len(inputs), settings.TUNED.validating)
    inputs = held(held(inputs)[::-1])[::-1]
    if np.isnan(outputs[:cut]).all(axis=0).any():
        raise InputError(f"{log.source}: an output has no readings before its last quarter")
    search = Search(data, cut, labels)
    best = search.best(options.modes)
    if not np.isfinite(best.score):
        raise InputError(f"{log.source}: its last quarter has too few readings to test a fit on")

    def estimated(method: _Method, steps: int) -> tuple[Regimes, str]:
        part = data.first(steps)
        if method.start:
            return _estimate(method, part, method.start, labels if method.start is best else None)
        regimes = plain_model(part, search.line.regimes.structure.dead, method.on_free_run)
        return settling(Regressors(part, regimes.structure), regimes, np.zeros(steps, int)), ""

    def model_of(regimes: Regimes) -> SwitchingModel:
        labelled = len(names) == len(regimes.shifts)
        modes = names if labelled else [str(n) for n in range(1, len(regimes.shifts) + 1)]
        regimes = regimes if labelled else _in_order_of_output(regimes)
        return to_model(regimes, data, [*options.inputs], [*options.outputs], modes)

    def tried(method: _Method) -> _Finalist:
        model = model_of(regimes := estimated(method, cut)[0])
        rows = np.arange(max(0, cut - max(WARM_UP, 2 * model.history)), len(inputs))
        blind = np.where(rows[:, None] < cut, outputs[rows], np.nan)
        runs = (tracked(model, inputs[rows], seen) for seen in (outputs[rows], blind))
        return _Finalist(method, regimes, *(Tracked(*(a[rows >= cut] for a in r)) for r in runs))

    methods = _methods(best, search.line, labels is not None)
    candidates = [*map(tried, with_progress(methods, len(methods), "refining"))]
    linear = {ARX: candidates[-2], RIDGE: candidates[-1]}
    if options.modes or labels is not None:
        candidates = [c for c in candidates if len(c.regimes.shifts) == len(best.regimes.shifts)]
    own_labels = None if labels is None else labels[cut:]
    chosen = min(
        candidates, key=lambda candidate: _cost(candidate, outputs[cut:], linear, own_labels)
    )
    final, stopped = estimated(chosen.method, len(inputs))
    if stopped:
        warnings.append(f"EM ended early, as {stopped}; its last good model is kept")
    after, before = (free_errors(Regressors(data, r.structure), r) for r in (final, chosen.regimes))
    if labels is None and not (after <= settings.TUNED.refit_may_lose * before).all():
        warnings.append("fitted on all the rows it ran free worse, so the last quarter is left out")
        final = chosen.regimes
    rivals = {name: model_of(estimated(own.method, len(inputs))[0]) for name, own in linear.items()}
    return Identified(model_of(final), chosen.method.name, search.tried, warnings, rivals)


def _methods(best: ScoredRegimes, line: ScoredRegimes, labelled: bool) -> list[_Method]:
    """The last two are the plain linear rivals."""
    methods = [_Method("least squares", best)]
    orders = [n for n in (1, 2) if n < best.regimes.structure.order and best.regimes.gate is None]
    methods += [_Method("least squares, then EM", best, em=True, order=n) for n in (None, *orders)]
    starts = [] if labelled else [line] if best is line else [best, line]
    starts = [
        found for found in starts if found.regimes.coefficients.size <= settings.TUNED.most_moved
    ]
    methods += [_Method("least squares, then its free run", s, on_free_run=True) for s in starts]
    return [*methods, _Method(ARX, None), _Method(RIDGE, None, on_free_run=True)]


def _cost(
    candidate: _Finalist, readings: Floats, linear: dict[str, _Finalist], labels: Integers | None
) -> float:
    """Mostly the log of its error one step ahead. But it may not run free worse than a line."""
    one_step, free = (run.expected - readings for run in (candidate.one_step, candidate.free))
    states = candidate.regimes.structure.order * readings.shape[1]
    cost = np.log(known_rms(one_step) + 1e-300).mean() + settings.TUNED.worth_of_states * np.log(
        states
    )
    cost -= settings.TUNED.em_is_sounder * candidate.method.em
    if labels is not None:
        cost += settings.TUNED.wrong_mode * np.mean(candidate.one_step.modes != labels)
    else:
        losses = []
        for i, errors in enumerate(free.T):
            rivals = {name: (c.free.expected - readings)[:, i] for name, c in linear.items()}
            strongest = against(errors, rivals)[0]
            excess = np.nan_to_num(
                np.log((strongest.rmse + 1e-300) / (strongest.rival_rmse + 1e-300))
            )
            cost += settings.TUNED.free_share * excess / len(free.T)
            losses.append(
                settings.TUNED.loss_weight * max(excess - excused(candidate.regimes), 0.0)
            )
        cost += np.mean(losses)
    return float(cost) if np.isfinite(candidate.free.expected).all() else np.inf


def tracked(model: SwitchingModel, inputs: Floats, outputs: Floats) -> Tracked:
    many = 100 if len(model.initial_mean) <= settings.TUNED.few_states else 15
    tracker = SwitchingFilter(model, particles=many if len(model.modes) > 1 else 1)
    run = Tracked(np.empty_like(outputs), np.empty(len(inputs)), np.empty_like(outputs))
    with np.errstate(all="ignore"):
        for step, (given, readings) in enumerate(zip(inputs, outputs, strict=True)):
            prediction = tracker.predict(given)
            run.expected[step], run.sd[step] = (
                prediction.mean,
                np.sqrt(prediction.covariance.diagonal()),
            )
            tracker.update(readings, ~np.isnan(readings))
            run.modes[step] = tracker.probabilities.argmax()
    return run


def _signals(
    log: Log, options: SwitchingOptions, warnings: list[str]
) -> tuple[Floats, Floats, Integers | None, list[str]]:
    """Inputs, outputs, and each step's mode with the modes' names if the log has them."""
    columns = {tag: gridded(log, tag)[-MOST_STEPS:] for tag in (*options.inputs, *options.outputs)}
    for tag, column in columns.items():
        known, is_output = column[~np.isnan(column)], tag in options.outputs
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
        np.column_stack([columns[t] for t in tags]) for tags in (options.inputs, options.outputs)
    )
    if not options.labels:
        return inputs, outputs, None, []
    marks = held(held(gridded(log, options.labels)[-MOST_STEPS:, None])[::-1])[::-1, 0]
    values, labels = np.unique(marks, return_inverse=True)
    if (
        np.isnan(marks).any()
        or len(values) > MOST_MODES
        or options.modes not in (None, len(values))
    ):
        raise InputError(
            f"{log.source}: '{options.labels}' has {len(values)} different values; --labels needs "
            f"{options.modes or f'1 to {MOST_MODES}'}"
        )
    return inputs, outputs, labels, [f"{value:g}" for value in values]


def _estimate(
    method: _Method, data: Data, best: ScoredRegimes, labels: Integers | None
) -> tuple[Regimes, str]:
    regressors, steps = Regressors(data, best.regimes.structure), len(data.inputs)
    modes = np.eye(len(best.regimes.shifts))
    if labels is None:
        regimes, beliefs = stage.improved(regressors, best.regimes, 20)
        path = beliefs.after.argmax(axis=1)
    else:
        path = labels[:steps]
        regimes = stage.from_labels(regressors, modes[path], best.regimes.gate is not None)
    if method.order:
        regressors = Regressors(data, replace(regressors.structure, order=method.order, taps=3))
        regimes = replace(_from_smoothed(regressors, path, modes), switching=regimes.switching)
    if labels is not None:
        path = _as_felt(regressors, regimes, path)
        if not method.order:
            regimes = stage.from_labels(regressors, modes[path], regimes.gate is not None)
    if method.on_free_run:
        regimes = fitted_both_ways(regressors, settling(regressors, regimes, path), path)
    if not method.em:
        return settling(regressors, regimes, path), ""
    rounds = int(np.clip(settings.TUNED.em_work / steps / max(regressors.states, 3) ** 2, 4, 40))
    refined = refine(regressors, regimes, path, rounds)
    return settling(regressors, refined.regimes, path), refined.stopped


def _from_smoothed(regressors: Regressors, path: Integers, modes: Floats) -> Regimes:
    """Noise biases least squares, above all at a low order, and EM cannot move a dead time.

    One low-pass filter on both sides of a linear equation leaves it true, and takes the noise out.
    """
    smooth = Regressors(regressors.data, regressors.structure)
    for _ in range(2):
        smooth.x, smooth.y = (
            lfilter([0.25], [1, -0.75], series, axis=0) for series in (smooth.x, smooth.y)
        )
    upset = (np.diff(path, prepend=-1) != 0) | ~regressors.known
    settled = np.convolve(upset, np.ones(settings.TUNED.settling_steps))[: len(path)] == 0
    plain = stage.least_squares(regressors, modes[path])
    if (np.bincount(path[settled], minlength=len(modes)) < settings.TUNED.settling_steps).any():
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
