"""`plantwatch fit dbn`: fit a model's constants and noises, and write the site and a report."""

import argparse
from dataclasses import astuple
from pathlib import Path
from typing import get_args

import msgspec
import numpy as np

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.dbn import DbnAsset
from edge_agent.site.file import load_site
from firmware_py import Signals
from firmware_py.core.arrays import Floats
from tools.common import flags
from tools.common.terminal import print_table
from tools.data.model import Model
from tools.fit import uses as usage
from tools.fit.common import add_fit_flags, check_request, fit_log, own_module, publish, rounded
from tools.fit.dbn import findings
from tools.fit.dbn.bank import Record, Wiring, run_bank
from tools.fit.dbn.fitting import FILTERED, HELD_OUT, Aim, Fitted, Fitting
from tools.fit.dbn.parameters import Parameters
from tools.fit.moments import despiked
from tools.fit.rows import references_of, stepped
from tools.fit.sensor_tests import patient_sensors, tuned_tests
from tools.reports.fit_page import _beside_rivals, _plot

_FEWEST_ROWS, _MOST_ROWS = 50, 3000
_COARSE_SD = 0.3  # of a prediction; twice the substeps should move it by less
_HEADER = ("parameter", "was", "fitted", "standard error")
_METHODS = {
    "likelihood": "Fitted by the likelihood of the log.",
    "free-run": "Fitted by the free run as well as by the likelihood.",
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--site", type=Path, required=True, metavar="SITE.toml")
    parser.add_argument(
        "--parameters",
        type=flags.names,
        default=[],
        metavar="A,B=LOW:HIGH",
        help="else the noises of Equations, and their constants that have an sd",
    )
    parser.add_argument(
        "--states", type=flags.names, default=[], metavar="X,W=COLUMN", help="true values, if any"
    )
    parser.add_argument("--aim", choices=get_args(Aim), help="else it is chosen")


def main(arguments: argparse.Namespace) -> int:
    site, name, columns = load_site(arguments.site), arguments.name, references_of(arguments.states)
    assets = {key: each for key, each in site.assets.items() if isinstance(each, DbnAsset)}
    if name not in assets:
        raise InputError(f"{arguments.site}: has no dbn asset '{name}'; {nearest(name, assets)}")
    asset, folder = assets[name], arguments.site.parent
    check_request(name, [], arguments.out)
    try:
        signals = asset.site_signals(asset.build_estimator(folder).signals)
        parameters = Parameters(asset, folder, arguments.parameters)
        wiring = _wiring(asset, parameters, columns)
    except ValueError as error:
        raise InputError(f"{arguments.site}: assets.{name}: {error}") from None
    files = own_module(asset.model, folder, arguments.out)
    tags = [*signals.inputs, *signals.readings]
    lab = filter(None, (asset.reference.tag, asset.reference.sampled_at) if asset.reference else ())
    wanted = dict.fromkeys([*tags, *columns.values(), *lab])
    log = fit_log(arguments, list(wanted), running=asset.running)
    warnings: list[str] = []
    record = _record(log, asset.period, signals, columns, warnings)
    fitting = Fitting(parameters, wiring, record)
    try:
        fitted = fitting.fit(arguments.aim)
    except ValueError as error:
        raise InputError(f"{log.source}: {error}") from None

    values, sd = _found(parameters, fitted, fitted.point.place)
    judged = parameters.options(*_found(parameters, fitted, fitted.judged))
    networks = [parameters.network(judged)]
    networks += [parameters.network(judged, finer=2)] if parameters.equations else []
    lanes = fitting.held_out_lanes()
    after = run_bank(networks, wiring, record, lanes, alike=False)
    before = run_bank([parameters.network(asset.options)], wiring, record, lanes, alike=True)
    uses = findings.uses_of(after[0], before[0], record, fitting.cut, [*signals.readings, *columns])
    warnings += _doubts(parameters, fitted)
    moved = (after.predicted[-1] - after.predicted[0]) / after.predicted_sd[0]
    if np.sqrt(np.mean(moved[FILTERED] ** 2)) > _COARSE_SD:
        warnings.append("twice the substeps give other predictions; use more, or stiff=True")
    if narrow := usage.too_narrow(uses):
        warnings.append(
            f"the band is too narrow for {', '.join(narrow[:5])}; fit the noises too, or more rows"
        )

    rows = [
        (each.name, f"{each.start:g}", f"{values.get(each.name, each.start):g}", f"{error:.2g}")
        for each in parameters.unknowns
        for error in [sd.get(each.name, np.inf)]
    ]
    sensors = patient_sensors(log, tags) | asset.sensors
    asset = msgspec.structs.replace(
        asset,
        options=parameters.options(values, sd),
        precision=fitted.wiring.precision,
        sensors=sensors,
    )
    if asset.diagnosis:
        warnings.append("the diagnosis is left out, as it was of the old numbers; fit it again")
        asset = msgspec.structs.replace(asset, diagnosis=None)
    asset = tuned_tests(Model(arguments.name, asset, files, folder), log, warnings).asset  # type: ignore[assignment]
    method = _METHODS[fitted.aim] + " Linearised, it runs free better." * (fitted.wiring != wiring)
    print(method)
    print_table(_HEADER, rows)
    tables = [("What was found", method, _HEADER, rows), astuple(_beside_rivals(uses))[:4]]
    verdict = usage.verdict_of(uses, len(record) - fitting.cut)
    publish(
        arguments,
        log,
        asset,
        files,
        verdict,
        warnings,
        [(u.name, _plot(u, log)) for u in uses if u.count],
        tables,
    )
    return 0


def _wiring(asset: DbnAsset, parameters: Parameters, columns: dict[str, str]) -> Wiring:
    network = parameters.trial([0.0] * len(parameters.unknowns)) or parameters.network(
        asset.options
    )
    variables = [name for node in network.nodes if not node.encapsulated for name in node.names]
    for name in columns:
        if name not in variables:
            raise ValueError(f"--states: the model has no '{name}'; {nearest(name, variables)}")
    published = [name for name in variables if name in (asset.outputs or variables)]
    return Wiring(asset.without, [*dict.fromkeys([*columns, *published])], asset.precision)


def _record(
    log: Log, period: float, signals: Signals, columns: dict[str, str], warnings: list[str]
) -> Record:
    if abs(log.period / period - 1) > 0.05:
        raise InputError(
            f"{log.source}: has a row every {log.period:g} s, and the network steps every "
            f"{period:g} s"
        )
    # A reading is scored already. As a reference too, it would reward a filter for copying it.
    apart = [None if tag in signals.readings else tag for tag in columns.values()]
    inputs, others, fresh = stepped(log, signals.inputs, [*signals.readings, *apart])
    readings, references = np.hsplit(others, [len(signals.readings)])
    if len(inputs) > _MOST_ROWS:
        warnings.append(f"only the last {_MOST_ROWS:,} rows were used")
    record = Record(inputs, readings, references, fresh)[-_MOST_ROWS:]
    read = np.isfinite(record.readings).sum(axis=1) > 0
    if read.sum() < _FEWEST_ROWS or read[: round((1 - HELD_OUT) * len(read))].sum() < 10:
        raise InputError(f"{log.source}: has under {_FEWEST_ROWS} rows with inputs and readings")
    for column in record.readings.T:  # the sensor tests would keep a spike from the filter
        column[:] = despiked(column) if np.count_nonzero(~np.isnan(column)) > 10 else column
    return record


def _found(
    parameters: Parameters, fitted: Fitted, place: Floats
) -> tuple[dict[str, float], dict[str, float]]:
    """The value and the standard error of each number that the log tells of."""
    values, sd, spread = {}, {}, np.sqrt(fitted.covariance.diagonal())
    for i in np.flatnonzero(findings.told(parameters.unknowns, fitted)):
        each = parameters.unknowns[i]
        values[each.name] = min(max(rounded(each.value(place[i]), 6), each.low), each.high)
        sd[each.name] = rounded(min(each.slope(place[i]) * spread[i], each.sd or np.inf), 2)
    return values, sd


def _doubts(parameters: Parameters, fitted: Fitted) -> list[str]:
    unknowns, doubts = parameters.unknowns, []
    for each, is_told, at in zip(
        unknowns, findings.told(unknowns, fitted), fitted.point.place, strict=True
    ):
        if not is_told:
            doubts.append(f"the log says nothing of {each.name}, which stays as it was")
        elif each.sd and abs(at) > 4 * each.prior_sd:
            doubts.append(f"{each.name} is over 4 sd from its declared value; check the equations")
    doubts += [
        f"the log cannot tell {', '.join(group[:-1])} and {group[-1]} apart; fix one of them"
        for group in findings.confounded(unknowns, fitted)
    ]
    for name, numbers in list(findings.hidden_behind(unknowns, fitted).items())[:5]:
        carried = set(numbers) <= set(parameters.measured)
        band = "its band allows for that" if carried else "its band leaves that doubt out"
        doubts.append(f"the state {name} cannot be told from {', '.join(numbers)}; {band}")
    return doubts + ["the search had not settled"] * (not fitted.point.settled)
