"""A soft sensor from a course, in two rounds.

The trial is designed and taught on the first results, and then run on the rest as a gateway would
run it. The model that is shipped is designed and taught on them all. Its own errors there would
flatter it, so it takes its band and its blend from the trial.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.soft import SoftModel
from tools.fit import verdict
from tools.fit.lab_results import Results
from tools.fit.moments import clipped, mean_square
from tools.fit.soft.course import Course
from tools.fit.soft.design import LAB_ALONE, LAST_LAB, Design, design_for
from tools.fit.soft.effects import Effect, effects
from tools.fit.soft.forward import Run, run_forward

_HELD_OUT, _FEWEST_HELD_OUT, _MOST_HELD_OUT = 0.3, 4, 400
_MOST_TAUGHT = 1000  # results; of more, the older ones are thinned
_RECENT = 400  # results whose errors make the model's promise
_HINT = 5.0  # the most by which a candidate starts the trial behind, in the log of its weight
_OUTVOTED = 8.0  # likewise, how far all start behind one that beat their blend


@dataclass(frozen=True)
class Trial:
    """Errors are of what was said as each held-out sample was drawn; NaN if it was rejected."""

    results: Results
    errors: Floats
    sd: Floats
    candidates: dict[str, Floats]  # the errors of each
    alone: str | None  # the candidate that beat the blend, if one did; `errors` are then its own


@dataclass(frozen=True)
class Fitted:
    model: SoftModel
    trial: Trial
    effects: list[Effect]
    wild: int  # results that were left out as mistakes


def fit_soft(course: Course) -> Fitted:
    count = len(course.results)
    cut = count - min(max(round(_HELD_OUT * count), _FEWEST_HELD_OUT), _MOST_HELD_OUT)
    first, rest = course.of(slice(cut)), course.of(slice(cut, None))
    design = design_for(first)
    taught, promised = _teach(design, first)
    record = taught.schooling.record  # of results that the design has seen, so only a hint
    hint = np.minimum(record - record.min(axis=1, keepdims=True), _HINT)
    run = run_forward(
        taught.regressions,
        replace(taught.schooling, record=hint),
        rest.results,
        design.features(rest),
        promised,
    )
    trial = _judged(run, course.results, design.wild)
    promised = _promised(trial.errors, run, promised)

    plain = mean_square(trial.candidates[LAB_ALONE])

    design = design_for(course)
    plain = design.schooling.plain_variance if math.isnan(plain) else plain
    regressions = _teach(design, course)[0].regressions
    schooling = replace(design.schooling, record=_record(run, trial), plain_variance=plain)
    model = SoftModel(
        course.habits, design.terms, design.bumps, regressions, schooling, promised, 1.0
    )
    found = effects(model, course.of(slice(None, None, count // _RECENT + 1)).terms(model.terms))
    influence = np.array([math.copysign(each.size, each.gain) for each in found])
    memory = np.average([sum(each.timing) for each in found], weights=influence**2 + 1e-300)
    habits = replace(model.inputs, influence=influence)
    model = replace(model, inputs=habits, memory_steps=max(float(memory), 0.1))
    return Fitted(model, trial, found, int(design.wild.sum()))


def _teach(design: Design, course: Course) -> tuple[Run, float]:
    """The run, and the variance that its later errors promise."""
    sound = (~design.wild).nonzero()[0]
    if len(sound) > _MOST_TAUGHT:
        newest = _MOST_TAUGHT // 4
        older = np.linspace(0, len(sound) - newest - 1, _MOST_TAUGHT - newest).round().astype(int)
        sound = np.append(sound[older], sound[-newest:])
    course = course.of(sound)
    results, features = course.results, design.features(course)
    spread = float(course.results.value.var()) or 1.0
    run = run_forward(design.regressions, design.schooling, results, features, spread)
    later = np.where(np.arange(len(sound)) >= len(sound) // 2, run.estimate - results.value, np.nan)
    return run, _promised(later, run, spread)


def _promised(errors: Floats, run: Run, otherwise: float) -> float:
    fresh = (errors / np.sqrt(run.grown))[~np.isnan(errors)][-_RECENT:]
    if len(fresh) < 2:
        return otherwise
    return max(float(np.mean(clipped(fresh) ** 2)) * (1 + 2 / len(fresh)), 1e-9 * otherwise)


def _judged(run: Run, results: Results, wild: Mask) -> Trial:
    """`run` is of the last of `results`, and `wild` of those before."""
    held_out = results[len(wild) :]
    names = [name for each in run.regressions for name in each.names]
    candidates = dict(zip(names, run.candidates.T - held_out.value, strict=True))
    believed = ~np.append(wild, np.isnan(run.estimate))
    sound = results[believed]
    last, of_last = sound.last_known(), np.full(len(results), np.nan)
    of_last[believed] = np.where(last >= 0, sound.value[last] - sound.value, np.nan)
    candidates[LAST_LAB] = of_last[len(wild) :]
    errors, alone = run.estimate - held_out.value, None
    comparisons = verdict.against(errors, candidates)
    if any(each.outcome is verdict.Outcome.WORSE for each in comparisons):
        alone = comparisons[0].rival
        errors = candidates[alone]
    return Trial(held_out, errors, run.sd, candidates, alone)


def _record(run: Run, trial: Trial) -> Floats:
    if trial.alone is None:
        return run.schooling.record
    behind = [_OUTVOTED * (name != trial.alone) for name in trial.candidates]
    return np.tile(behind, (len(run.schooling.record), 1))
