"""`plantwatch fit diagnosis`: learn from a healthy log and any fault logs, and write the site."""

import argparse
import dataclasses
import math
import re
from pathlib import Path

import msgspec
import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import AssetConfig, DiagnosisConfig
from edge_agent.site.families.diagnosis import DiagnosisAsset, LenientSensor
from edge_agent.site.families.diagnosis_file import knowledge_json, regression_json
from edge_agent.site.file import Site, check_name, load_site
from firmware_py.core.arrays import Floats
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.symptoms import Symptoms
from hil.reports import drawing
from tools.common import flags
from tools.common.terminal import print_table
from tools.fit.common import add_fit_flags, check_request, folder_of, gridded, own_module, publish
from tools.fit.diagnosis import health as learning
from tools.fit.diagnosis.faults import confusable_pairs, learn_faults
from tools.fit.diagnosis.regression import Learned, learn_reference
from tools.fit.moments import held
from tools.fit.sensor_tests import patient_sensors
from tools.imports.logs.loading import load_log
from tools.replay.course import replayed

_FILE, _REFERENCE_FILE = "diagnosis.json", "reference.json"
_FEWEST_ROWS, _MOST_ROWS, _MOST_SIGNALS, _MOST_FAULTS = 100, 200_000, 150, 50
_SET_POINT = re.compile(r"(^|[\W_])(sp|set|set[\W_]?point|soll\w*)$", re.IGNORECASE)
_HEADER = ("fault", "rows", "abnormal", "shown most by")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--signals", type=flags.names, default=[], metavar="A,B", help="else all")
    parser.add_argument(
        "--inputs", type=flags.names, default=[], metavar="U,V", help="and set points"
    )
    parser.add_argument("--fault", action="append", default=[], metavar="NAME[:SIZE]=LOG")
    parser.add_argument("--site", type=Path, metavar="SITE.toml", help="diagnose its asset --name")


def main(arguments: argparse.Namespace) -> int:
    check_request(arguments.name, [*arguments.signals, *arguments.inputs], arguments.out)
    fault_logs, warnings = [_fault(text) for text in arguments.fault], list[str]()
    if len({name for name, _, _ in fault_logs}) > _MOST_FAULTS:
        raise InputError(f"--fault: over the limit of {_MOST_FAULTS} faults")
    log = load_log(arguments.logs, arguments, [*arguments.signals, *arguments.inputs])
    if len(log.time) < _FEWEST_ROWS:
        raise InputError(f"{log.source}: has {len(log.time)} rows; it takes {_FEWEST_ROWS}")
    if len(log.time) > _MOST_ROWS:
        warnings.append(f"only the last {_MOST_ROWS:,} rows were used")
        log = log.part(slice(-_MOST_ROWS, None))
    learned = None
    if arguments.site:
        asset, files = _from_site(arguments)
    else:
        asset, files, learned = _from_log(log, arguments, warnings)
    with folder_of(files) as folder:
        site = Site(folder / "site.toml", "", None, None, None, {}, {arguments.name: asset})
        (own,) = Engine(site).assets.values()
        signals, tags = asset.build_estimator(folder).signals, own.tags
        symptoms = (arguments.site and tuple(arguments.signals)) or signals.readings
        shadowed = isinstance(asset, DiagnosisAsset) and asset.model
        variables = signals.outputs if shadowed else symptoms
        try:
            Symptoms(symptoms, signals)
        except ValueError as error:
            raise InputError(f"--signals: {error}") from None

        def trace(rows: Log, size: float = 1.0) -> learning.Trace:
            if abs(rows.period / log.period - 1) > 0.05:
                raise InputError(f"{rows.source}: its period is not the healthy log's")
            steps = replayed(Engine(site), rows)
            reports = [each.report for _, outcomes in steps for each in outcomes if each.report]
            if len(reports) < 10:
                raise InputError(f"{rows.source}: gives under 10 steps of the asset")
            found = learning.trace_of(reports, signals, symptoms, variables)
            phases = found.phases * bool(shadowed)
            return dataclasses.replace(found, phases=phases, size=size)

        runs: dict[str, list[learning.Trace]] = {}
        for name, size, path in fault_logs:
            runs.setdefault(name, []).append(trace(load_log([path], arguments, tags), size))
        if learned:
            left = learned.residuals
            expected = np.column_stack([gridded(log, tag) for tag in symptoms])[-len(left) :] - left
            healthy = learning.Trace(left, np.stack([left, expected], 1), np.zeros(len(left), int))
        else:
            healthy = trace(log)
    if absent := np.compress(np.isnan(healthy.symptoms).all(axis=0), symptoms).tolist():
        raise InputError(f"{log.source}: gives no residual of '{absent[0]}'")
    knowledge = learning.learn_health(
        [healthy],
        symptoms,
        variables,
        signals.modes if shadowed else (),
        *((learned.drifting, learned.regression.sd) if learned else ()),
    )
    knowledge = learn_faults(knowledge, runs) if runs else knowledge
    files[_FILE] = knowledge_json(knowledge, asset.period)
    asset = msgspec.structs.replace(asset, diagnosis=DiagnosisConfig(file=_FILE))
    table = [_row(knowledge, name, traces) for name, traces in runs.items()]
    warnings += [
        f"{name} does not show in these signals, so it cannot be named"
        for i, name in enumerate(runs)
        if i not in knowledge.owners[:, 1]
    ]
    warnings += [f"{pair} cannot be told apart" for pair in confusable_pairs(knowledge)]
    scores = learning.scored(knowledge, healthy)[1]
    verdict = (
        f"Watching {len(symptoms)} signals. Of the {len(scores)} healthy rows, "
        f"{np.mean(scores > 1):.1%} are past the limit, which was set by cross-validation."
    )
    shown = {"The healthy log": scores}
    shown |= {name: learning.scored(knowledge, own[0])[1] for name, own in list(runs.items())[:12]}
    plots = [(f"{name}: the score, abnormal over 1", _plot(own)) for name, own in shown.items()]
    if table:
        print_table(_HEADER, table)
    tables = [("The faults", "Only abnormal rows are learned from.", _HEADER, table)] * bool(table)
    publish(arguments, log, asset, files, verdict, warnings, plots, tables)
    return 0


