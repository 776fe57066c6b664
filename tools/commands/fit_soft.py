"""`plantwatch fit soft`: a soft sensor from inputs and a sparse, late lab."""

import argparse
import math

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.site.families.base import SensorConfig
from edge_agent.site.families.soft import SoftAsset, model_json
from edge_agent.site.lab import ReferenceConfig
from tools.common import flags
from tools.common.terminal import print_table
from tools.fit.common import add_fit_flags, check_request, fit_log, publish
from tools.fit.lab_results import Results, add_drawing_flags, results_in
from tools.fit.soft import report
from tools.fit.soft.course import Course, course_of
from tools.fit.soft.model import fit_soft

MOST_INPUTS = 200
_MODEL_FILE = "model.json"
_FEW_RESULTS = 40
_SILENT_STEPS = 10  # after which the gateway calls an input silent, unless told
_SHORT_HISTORY, _CHEAP_HISTORY = 50, 600  # steps; a lab is sometimes later than the log shows
_MOST_INPUTS_PRINTED, _MOST_REPLAYED = 10, 300  # the second counts lab results


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--inputs", type=flags.names, required=True, metavar="A,B,C")
    parser.add_argument(
        "--reference",
        required=True,
        metavar="TAG",
        help="lab results, in the rows at which they came",
    )
    add_drawing_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    tags = [*arguments.inputs, *filter(None, [arguments.reference, arguments.sampled_at])]
    check_request(arguments.name, tags, arguments.out)
    if not 1 <= len(arguments.inputs) <= MOST_INPUTS:
        raise InputError(f"--inputs needs 1 to {MOST_INPUTS} tags")
    log = fit_log(arguments, tags)
    warnings: list[str] = []
    results = results_in(log, arguments.reference, arguments.sampled_at, arguments.delay or 0.0)
    course = course_of(log, arguments.inputs, results, warnings)
    fitted = fit_soft(course)
    warnings += _about_the_lab(arguments, results, fitted.wild)
    period, said = log.period, report.verdict_of(fitted.trial)
    inputs, candidates = report.input_rows(fitted, period), report.candidate_rows(fitted)
    plots = [
        ("The held-out lab results", report.held_out_plot(fitted.trial, period)),
        ("How the chief inputs act", report.response_plot(fitted, period)),
    ]
    tables = [
        ("Which inputs matter", report.INPUTS_REMARK, report.INPUTS_HEADER, inputs),
        ("What was tried", report.CANDIDATES_REMARK, report.CANDIDATES_HEADER, candidates),
    ]
    print_table(report.INPUTS_HEADER, inputs[:_MOST_INPUTS_PRINTED])
    files = {_MODEL_FILE: model_json(fitted.model, period)}
    shown_from = int(np.searchsorted(log.time, results.drawn[-_MOST_REPLAYED:][0]))
    recent, asset = log.part(slice(shown_from, None)), _asset(arguments, course, period)
    publish(arguments, recent, asset, files, said, warnings, plots, tables)
    return 0


def _about_the_lab(arguments: argparse.Namespace, results: Results, wild: int) -> list[str]:
    warnings = []
    if arguments.sampled_at is None and arguments.delay is None:
        warnings.append(
            "each sample is taken as drawn when its result came; if the lab takes time, "
            "give --sampled-at or --delay"
        )
    if results.interpolated:
        warnings.append(
            f"{arguments.reference} runs in straight lines, which tell the next result before it "
            "came and flatter the verdict; export it as it was recorded, not interpolated"
        )
    if wild:
        warnings.append(f"lab results that look like mistakes are left out: {wild}")
    if len(results) < _FEW_RESULTS:
        warnings.append(f"{len(results)} lab results are few; the model will go on learning")
    return warnings


def _asset(arguments: argparse.Namespace, course: Course, period: float) -> SoftAsset:
    longest = float(np.quantile(course.results.arrived - course.results.drawn, 0.99)) + 1
    ample = max(4 * longest, longest + 3 * course.interval, _SHORT_HISTORY)
    reach = math.ceil(max(2 * longest, min(ample, _CHEAP_HISTORY)))
    waits = zip(course.habits.names, course.habits.wait_steps.tolist(), strict=True)
    return SoftAsset(
        estimator="soft",
        period=period,
        model_file=_MODEL_FILE,
        sensors={
            name: SensorConfig(silent_after=2 * wait * period)
            for name, wait in waits
            if 2 * wait > _SILENT_STEPS
        },
        reference=ReferenceConfig(
            tag=arguments.reference,
            sampled_at=arguments.sampled_at,
            delay=arguments.delay or 0.0,
            max_delay=reach * period,
        ),
    )
