"""`plantwatch fit diagnosis`: learn from a healthy log and any fault logs, and write the site."""

import argparse
import dataclasses
import math
from pathlib import Path

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import check_name
from tools.common import flags
from tools.common.terminal import print_table
from tools.fit.common import add_fit_flags, check_request, fit_log, publish
from tools.fit.diagnosis import report
from tools.fit.diagnosis.faults import confusable_pairs, learn_faults
from tools.fit.diagnosis.fitting import Draft, Source, learn_from_healthy, rehearse
from tools.fit.diagnosis.from_log import FromLog
from tools.fit.diagnosis.from_site import FromSite, undiagnosed
from tools.fit.diagnosis.rows import FEWEST_ROWS, roles
from tools.fit.diagnosis.trace import Trace, scored
from tools.replay.episode_plots import episode_plots

_MOST_ROWS, _MOST_FAULTS, _MOST_STRETCHES_TOLD = 200_000, 50, 10


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_fit_flags(parser)
    parser.add_argument("--signals", type=flags.names, default=[], metavar="A,B", help="else all")
    parser.add_argument(
        "--inputs", type=flags.names, default=[], metavar="U,V", help="and set points"
    )
    parser.add_argument("--fault", action="append", default=[], metavar="NAME[:SIZE]=LOG")
    parser.add_argument("--site", type=Path, metavar="SITE.toml", help="diagnose its asset --name")
    parser.add_argument(
        "--leave-out",
        action="append",
        default=[],
        metavar="FROM..TO",
        help="times of the log at which the plant was not healthy; either end may be empty",
    )


def main(arguments: argparse.Namespace) -> int:
    check_request(arguments.name, [*arguments.signals, *arguments.inputs], arguments.out)
    fault_logs, warnings = [_fault(text) for text in arguments.fault], list[str]()
    if len({name for name, _, _ in fault_logs}) > _MOST_FAULTS:
        raise InputError(f"--fault: over the limit of {_MOST_FAULTS} faults")
    log, source = _source(arguments, warnings)
    draft, stretches = learn_from_healthy(source)
    if not draft:
        raise InputError(f"{log.source}: has too few rows in a row in which every tag has a value")
    warnings += draft.remarks
    warnings += [
        report.stretch_warning(each, source.time, draft.knowledge, log.dated)
        for each in stretches[:_MOST_STRETCHES_TOLD]
    ]
    runs: dict[str, list[tuple[Log, Trace]]] = {}
    for name, size, path in fault_logs:
        own = fit_log(arguments, log.tags, [path], draft.asset.running)
        if abs(own.period / log.period - 1) > 0.05:
            raise InputError(f"{own.source}: its period is not the healthy log's")
        trace = dataclasses.replace(source.trace(draft, own), size=size)
        runs.setdefault(name, []).append((own, trace))
    traces = {name: [trace for _, trace in own] for name, own in runs.items()}
    draft = _with_faults(draft, traces, warnings)

    rehearsal = rehearse(source, log, stretches)
    verdict = f"Watching {len(draft.knowledge.symptoms)} signals over {len(source.time):,} rows. "
    verdict += report.false_alarms(rehearsal, draft.asset.period)
    scores = scored(draft.knowledge, source.trace(draft))[1]
    overview = report.score_plot(source.time, scores, stretches, log.dated)
    plots = [("The healthy log: a score over 1 is abnormal; odd stretches are shaded", overview)]
    plots += report.stretch_plots(draft, log, source.time, stretches)
    plots += report.headed("On unseen rows", episode_plots(rehearsal, log.dated))
    plots += report.fault_plots(draft, {name: own[0] for name, own in runs.items()})
    tables = []
    if table := [report.fault_row(draft.knowledge, *each) for each in traces.items()]:
        print_table(report.FAULTS_HEADER, table)
        tables = [("The faults", "Only abnormal rows are learned.", report.FAULTS_HEADER, table)]
    publish(arguments, log, *draft.finished(), verdict, warnings, plots, tables)
    return 0


def _source(arguments: argparse.Namespace, warnings: list[str]) -> tuple[Log, Source]:
    named = [*arguments.signals, *arguments.inputs]
    if not arguments.site:
        log = _healthy_part(fit_log(arguments, named), arguments, warnings)
        return log, FromLog(log, *roles(log, arguments.signals, arguments.inputs, warnings))
    if arguments.inputs:
        raise InputError("--inputs does not go with --site, whose asset has its own")
    asset, files = undiagnosed(arguments.site, arguments.name, arguments.out)
    log = _healthy_part(fit_log(arguments, named, running=asset.running), arguments, warnings)
    return log, FromSite(log, asset, files, tuple(arguments.signals))


def _healthy_part(log: Log, arguments: argparse.Namespace, warnings: list[str]) -> Log:
    kept = np.ones(len(log.time), dtype=bool)
    for text in arguments.leave_out:
        start, end = _time_range(text, log)
        if not (within := (log.time >= start) & (log.time <= end)).any():
            warnings.append(f"--leave-out {text} has no row of the log")
        kept &= ~within
    log = dataclasses.replace(log, time=log.time[kept], values=log.values[kept])
    if len(log.time) < FEWEST_ROWS:
        raise InputError(f"{log.source}: has {len(log.time)} rows; it takes {FEWEST_ROWS}")
    if len(log.time) > _MOST_ROWS:
        warnings.append(f"only the last {_MOST_ROWS:,} rows were used")
    return log.part(slice(-_MOST_ROWS, None))


def _time_range(text: str, log: Log) -> tuple[float, float]:
    first, dots, last = (each.strip() for each in text.partition(".."))
    try:
        start = log.read_time(first) if first else -math.inf
        end = log.read_time(last) if last else math.inf
        if not dots or start > end:
            raise ValueError("write FROM..TO, the earlier time first")
    except ValueError as error:
        raise InputError(f"--leave-out {text!r:.80}: {error}") from None
    return start, end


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


def _with_faults(draft: Draft, traces: dict[str, list[Trace]], warnings: list[str]) -> Draft:
    if not traces:
        return draft
    knowledge = learn_faults(draft.knowledge, traces)
    warnings += [
        f"{name} does not show in these signals, so it cannot be named"
        for i, name in enumerate(traces)
        if i not in knowledge.owners[:, 1]
    ]
    warnings += [f"{pair} cannot be told apart" for pair in confusable_pairs(knowledge)]
    return dataclasses.replace(draft, knowledge=knowledge)