def _fault(text: str) -> tuple[str, float, Path]:
    label, _, path = text.partition("=")
    name, _, size = label.partition(":")
    try:
        check_name(name, in_topic=False)
        if not path or not 0 < float(size or 1) < math.inf or name in ("diagnosis", "unknown"):
            raise ValueError
    except ValueError:
        raise InputError(
            f"--fault {text!r:.80}: write NAME=LOG or NAME:SIZE=LOG, with a size above 0 and a "
            "name other than diagnosis or unknown"
        ) from None
    return name, float(size or 1), Path(path)


def _from_site(arguments: argparse.Namespace) -> tuple[AssetConfig, dict[str, bytes]]:
    site = load_site(arguments.site)
    if (name := arguments.name) not in site.assets:
        raise InputError(f"{site.path}: has no asset '{name}'; {nearest(name, site.assets)}")
    if arguments.inputs:
        raise InputError("--inputs does not go with --site, whose asset has its own")
    asset = msgspec.structs.replace(site.assets[name], diagnosis=None)
    Engine(dataclasses.replace(site, assets={name: asset}))
    files = own_module(getattr(asset, "model", None) or "", site.model_dir, arguments.out)
    if file := getattr(asset, "model_file", None):
        files[Path(file).name] = asset.model_bytes(site.model_dir)
        asset = msgspec.structs.replace(asset, model_file=Path(file).name)
    return asset, files


def _from_log(
    log: Log, arguments: argparse.Namespace, warnings: list[str]
) -> tuple[AssetConfig, dict[str, bytes], Learned]:
    names, inputs = _roles(log, arguments.signals, list(arguments.inputs), warnings)
    table = np.column_stack([gridded(log, tag) for tag in (*names, *inputs)])
    table[:, len(names) :] = held(table[:, len(names) :])
    table = table[np.flatnonzero(~np.isnan(table[:, len(names) :]).any(axis=1))]
    if len(table) < _FEWEST_ROWS or (~np.isnan(table)).sum(axis=0).min() < _FEWEST_ROWS // 4:
        raise InputError(f"{log.source}: has too few rows in which every input has had a value")
    learned = learn_reference(table[:, : len(names)], table[:, len(names) :], names, inputs)
    if drifting := np.compress(learned.drifting, names).tolist():
        warnings.append(f"these drift, so only their quick changes count: {', '.join(drifting)}")
    sensors = {
        tag: LenientSensor(silent_after=own.silent_after, stuck_after=_stuck_after(log.column(tag)))
        for tag, own in patient_sensors(log, [*names, *inputs]).items()
    }
    asset = DiagnosisAsset(
        estimator="diagnosis", period=log.period, model_file=_REFERENCE_FILE, sensors=sensors
    )
    return asset, {_REFERENCE_FILE: regression_json(learned.regression, log.period)}, learned


def _roles(
    log: Log, signals: list[str], inputs: list[str], warnings: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The symptoms and the inputs."""
    every = [tag for tag in log.tags if tag not in log.moments and not tag.startswith("truth.")]
    names, unused = [], []
    for tag in signals or [tag for tag in every if tag not in inputs]:
        values = log.column(tag)[~np.isnan(log.column(tag))]
        if len(values) < _FEWEST_ROWS // 4 or not np.ptp(values):
            unused.append(tag)
        elif not signals and (_SET_POINT.search(tag) or np.mean(np.diff(values) != 0) < 0.04):
            inputs.append(tag)
            warnings.append(f"{tag} is taken as an input or set point; name it in --signals if not")
        else:
            names.append(tag)
    if unused:
        warnings.append(f"left out, as they are constant or nearly empty: {', '.join(unused)}")
    if not names or len(names) + len(inputs) > _MOST_SIGNALS:
        raise InputError(
            f"{log.source}: has {len(names)} signals that change; choose 1 to {_MOST_SIGNALS} "
            "with --signals"
        )
    return tuple(names), tuple(inputs)


def _stuck_after(column: Floats) -> int:
    """A signal that repeats itself in health cannot be called stuck for it."""
    values = column[~np.isnan(column)]
    return 0 if np.mean(np.diff(values) == 0) > 0.1 else LenientSensor().stuck_after


def _row(knowledge: Knowledge, name: str, traces: list[learning.Trace]) -> tuple[object, ...]:
    scores = np.concatenate([learning.scored(knowledge, each)[1] for each in traces])
    left = np.concatenate([each.symptoms - knowledge.centre[each.phases] for each in traces])
    sizes = (np.nan_to_num(left[scores > 1] / knowledge.sd[0, 0]) ** 2).sum(axis=0)
    most = [knowledge.symptoms[i] for i in np.argsort(-sizes)[:3] if sizes[i] > sizes.max() / 10]
    return name, len(scores), f"{np.mean(scores > 1):.0%}", ", ".join(most)


def _plot(scores: Floats) -> str:
    with drawing.figure(1.3) as (figure, (axes,)):
        steps = np.arange(len(scores), dtype=float)
        drawing.draw_line(axes, steps, np.where(scores > 0, scores, np.nan), color=drawing.ESTIMATE)
        axes.axhline(1, color=drawing.ALARM, lw=1)
        axes.set(yscale="log", xlabel="step", ylim=(0.03, None))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        return drawing.embedded(figure)
