"""The fit of a neural asset: its rows, its keys, and its trial from cold on the held-out rows."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.neural import NeuralAsset, model_json
from tools.data.model import Model
from tools.evaluate.holdout import first_held_out
from tools.fit.job import FitJob
from tools.fit.neural import trial as trials
from tools.fit.neural.commissioning import HELD_OUT, Commissioned, Filters, fit_neural
from tools.fit.neural.options import NeuralOptions
from tools.fit.neural.pilot import Rows
from tools.fit.refit import check_runs, refitted, with_diagnosis_of
from tools.fit.result import Fit, FitTable
from tools.fit.rows import Steps, check_period, stepped
from tools.fit.sensor_tests import tuned_tests
from tools.fit.uses import too_narrow, verdict_of

_MODEL_FILE = "model.json"
_FEWEST_ROWS, _MOST_ROWS, _FEWEST_REFERENCES = 300, 100_000, 25
_TRIED = "The log of the squared error on validation rows, early in training. Lower is better."


def fit(log: Log, options: NeuralOptions, base: Model | None = None) -> Fit:
    job = FitJob(log, options, base)
    names, columns = options.names(base), options.references(base)
    inputs, readings = options.site_tags(base)
    if base:
        check_period(job.log, base.asset.period)
    period = base.asset.period if base else job.log.period
    assumed, keys = options.assumed_model(base, period), _keys(job, options, period)
    if assumed:  # what the base has that this family cannot serve is told before the training
        check_runs(refitted(options.name, base, NeuralAsset, {}, [], **keys, filter="ekf"))
    tags = [*readings, *(columns.get(state) for state in names.states)]
    steps = _checked(job, stepped(job.log, inputs, tags), inputs, tags)
    others = steps.others.copy()
    for i in np.flatnonzero([tag in columns.values() for tag in readings]):
        others[~trials.shown_rows(len(others)), i] = np.nan
        job.warnings.append(trials.withheld_warning(readings[i]))
    rows = Rows(steps.inputs, *np.hsplit(others, [len(readings)]))
    try:
        with np.errstate(all="ignore"):
            found = fit_neural(rows, names, assumed, options.seed, options.rounds)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"{job.log.source}: {error}") from None

    model = _model(job, keys, found, job.log, job.warnings)
    model = with_diagnosis_of(base, model, job.log, job.warnings)
    cut = first_held_out(len(steps), HELD_OUT)
    early = _model(job, keys, found.early, job.log.part(job.log.time < steps.time[cut]), [])
    trial, uses = trials.tried(job, early, found, steps, cut, columns)
    if narrow := too_narrow(uses):
        job.warnings.append(
            f"the band is too narrow on the held-out rows for {', '.join(narrow[:5])}"
        )
    verdict = "\n".join(
        [
            verdict_of(uses, len(steps) - cut),
            *_choice(found, readings, bool(columns)),
            *_hidden(found),
        ]
    )
    tried = [(hidden, f"{score:.2f}") for hidden, score in found.tried.items()]
    tables = [FitTable("What was tried", _TRIED, ("hidden units", "score"), tried)]
    return job.finish("neural", model, verdict, trial, uses=uses, tables=tables)


def _keys(job: FitJob, options: NeuralOptions, period: float) -> dict[str, Any]:
    """An asset that published every state goes on doing so, and one that did not gains some."""
    spec, referenced = options.spec(job.base), tuple(options.references(job.base))
    keys = {"estimator": "neural", "period": period, "model": spec, "model_file": None}
    if job.base is None:
        return keys | {"outputs": referenced if spec else ()}
    published = getattr(job.base.asset, "outputs", ())
    return keys | {"outputs": tuple(dict.fromkeys([*published, *referenced])) if published else ()}


def _model(
    job: FitJob, keys: dict[str, Any], found: Filters, log: Log, warnings: list[str]
) -> Model:
    files = {_MODEL_FILE: model_json(found.design, found.extended, keys["period"])}
    keys = keys | {
        "model_file": _MODEL_FILE,
        "filter": "ekf" if found.prefers_extended else "neural",
    }
    model = refitted(job.options.name, job.base, NeuralAsset, files, warnings, **keys)
    return tuned_tests(model if job.base else replace(model, code_dir=Path.cwd()), log, warnings)


def _checked(job: FitJob, steps: Steps, inputs: list[str], tags: Sequence[str | None]) -> Steps:
    source = job.log.source
    if len(steps) < _FEWEST_ROWS:
        raise InputError(f"{source}: has {len(steps)} rows with inputs; it takes {_FEWEST_ROWS}")
    if len(steps) > _MOST_ROWS:
        job.warnings.append(f"only the last {_MOST_ROWS:,} rows were used")
    steps = steps[-_MOST_ROWS:]
    cut = first_held_out(len(steps), HELD_OUT)
    for tag, values in zip(tags, steps.others.T, strict=True):
        early, late = (part[~np.isnan(part)] for part in np.split(values, [cut]))
        few = len(early) + len(late) < _FEWEST_REFERENCES or min(len(early) // 4, len(late)) < 3
        if tag and few:
            raise InputError(
                f"{source}: '{tag}' has {len(early)} values, and {len(late)} more in the last "
                f"fifth; it takes {_FEWEST_REFERENCES}, spread over the log"
            )
        if tag and not np.ptp(early):
            raise InputError(f"{source}: '{tag}' never changes, so there is nothing to learn")
    for tag in np.compress(np.ptp(steps.inputs[:cut], axis=0) == 0, inputs):
        job.warnings.append(f"the input {tag} never changes, so its effect is not learned")
    return steps


def _hidden(found: Commissioned) -> list[str]:
    if not found.unrevealed:
        return []
    return [
        f"In this log the readings say little of {', '.join(found.unrevealed)}. Learning "
        "cannot correct what it cannot see, so those bands stay wide. Give --states if you can."
    ]


def _choice(found: Commissioned, readings: list[str], referenced: bool) -> list[str]:
    """Which of the two filters the site file names, if that needs saying."""
    if not found.prefers_extended:
        if not found.early.prefers_extended:
            return []
        return ['The site file says filter = "neural", as on these rows that clearly beat the EKF.']
    why = "the neural filter does not clearly beat it from cold"
    if not referenced:
        why = "with no true values only that can learn this plant's constants"
    said = f'The site file says filter = "ekf", as {why}.'
    if found.extended and found.extended.curve:
        mended = np.compress(found.extended.curve.weights.any(axis=0), readings)
        said += f" It has learned a curve for {', '.join(mended)}."
    return [said]
