"""`plantwatch fit switching`: fit, and write the site, its model file and its report."""

import argparse
from dataclasses import astuple

import numpy as np

from edge_agent.site.families.switching import SwitchingAsset, model_json
from firmware_py.switching import SwitchingModel
from tools.common import flags
from tools.common.terminal import print_table
from tools.data.model import Model
from tools.fit import uses as usage
from tools.fit.common import add_fit_flags, check_request, fit_log, publish
from tools.fit.sensor_tests import patient_sensors, tuned_tests
from tools.fit.switching.model import Fitted, Request, fit_switching
from tools.reports.fit_page import _beside_rivals, _plot

_MODEL_FILE = "model.json"
_HEADER = ("mode", "input", "output", "gain", "dead time s", "63% of a step by s", "stays for s")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--inputs", type=flags.names, required=True, metavar="U,V")
    parser.add_argument("--outputs", type=flags.names, required=True, metavar="Y,Z")
    parser.add_argument(
        "--modes", type=flags.number(int, 1, 20), help="how many; else it is chosen"
    )
    parser.add_argument("--labels", metavar="TAG", help="a column that numbers each row's regime")


def main(arguments: argparse.Namespace) -> int:
    request = Request(arguments.inputs, arguments.outputs, arguments.modes, arguments.labels)
    tags = [*request.inputs, *request.outputs, *filter(None, [request.labels])]
    check_request(arguments.name, tags, arguments.out)
    log = fit_log(arguments, tags)
    fitted = fit_switching(log, request)
    model, warnings, period = fitted.model, fitted.warnings, log.period
    asset = SwitchingAsset(
        estimator="switching",
        period=period,
        model_file=_MODEL_FILE,
        sensors=patient_sensors(log, [*model.outputs, *model.inputs]),
    )
    files = {_MODEL_FILE: model_json(model, period)}
    asset = tuned_tests(Model(arguments.name, asset, files), log, warnings).asset  # type: ignore[assignment]
    verdict = usage.verdict_of(fitted.uses, len(fitted.uses[0].truth))
    found, modes = _describe(fitted), _modes(model, period)
    tried = [
        (
            len(r.shifts),
            "operating point" if r.gate is not None else "chance",
            r.structure.order,
            r.structure.taps,
            f"{trial.score:.3f}",
        )
        for trial in fitted.tried
        for r in [trial.regimes]
    ]
    header = ("modes", "switching by", "order", "taps", "score")
    tables = [
        ("What was found", found, _HEADER, modes),
        astuple(_beside_rivals(fitted.uses))[:4],
        ("What was tried", "A lower score is better.", header, tried),
    ]
    print(found)
    print_table(_HEADER, modes[:24])
    publish(
        arguments,
        log,
        asset,
        files,
        verdict,
        warnings,
        [(u.name, _plot(u, log)) for u in fitted.uses if u.count],
        tables,
    )
    return 0


def _describe(fitted: Fitted) -> str:
    model = fitted.model
    how = "by operating point" if model.gate else "by chance"
    order = len(model.initial_mean) // len(model.outputs)
    modes = f"{len(model.modes)} modes that switch {how}" if len(model.modes) > 1 else "One mode"
    return f"{modes}, of order {order} with {model.input_gain.shape[1]} taps; {fitted.method}."


def _modes(model: SwitchingModel, period: float) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for mode, name in enumerate(model.modes):
        leaving = 1 - model.switching[mode, mode]
        stays = f"{period / leaving:.3g}" if leaving and not model.gate else ""
        for dead, source in zip(model.dead_steps[mode], model.inputs, strict=True):
            for output in model.outputs:
                with np.errstate(all="ignore"):
                    response = model.step_response(mode, source, output, 1000)
                    risen = period * int((response / response[-1] >= 0.632).argmax())
                settles = abs(response[-1] - response[-100]) <= 0.02 * abs(response[-1])
                figures = (
                    (f"{response[-1]:.3g}", f"{risen:g}") if settles else ("does not settle", "")
                )
                rows.append(
                    (name, source, output, figures[0], f"{dead * period:g}", figures[1], stays)
                )
    return rows
