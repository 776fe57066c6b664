"""The fit of a switching asset, and its trial: the whole search again, on the early rows alone."""

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.switching import SwitchingAsset, model_json
from firmware_py.core.arrays import Floats
from firmware_py.switching import SwitchingModel
from tools.data.model import Model
from tools.evaluate.holdout import first_held_out
from tools.fit.job import FitJob
from tools.fit.linear import ARX
from tools.fit.predictions import LAST_READING, last_readings, predicted_truth, reading_uses
from tools.fit.refit import refitted, with_diagnosis_of
from tools.fit.result import Fit, FitTable, HeldOutTrial
from tools.fit.rows import Steps, stepped
from tools.fit.sensor_tests import tuned_tests, widened_as_in_trial
from tools.fit.switching.model import MOST_STEPS, WARM_UP, Identified, identify, tracked
from tools.fit.switching.options import SwitchingOptions
from tools.fit.uses import TOO_SHORT, Use, too_narrow, verdict_of

_MODEL_FILE = "model.json"
_HEADER = ("mode", "input", "output", "gain", "dead time", "63% of a step by", "stays for")
_TRIED_HEADER = ("modes", "switching by", "order", "taps", "score")
_ROWS_PRINTED = 24
_RESPONSE_STEPS = 1000


def fit(log: Log, options: SwitchingOptions, base: Model | None = None) -> Fit:
    job = FitJob(log, options, base)
    log, period = job.log, job.log.period
    if log.time[-1] - log.time[0] > MOST_STEPS * period:
        job.warnings.append(f"only the last {MOST_STEPS:,} periods are used")
        log = log.part(log.time > log.time[-1] - (MOST_STEPS - 0.5) * period)
    found = identify(log, options)
    job.warnings += found.warnings
    model = _model(found.model, job, log, job.warnings)
    model = with_diagnosis_of(base, model, log, job.warnings)
    trial, uses = _tried(job, log, options)
    if trial and len(options.outputs) > 1:
        # Of several outputs, one that fails its tests is left out, and its estimate then runs free.
        held_out = log.part(slice(first_held_out(len(log.time)), None))
        model = widened_as_in_trial(model, trial.model, held_out, job.warnings)
    job.notes.append(description := _described(found))
    tables = [
        FitTable(
            "What was found", description, _HEADER, _modes(found.model, period), _ROWS_PRINTED
        ),
        FitTable("What was tried", "A lower score is better.", _TRIED_HEADER, _search(found)),
    ]
    if narrow := too_narrow(uses):
        job.warnings.append(
            f"the band is too narrow on the held-out rows for {', '.join(narrow[:5])}"
        )
    verdict = verdict_of(uses) if trial else TOO_SHORT
    return job.finish("switching", model, verdict, trial, uses=uses, tables=tables)


def _model(found: SwitchingModel, job: FitJob, log: Log, warnings: list[str]) -> Model:
    period = job.log.period
    files = {_MODEL_FILE: model_json(found, period)}
    keys = {"estimator": "switching", "period": period, "model_file": _MODEL_FILE}
    model = refitted(job.options.name, job.base, SwitchingAsset, files, warnings, **keys)
    return tuned_tests(model, log, warnings)


def _tried(
    job: FitJob, log: Log, options: SwitchingOptions
) -> tuple[HeldOutTrial | None, list[Use]]:
    steps = stepped(log, options.inputs, options.outputs)
    if not 1 < (cut := first_held_out(len(steps))) < len(steps):
        return None, []
    early = log.part(log.time < (start := float(steps.time[cut])))
    try:
        found = identify(early, options)
        model = _model(found.model, job, early, [])
    except InputError:
        return None, []
    trial = job.try_out(model, start, since=log.time[0], truth=predicted_truth(options.outputs))
    one_step = {
        LAST_READING: last_readings(steps.others, cut),
        ARX: _rival_run(found.rivals[ARX], steps, cut, free=False),
    }
    free = {name: _rival_run(rival, steps, cut, free=True) for name, rival in found.rivals.items()}
    return trial, reading_uses(trial, log, steps, cut, one_step, free)


def _rival_run(rival: SwitchingModel, steps: Steps, cut: int, free: bool) -> Floats:
    first = max(0, cut - max(WARM_UP, 2 * rival.history))
    readings = steps.others[first:].copy()
    if free:
        readings[cut - first :] = np.nan
    return tracked(rival, steps.inputs[first:], readings).expected[cut - first :]


def _described(found: Identified) -> str:
    model = found.model
    how = "by operating point" if model.gate else "by chance"
    order = len(model.initial_mean) // len(model.outputs)
    modes = f"{len(model.modes)} modes that switch {how}" if len(model.modes) > 1 else "One mode"
    return f"{modes}, of order {order} with {model.input_gain.shape[1]} taps; {found.method}."


def _search(found: Identified) -> list[tuple[object, ...]]:
    return [
        (
            len(candidate.regimes.shifts),
            "chance" if candidate.regimes.gate is None else "operating point",
            candidate.regimes.structure.order,
            candidate.regimes.structure.taps,
            f"{candidate.score:.3f}",
        )
        for candidate in found.tried
    ]


def _modes(model: SwitchingModel, period: float) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for mode, name in enumerate(model.modes):
        leaving = 1 - model.switching[mode, mode]
        stays = format_duration(period / leaving) if leaving and not model.gate else ""
        for dead, source in zip(model.dead_steps[mode], model.inputs, strict=True):
            for output in model.outputs:
                gain, rise = _step_response(model, mode, source, output, period)
                rows.append(
                    (name, source, output, gain, format_duration(dead * period), rise, stays)
                )
    return rows


def _step_response(
    model: SwitchingModel, mode: int, source: str, output: str, period: float
) -> tuple[str, str]:
    """The gain, and the time to 63% of it."""
    with np.errstate(all="ignore"):
        response = model.step_response(mode, source, output, _RESPONSE_STEPS)
        risen = period * int((response / response[-1] >= 0.632).argmax())
    if not abs(response[-1] - response[-100]) <= 0.02 * abs(response[-1]):
        return "does not settle", ""
    return f"{response[-1]:.3g}", format_duration(risen)
