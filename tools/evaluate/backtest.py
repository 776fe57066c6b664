"""A site scored on a log, alone or beside another site on the same rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.assets.asset import Asset
from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import Site
from firmware_py.core.arrays import Mask
from tools.common.wording import first_few
from tools.data.selection import Selection
from tools.evaluate.alarms import KnownEvent
from tools.evaluate.events import events_of
from tools.evaluate.fitted_rows import fitted_rows
from tools.evaluate.ranking import Finding, Ranking, findings, overall
from tools.evaluate.replay import Replay, ReplayResult, run_together
from tools.evaluate.scores import AssetScore, Benchmark
from tools.evaluate.trace import PREDICTED, AssetTrace, scorable


@dataclass(frozen=True)
class BacktestOptions:
    truth: Mapping[str, str] = field(default_factory=dict)  # the column for each ASSET.OUTPUT
    events: Sequence[KnownEvent] | None = None  # None if no list was given
    lead: float = 0.0  # seconds
    commands: Path | None = None  # an operator's, given to both sites
    rows: Mask | None = None  # of the log, that count; else those that no model was fitted on
    selection: Selection = field(default_factory=Selection)  # the rows that are run at all
    jobs: int | None = 1  # the most processes, or None for one a core


@dataclass(frozen=True)
class Rival:
    """The other site's model of one asset."""

    score: AssetScore
    findings: list[Finding]

    @property
    def outcome(self) -> Ranking:
        return overall(finding.ranking for finding in self.findings)


@dataclass(frozen=True)
class Backtest:
    log: Log
    options: BacktestOptions
    assets: dict[str, AssetScore]
    rivals: dict[str, Rival]  # by the name of our asset; empty with no other site
    warnings: list[str]

    @property
    def outcome(self) -> Ranking | None:
        """Of the site against the other one, if there is one."""
        return overall(rival.outcome for rival in self.rivals.values()) if self.rivals else None

    @property
    def compared(self) -> bool:
        """Whether anything could be compared. If not, a tie shows nothing."""
        return any(rival.findings for rival in self.rivals.values())

    @property
    def scores(self) -> dict[str, Any]:
        """What `--json` writes."""
        scores: dict[str, Any] = {"assets": {n: s.as_json() for n, s in self.assets.items()}}
        if self.rivals:
            theirs = [rival.score for rival in self.rivals.values()]
            scores["against"] = {
                "assets": {score.trace.asset.name: score.as_json() for score in theirs},
                "outcomes": {name: rival.outcome for name, rival in self.rivals.items()},
                "outcome": self.outcome,
                "compared": self.compared,
            }
        return scores


def backtest(
    site: Site, log: Log, options: BacktestOptions | None = None, against: Site | None = None
) -> Backtest:
    """Rows that do not count are run all the same, as the gateway would have met them."""
    options, warnings = options or BacktestOptions(), list[str]()
    site.require("be scored", "assets")
    chosen = options.selection.mask(log, warnings)
    log = log if chosen.all() else log.part(chosen)
    ours = Replay(Engine(site), log, options.commands)
    log = ours.log  # with the columns that the site's `tags` map
    truth = _truth_by_asset(options.truth, ours.engine.assets, log)
    partners = _partners(site, against, warnings) if against else {}
    theirs = Replay(Engine(against), log, options.commands) if against else None
    rows, of_models = {}, list[str]()
    for name, asset in site.assets.items():
        models = {f"{site.path}: {name}": asset}
        if against and name in partners:
            models[f"{against.path}: {partners[name]}"] = against.assets[partners[name]]
        if options.rows is None:
            rows[name] = _counted_rows(models, log, options.selection, of_models)
        else:
            rows[name] = options.rows[chosen]
    warnings += _said_once(of_models)
    if not any(counted.any() for counted in rows.values()):
        raise InputError(
            f"{log.source}: has no row that the models were not fitted on, so a score would "
            "flatter them; give a later log, or choose the rows yourself with --from"
        )
    results = run_together([ours, theirs] if theirs else [ours], options.jobs)
    traces, rival_traces = results[0].assets, results[-1].assets
    assets, rivals = {}, {}
    for name, trace in traces.items():
        events = events_of(options.events or (), name, partners.get(name, name))
        columns = truth.get(name) or _own_readings(trace, log)
        benchmark = Benchmark(log, rows[name], columns, events, options.lead)
        assets[name] = AssetScore(trace, benchmark)
        if name in partners:
            assets[name], other = _on_one_benchmark(assets[name], rival_traces[partners[name]])
            rivals[name] = Rival(other, findings(assets[name], other))
    warnings += ours.warnings + _event_warnings(options, assets, {*assets, *partners.values()})
    return Backtest(log, options, assets, rivals, warnings)


def wanted_tags(*sites: Site | None) -> list[str]:
    """Those to look for in a log."""
    return [tag for site in sites if site for tag in Engine(site).wanted_tags()]


def _counted_rows(
    models: Mapping[str, AssetConfig], log: Log, selection: Selection, warnings: list[str]
) -> Mask:
    """A user who says where to start has chosen the rows, and is only warned of fitted ones."""
    if selection.start is None:
        return ~fitted_rows(models, log, warnings)
    warnings += _flattery(models, log)
    return np.ones(len(log.time), dtype=bool)


