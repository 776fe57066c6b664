"""The fit of a dbn asset of a site, and its trial, whose numbers are those of the early rows."""

import numpy as np

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.dbn import DbnAsset
from tools.data.model import Model
from tools.evaluate.holdout import first_held_out
from tools.fit.dbn import findings, settings
from tools.fit.dbn.bank import FilterSetup, Recording
from tools.fit.dbn.discrepancy import discrepancy_of
from tools.fit.dbn.estimation import Estimation, Solution
from tools.fit.dbn.options import DbnOptions
from tools.fit.dbn.parameters import Parameters
from tools.fit.dbn.rivals import uses_of
from tools.fit.job import FitJob
from tools.fit.moments import despiked
from tools.fit.predictions import predicted_truth
from tools.fit.refit import check_runs, refitted, with_diagnosis_of
from tools.fit.result import Fit, FitTable
from tools.fit.rows import Steps, check_period, references_of, stepped
from tools.fit.sensor_tests import tuned_tests
from tools.fit.uses import too_narrow, verdict_of

_FEWEST_ROWS, _MOST_ROWS = 50, 3000
_HEADER = ("parameter", "was", "fitted", "standard error")
_METHODS = {
    "likelihood": "Fitted by the likelihood of the log.",
    "free-run": "Fitted by the free run as well as by the likelihood.",
}


def fit(log: Log, options: DbnOptions, base: Model | None = None) -> Fit:
    job = FitJob(log, options, base)
    assert base and isinstance(base.asset, DbnAsset)  # as `options.tags` has checked
    asset = base.asset
    signals, columns = check_runs(base), references_of(options.states)
    try:
        parameters = Parameters(asset, base.folder, options.parameters)
        wiring = _wiring(asset, parameters, columns)
    except ValueError as error:
        raise InputError(f"{base.origin}: assets.{base.name}: {error}") from None
    check_period(job.log, asset.period)
    # A reading is scored already. As a reference too, it would reward a filter for copying it.
    apart = {state: tag for state, tag in columns.items() if tag not in signals.readings}
    steps = stepped(job.log, signals.inputs, [*signals.readings, *map(apart.get, columns)])
    if len(steps) > _MOST_ROWS:
        job.warnings.append(f"only the last {_MOST_ROWS:,} rows were used")
    steps = steps[-_MOST_ROWS:]
    record, cut = _record(job.log, steps, len(signals.readings)), first_held_out(len(steps))
    try:
        whole, early = Estimation(parameters, wiring, record).solutions(options.aim)
    except ValueError as error:
        raise InputError(f"{job.log.source}: {error}") from None

    job.warnings += findings.doubts(parameters, whole)
    model = _model(job, parameters, whole, record, job.log, job.warnings)
    model = with_diagnosis_of(base, model, job.log, job.warnings)
    start, since = float(steps.time[cut]), float(steps.time[0])
    rehearsed = _model(job, parameters, early, record[:cut], job.log.part(job.log.time < start), [])
    published = {state: tag for state, tag in apart.items() if state in signals.outputs}
    if unpublished := [state for state in apart if state not in published]:
        job.warnings.append(f"{', '.join(unpublished)}: not scored, as `outputs` leaves that out")
    truth = predicted_truth(signals.readings) | published
    trial = job.try_out(rehearsed, start, since=since, truth=truth)
    uses = uses_of(trial, job, Estimation(parameters, wiring, record), steps, [*columns])
    if findings.too_coarse(parameters, whole, record):
        job.warnings.append("twice the substeps give other predictions; use more, or stiff=True")
    if narrow := too_narrow(uses):
        job.warnings.append(
            f"the band is too narrow for {', '.join(narrow[:5])}; fit the noises too, or more rows"
        )
    job.notes.append(method := _method(whole, wiring, model))
    rows = findings.parameter_rows(parameters, whole)
    tables = [FitTable("What was found", method, _HEADER, rows, printed=len(rows))]
    return job.finish("dbn", model, verdict_of(uses), trial, uses=uses, tables=tables)


def _wiring(asset: DbnAsset, parameters: Parameters, columns: dict[str, str]) -> FilterSetup:
    as_declared = parameters.trial([0.0] * len(parameters.unknowns))
    network = as_declared or parameters.network(asset.options)
    variables = [name for node in network.nodes if not node.encapsulated for name in node.names]
    for name in columns:
        if name not in variables:
            raise ValueError(f"--states: the model has no '{name}'; {nearest(name, variables)}")
    published = [name for name in variables if name in (asset.outputs or variables)]
    return FilterSetup(asset.without, [*dict.fromkeys([*columns, *published])], asset.precision)


def _record(log: Log, steps: Steps, sensors: int) -> Recording:
    readings, references = np.hsplit(steps.others.copy(), [sensors])
    read = np.isfinite(readings).sum(axis=1) > 0
    if read.sum() < _FEWEST_ROWS or read[: first_held_out(len(read))].sum() < 10:
        raise InputError(f"{log.source}: has under {_FEWEST_ROWS} rows with inputs and readings")
    for column in readings.T:  # the sensor tests would keep a spike from the filter
        if np.count_nonzero(~np.isnan(column)) > settings.TUNED.fewest_scored:
            column[:] = despiked(column)
    return Recording(steps.inputs, readings, references, steps.fresh)


def _model(
    job: FitJob,
    parameters: Parameters,
    solution: Solution,
    record: Recording,
    log: Log,
    warnings: list[str],
) -> Model:
    options, discrepancy = parameters.options(*findings.found(parameters, solution)), None
    if solution.wrong_in_form:
        network = parameters.network(options)
        free = Estimation(parameters, solution.wiring, record).free_run(network)
        discrepancy = discrepancy_of(network, solution.wiring, record, free, log.period)
    keys = {"options": options, "precision": solution.wiring.precision, "discrepancy": discrepancy}
    model = refitted(job.options.name, job.base, DbnAsset, {}, warnings, **keys)
    return tuned_tests(model, log, warnings)


def _method(solution: Solution, asked: FilterSetup, model: Model) -> str:
    said = _METHODS[solution.aim]
    if solution.wiring != asked:
        said += " Linearised, it runs free better."
    if isinstance(model.asset, DbnAsset) and model.asset.discrepancy:
        said += " The plant strays from these equations, so the bands widen while sensors are out."
    return said
