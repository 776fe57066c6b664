"""The fit: learn health and any faults, try a model of the early rows on the rest, and report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.diagnosis import DiagnosisAsset
from edge_agent.site.families.diagnosis_file import parse_knowledge
from firmware_py.core.arrays import Floats
from tools.data.model import Model
from tools.evaluate.holdout import first_held_out
from tools.fit.diagnosis import findings
from tools.fit.diagnosis.draft import Draft, Source, learn_from_healthy
from tools.fit.diagnosis.faults import confusable_pairs, learn_faults
from tools.fit.diagnosis.from_log import FromLog, log_source
from tools.fit.diagnosis.from_site import FromSite
from tools.fit.diagnosis.options import DiagnosisOptions, FaultLog
from tools.fit.diagnosis.rows import FEWEST_ROWS
from tools.fit.diagnosis.stretches import Stretch
from tools.fit.diagnosis.trace import Trace, scores_of
from tools.fit.job import FitJob
from tools.fit.result import Fit, HeldOutTrial

_MOST_ROWS, _MOST_HELD_OUT, _MOST_STRETCHES_TOLD = 200_000, 10_000, 10


@dataclass(frozen=True)
class Details:
    """What the fit's page draws."""

    time: Floats  # of the healthy log's steps
    scores: Floats
    stretches: Sequence[Stretch]
    onsets: Sequence[tuple[FaultLog, int]]  # each fault's first log, and the row where it shows


def fit(log: Log, options: DiagnosisOptions, base: Model | None = None) -> Fit:
    job = FitJob(log, options, base)
    if (count := len(job.log.time)) < FEWEST_ROWS:
        raise InputError(f"{log.source}: has {count} rows; it takes {FEWEST_ROWS}")
    if count > _MOST_ROWS:
        job.warnings.append(f"only the last {_MOST_ROWS:,} rows were used")
        job.log = job.log.part(slice(-_MOST_ROWS, None))
    source = _source(job, options)
    draft, stretches = learn_from_healthy(source)
    if not draft:
        raise InputError(f"{log.source}: has too few rows in a row in which every tag has a value")
    job.warnings += [*draft.remarks, *findings.batch_warnings(draft)]
    job.notes += findings.regime_notes(draft)
    job.warnings += [
        findings.stretch_warning(stretch, source.time, draft.knowledge, job.log)
        for stretch in stretches[:_MOST_STRETCHES_TOLD]
    ]
    runs = [replace(run, log=job.while_running(run.log)) for run in options.fault]
    traces = _fault_traces(source, draft, runs, job.log.period)
    draft = _with_faults(draft, traces, job.warnings)
    job.warnings += _lost_faults(base, draft)

    trial = _try_out(job, options, source)
    margin = base.asset.diagnosis.margin if base and base.asset.diagnosis else 1.0
    tables = [findings.signals_table(_with_margin(draft, margin))]
    if isinstance(source, FromLog) and source.inputs:
        tables.append(findings.inputs_table(draft.knowledge, source.inputs))
    if draft.knowledge.visits:
        tables.append(findings.phases_table(draft))
    if traces:
        tables.append(findings.faults_table(draft.knowledge, traces))
    scores = scores_of(draft.knowledge, source.trace(draft)) / margin
    details = Details(source.time, scores, stretches, _onsets(draft, runs, traces))
    verdict = findings.verdict(draft, len(source.time), trial)
    return job.finish(
        "diagnosis", draft.finished(base), verdict, trial, tables=tables, details=details
    )


def _source(job: FitJob, options: DiagnosisOptions) -> Source:
    """A diagnosis that was fitted from a log is fitted from a log again."""
    base = job.base
    if base is None or (isinstance(base.asset, DiagnosisAsset) and base.asset.model_file):
        return log_source(job.log, options, base, job.warnings)
    if options.inputs:
        raise InputError("--inputs does not go with --site, whose asset has its own")
    if options.batch_tags:
        raise InputError(
            "--batch and --phase are for a diagnosis from a log alone, and this asset has an "
            "estimator of its own; leave out --site"
        )
    return FromSite(job.log, base, tuple(options.signals))


def _try_out(job: FitJob, options: DiagnosisOptions, source: Source) -> HeldOutTrial | None:
    """Every held-out row counts, those that look abnormal too.

    They have no say in which tags are inputs, or in which earlier stretches are left out.
    """
    time = source.time
    start = time[max(first_held_out(len(time)), len(time) - _MOST_HELD_OUT)].item()
    if isinstance(source, FromSite):
        source = source.before(start)
    else:
        try:
            source = log_source(job.log.part(job.log.time < start), options, job.base, [])
        except InputError:  # the early rows have too few batches, or no signal that changes
            return None
    if not (draft := learn_from_healthy(source)[0]):
        return None
    return job.try_out(draft.finished(job.base), start, since=start)


def _fault_traces(
    source: Source, draft: Draft, runs: Sequence[FaultLog], period: float
) -> dict[str, list[Trace]]:
    traces: dict[str, list[Trace]] = {}
    for run in runs:
        if abs(run.log.period / period - 1) > 0.05:
            raise InputError(f"{run.log.source}: its period is not the healthy log's")
        traces.setdefault(run.name, []).append(replace(source.trace(draft, run.log), size=run.size))
    return traces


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
    return replace(draft, knowledge=knowledge)


def _lost_faults(base: Model | None, draft: Draft) -> list[str]:
    """A fault's patterns belong to the old model of health, so a refit cannot keep them."""
    if not base or not (wish := base.asset.diagnosis):
        return []
    try:
        known = parse_knowledge(base.files.get(wish.file, b""), base.asset.period).faults
    except ValueError:  # a file that cannot be read named no faults
        return []
    if not (lost := [name for name in known if name not in draft.knowledge.faults]):
        return []
    listed = ", ".join(lost)
    return [f"these faults will no longer be named, unless --fault gives their logs: {listed}"]


def _with_margin(draft: Draft, margin: float) -> Draft:
    """With the limits that it will run with, as a refit keeps the site's `margin`."""
    known, steady = draft.knowledge, draft.steady_biases
    levels = known.levels and replace(known.levels, limits=margin * known.levels.limits)
    visits = known.visits and replace(known.visits, limits=margin * known.visits.limits)
    return replace(
        draft,
        knowledge=replace(known, limits=margin * known.limits, levels=levels, visits=visits),
        steady_biases=None if steady is None else steady * margin**0.5,
    )


def _onsets(
    draft: Draft, runs: Sequence[FaultLog], traces: dict[str, list[Trace]]
) -> list[tuple[FaultLog, int]]:
    onsets = []
    for name, (trace, *_) in traces.items():
        run = next(run for run in runs if run.name == name)
        step = int(np.argmax(scores_of(draft.knowledge, trace) > 1))
        onsets.append((run, step * len(run.log.time) // len(trace.phases)))
    return onsets
