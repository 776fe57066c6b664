"""The fit of a soft sensor to all the rows, and its trial: a second fit, to the early rows.

The trial model knows nothing of the held-out rows, not even the inputs' means. The real engine runs
it through them, and every lab result there counts in the verdict.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import SensorConfig
from edge_agent.site.families.soft import SoftAsset
from edge_agent.site.families.soft_file import model_json
from edge_agent.site.lab import ReferenceConfig
from firmware_py.core.arrays import Floats
from firmware_py.soft import SoftModel
from firmware_py.soft.sensor import OUTPUT
from tools.data.lab_results import Results, results_in
from tools.data.model import Model
from tools.data.profile import profiles
from tools.evaluate.holdout import first_held_out
from tools.fit.job import FitJob
from tools.fit.refit import refitted, settings_of, with_diagnosis_of
from tools.fit.result import Fit, HeldOutTrial
from tools.fit.soft import tables
from tools.fit.soft.forward import Run, run_forward
from tools.fit.soft.options import SoftOptions
from tools.fit.soft.rivals import rivals_on
from tools.fit.soft.settings import DEFAULTS, FitSettings
from tools.fit.soft.teaching import teach
from tools.fit.soft.training import TrainingSet, continuation, training_set
from tools.fit.uses import Use, verdict_of

_MODEL_FILE = "model.json"
_FEW_RESULTS, _FEWEST_EARLY = 40, 4
_MOST_WARMING = 0.15  # of the early results
_MOST_ROWS_TRIED, _ENOUGH_TRIED = 50_000, 60  # the second counts results, and goes first
_SHORT_HISTORY, _CHEAP_HISTORY = 50, 600  # steps; a lab is sometimes later than the log shows
_MOST_RESULTS_SHOWN, _MOST_ROWS_SHOWN = 300, 3000


@dataclass(frozen=True)
class _Tried:
    trial: HeldOutTrial
    use: Use
    run: Run  # of the trial's learner alone
    candidate_errors: Floats  # (held-out results, candidates)


def fit(
    log: Log, options: SoftOptions, base: Model | None = None, settings: FitSettings = DEFAULTS
) -> Fit:
    """`base` is a soft sensor that is fitted again. Its settings stay, but not its weights."""
    options = options.completed(base)
    job = FitJob(log, options, base)
    log, results = job.log, _results(job.log, options)
    training = training_set(log, options.inputs, options.batch, results, job.warnings, settings)
    _check_batches(training, options, job)
    tried = _tried(job, options, results, training, settings)
    taught = teach(training, options.batch, settings, tried.run if tried else None)
    job.warnings += _about_the_lab(options, results, int(taught.design.mistakes.sum()))
    found = [tables.inputs_table(taught, log.period)]
    verdict = "Verdict: untested. The log is too short to hold lab results out of the fit."
    if tried:
        found.append(tables.candidates_table(taught, tried.run, tried.candidate_errors))
        alarms = f"Alarms raised on the held-out rows: {tried.trial.score.alarms.count}."
        verdict = f"{verdict_of([tried.use], tried.use.count, 'lab results')}\n{alarms}"
    first_shown = int(np.searchsorted(log.time, results.drawn[-_MOST_RESULTS_SHOWN:].min()))
    model = _model(taught.model, log, options, training, base)
    return job.finish(
        "soft",
        with_diagnosis_of(base, model, log, job.warnings),
        verdict,
        tried.trial if tried else None,
        uses=[tried.use] if tried else [],
        tables=found,
        shown=log.part(slice(max(first_shown, len(log.time) - _MOST_ROWS_SHOWN), None)),
        details=taught,
    )


def _results(log: Log, options: SoftOptions) -> Results:
    return results_in(log, str(options.reference), options.sampled_at, options.delay or 0.0)


def _tried(
    job: FitJob, options: SoftOptions, results: Results, whole: TrainingSet, settings: FitSettings
) -> _Tried | None:
    since, start = _hold_out(job.log, whole, settings)
    before = job.log.part(job.log.time < since)
    if len(before.time) < 2:
        return None
    try:
        early = training_set(
            before, options.inputs, options.batch, _results(before, options), [], settings,
            fewest=_FEWEST_EARLY,
        )  # fmt: skip
    except InputError:
        return None
    taught = teach(early, options.batch, settings)
    later = continuation(early, job.log, options.batch, results[results.drawn >= since])
    trial = job.try_out(_model(taught.model, before, options, whole, job.base), start, since=since)
    pairs = trial.score.pairs.get(OUTPUT)
    if pairs is None or not len(later.results) or np.isfinite(pairs.errors).sum() < 2:
        return None
    use = Use.of(OUTPUT, pairs, rivals_on(pairs, taught.design, early, later, results))
    run = run_forward(taught.design, later, taught.model.variance)
    held_out = later.time[np.searchsorted(later.logged, later.rows)] >= start
    return _Tried(trial, use, run, run.candidate_errors[held_out])


def _hold_out(log: Log, whole: TrainingSet, settings: FitSettings) -> tuple[float, float]:
    """The times at which the trial begins, and from which it is scored.

    In between its lags fill, as those of a gateway that has run for a while are full.
    """
    drawn = np.sort(whole.time[np.searchsorted(whole.logged, whole.rows)])
    recent = np.count_nonzero(drawn >= log.time[-_MOST_ROWS_TRIED:][0])
    held_out = len(drawn) - first_held_out(len(drawn))
    held_out = min(held_out, settings.most_held_out, max(int(recent), _ENOUGH_TRIED))
    cut = len(drawn) - max(held_out, settings.fewest_held_out)
    start = float(drawn[cut]) - log.period / 2
    earliest = float(drawn[math.ceil((1 - _MOST_WARMING) * cut)]) - log.period / 2
    return max(start - whole.horizon * log.period, earliest), start


def _model(
    model: SoftModel, log: Log, options: SoftOptions, whole: TrainingSet, base: Model | None
) -> Model:
    """The history that it keeps is long enough for the lab of the whole log."""
    longest = float(np.quantile(whole.results.arrived - whole.results.drawn, 0.99)) + 1
    ample = max(4 * longest, longest + 3 * whole.interval, _SHORT_HISTORY)
    reach = math.ceil(max(2 * longest, min(ample, _CHEAP_HISTORY)))
    tags = [*model.inputs.names, model.batch] if model.batch else model.inputs.names
    own_lab = settings_of(base.asset.reference) if base and base.asset.reference else {}
    own_sensors = base.asset.sensor_configs() if base else {}
    lab: dict[str, Any] = own_lab | {
        "tag": options.reference,
        "sampled_at": options.sampled_at,
        "delay": options.delay or 0.0,
        "max_delay": max(reach * log.period, own_lab.get("max_delay", 0.0)),
    }
    sensors = {}
    for tag, profile in profiles(log, tags).items():
        keys = settings_of(own_sensors.get(tag, SensorConfig()))
        if profile.silent_after:
            keys.setdefault("silent_after", profile.silent_after)
        if keys:
            sensors[tag] = SensorConfig(**keys)
    return refitted(
        options.name,
        base,
        SoftAsset,
        {_MODEL_FILE: model_json(model, log.period)},
        [],
        estimator="soft",
        period=log.period,
        model_file=_MODEL_FILE,
        tags={},  # the new model has the site's own names
        sensors=sensors,
        reference=ReferenceConfig(**lab),
    )


def _check_batches(training: TrainingSet, options: SoftOptions, job: FitJob) -> None:
    if not options.batch:
        return
    count = len(np.unique(training.batch[training.logged]))
    if np.isnan(job.log.column(options.batch)).all():
        raise InputError(f"{job.log.source}: --batch {options.batch} has no values")
    if count > len(training.logged) / 2:
        raise InputError(
            f"{job.log.source}: --batch {options.batch} changes at most rows; it must be a tag "
            "that changes only when a new batch begins, such as the batch's number"
        )
    if count < 2:
        job.warnings.append(f"{options.batch} never changes, so the log shows only one batch")
    job.notes.append(f"{job.log.source}: batches: {count:,}")


def _about_the_lab(options: SoftOptions, results: Results, mistakes: int) -> list[str]:
    warnings = []
    if options.sampled_at is None and options.delay is None:
        warnings.append(
            "each sample is taken as drawn when its result came; if the lab takes time, "
            "give --sampled-at or --delay"
        )
    if results.interpolated:
        warnings.append(
            f"{options.reference} runs in straight lines, which tell the next result before it "
            "came and flatter the verdict; export it as it was recorded, not interpolated"
        )
    if mistakes:
        warnings.append(
            f"lab results that look like mistakes are not learned from: {mistakes}; "
            "any that are held out still count in the verdict"
        )
    if len(results) < _FEW_RESULTS:
        warnings.append(f"{len(results)} lab results are few; the model will go on learning")
    return warnings
