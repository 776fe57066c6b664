"""From a design to a soft sensor: its candidates are taught, and its band is set.

A model's errors on the results that it was designed on would flatter it. So the model that is
shipped takes its band and its ensemble's weights from an earlier model's run on later results.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.soft import SoftModel
from tools.fit.moments import clipped, mean_square
from tools.fit.soft.design import Design, design_for
from tools.fit.soft.effects import Effect, effects
from tools.fit.soft.forward import Run, run_forward
from tools.fit.soft.settings import FitSettings
from tools.fit.soft.statistics import with_cross_check
from tools.fit.soft.training import TrainingSet

_RECENT = 400  # results whose errors make the model's promise, or over which effects are averaged
_FEWEST_TO_PROMISE = 2


@dataclass(frozen=True)
class Taught:
    design: Design
    model: SoftModel
    effects: list[Effect]


def teach(
    training: TrainingSet, batch: str | None, settings: FitSettings, tried: Run | None = None
) -> Taught:
    """`tried` is the run of an earlier model on results that it had not seen."""
    design = design_for(training, settings)
    sound = training.of(_thinned((~design.mistakes).nonzero()[0], settings.most_taught))
    spread = float(sound.results.value.var()) or 1.0
    run = run_forward(design, sound, spread)
    variance = _promised(run, slice(len(run.errors) // 2, None), spread)
    losses = run.taught.prior.losses
    hint = np.minimum(losses - losses.min(axis=1, keepdims=True), settings.largest_hint)
    prior = replace(run.taught.prior, losses=hint, plain_variance=_plain(run, spread))
    if tried:
        variance = _promised(tried, slice(None), variance)
        losses = _losses_of(design.candidates, tried)
        prior = replace(prior, losses=losses, plain_variance=_plain(tried, prior.plain_variance))
    design = replace(run.taught, prior=prior)

    some = training.of(slice(None, None, len(training.results) // _RECENT + 1))
    found = effects(design, some.terms(design.terms))
    influence = np.array([math.copysign(effect.size, effect.gain) for effect in found])
    memory = np.average([sum(effect.timing) for effect in found], weights=influence**2 + 1e-300)
    statistics = with_cross_check(
        replace(training.statistics, influence=influence),
        training.inputs[training.logged],
        training.interval,
        variance,
        settings,
    )
    model = SoftModel(
        inputs=statistics,
        terms=design.terms,
        bumps=design.rbf,
        regressions=design.regressions,
        schooling=prior,
        variance=variance,
        memory_steps=max(float(memory), 0.1),
        processes=design.processes,
        batch=batch,
    )
    return Taught(design, model, found)


def _thinned(results: Integers, most: int) -> Integers:
    if len(results) <= most:
        return results
    newest = most // 4
    older = np.linspace(0, len(results) - newest - 1, most - newest).round().astype(int)
    return np.append(results[older], results[-newest:])


def _promised(run: Run, part: slice, otherwise: float) -> float:
    """The variance of an error just after a result. The band is for results that can be true."""
    fresh = (run.errors / np.sqrt(run.grown))[part][(run.used & run.in_known_batch)[part]][
        -_RECENT:
    ]
    if len(fresh) < _FEWEST_TO_PROMISE:
        return otherwise
    return max(float(np.mean(clipped(fresh) ** 2)) * (1 + 2 / len(fresh)), 1e-9 * otherwise)


def _plain(run: Run, otherwise: float) -> float:
    """The variance of the error of the lab alone, which is the last candidate."""
    variance = mean_square(run.candidate_errors[run.used, -1])
    return otherwise if math.isnan(variance) else variance


def _losses_of(names: list[str], tried: Run) -> Floats:
    """A candidate that the earlier model lacked is given the median of the others'."""
    losses = tried.taught.prior.losses
    by_name = dict(zip(tried.taught.candidates, losses.T, strict=True))
    return np.column_stack([by_name.get(name, np.median(losses, axis=1)) for name in names])