def _flattery(models: Mapping[str, AssetConfig], log: Log) -> list[str]:
    shares = {name: fitted_rows({name: asset}, log, []).mean() for name, asset in models.items()}
    return [
        f"{name}: the model was fitted on {max(share, 0.01):.0%} of the scored rows, "
        "which flatters it"
        for name, share in shares.items()
        if share
    ]


def _said_once(warnings: Sequence[str]) -> list[str]:
    """Forty like machines share one model, and so each remark on it."""
    assets: dict[tuple[str, str], list[str]] = {}
    for warning in warnings:
        model, _, remark = warning.rpartition(": ")
        site, colon, name = model.rpartition(": ")
        assets.setdefault((site + colon, remark), []).append(name)
    return [f"{site}{first_few(names)}: {remark}" for (site, remark), names in assets.items()]


def score_replay(result: ReplayResult) -> Backtest:
    """Every row of a replay, against the lab results that came in it."""
    log, rows = result.log, np.ones(len(result.log.time), dtype=bool)
    assets = {
        name: AssetScore(trace, Benchmark(log, rows, _own_readings(trace, log)))
        for name, trace in result.assets.items()
    }
    configs = {name: trace.asset.config for name, trace in result.assets.items()}
    warnings = _said_once(_flattery(configs, result.log))
    return Backtest(result.log, BacktestOptions(), assets, {}, warnings)


def _truth_by_asset(
    truth: Mapping[str, str], assets: Mapping[str, Asset], log: Log
) -> dict[str, dict[str, str]]:
    outputs = {f"{n}.{output}": (n, output) for n, a in assets.items() for output in scorable(a)}
    found: dict[str, dict[str, str]] = {}
    for name, column in truth.items():
        if name not in outputs:
            raise InputError(f"--truth: the site has no output '{name}'; {nearest(name, outputs)}")
        log.column(column)
        asset, output = outputs[name]
        found.setdefault(asset, {})[output] = column
    return found


def _own_readings(trace: AssetTrace, log: Log) -> dict[str, str]:
    """An estimator with neither a lab nor a truth is scored on how it foresees its readings."""
    if trace.asset.config.estimator == "diagnosis" or trace.lab_outcomes():
        return {}
    return {f"{tag}{PREDICTED}": tag for tag in trace.asset.signals.readings if tag in log.tags}


def _partners(site: Site, other: Site, warnings: list[str]) -> dict[str, str]:
    """The other site's asset for each of ours: that of the same name, or the only one."""
    other.require("be compared with", "assets")
    if len(site.assets) == len(other.assets) == 1:
        return dict(zip(site.assets, other.assets, strict=True))
    partners = {name: name for name in site.assets if name in other.assets}
    if not partners:
        raise InputError(
            f"{other.path}: has no asset with the name of one in {site.path}, so there is "
            f"nothing to compare; it has {', '.join([*other.assets][:16])}"
        )
    if alone := [name for name in site.assets if name not in partners]:
        warnings.append(f"{other.path} has nothing to compare with {', '.join(alone[:16])}")
    return partners


def _on_one_benchmark(ours: AssetScore, theirs: AssetTrace) -> tuple[AssetScore, AssetScore]:
    """Both are scored on the lab results that either got, and on the same columns of the truth."""
    lab = ours.trace.lab_outcomes() or theirs.lab_outcomes()

    def scored(trace: AssetTrace) -> AssetScore:
        own_lab, truth = trace.lab_outcomes(), {}
        for output, column in ours.benchmark.truth.items():
            if name := _output_like(output, trace, len(ours.benchmark.truth) == 1):
                truth[name] = column
        measured = own_lab.of if own_lab else lab and _output_like(lab.of, trace, True)
        shared = replace(lab, of=measured) if lab and measured else None
        return AssetScore(trace, replace(ours.benchmark, truth=truth, lab=shared))

    return scored(ours.trace), scored(theirs)


def _output_like(output: str, trace: AssetTrace, only_one: bool) -> str | None:
    outputs = trace.asset.outputs
    if output in scorable(trace.asset):
        return output
    stands_in = only_one and len(outputs) == 1 and not output.endswith(PREDICTED)
    return outputs[0] if stands_in else None


def _event_warnings(
    options: BacktestOptions, assets: Mapping[str, AssetScore], names: set[str]
) -> list[str]:
    events, warnings = options.events or (), []
    if strangers := sorted({e.asset for e in events if e.asset and e.asset not in names}):
        listed = ", ".join(strangers[:8])
        warnings.append(f"events of assets that the site does not have are left out: {listed}")
    scored = {(e.start, e.end, e.name) for score in assets.values() for e in score.events}
    ours = events_of(events, *names)
    if outside := [e for e in ours if (e.start, e.end, e.name) not in scored]:
        warnings.append(f"{len(outside)} of {len(ours)} events lie outside the scored rows")
    if not options.lead and any(event.start == event.end for event in ours):
        warnings.append(
            "an event with no end is found only by an alarm that stands at its start; "
            "--lead says how much earlier a warning may come"
        )
    return warnings
