"""From a scenario to its record: play it, gather the evidence, judge it."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from edge_agent.common.tidy_log import format_time
from edge_agent.uplink.messages import Event, Summary
from firmware_py.core.arrays import Floats
from hil.bench import load_bench
from hil.checks.accuracy import AgainstTruth
from hil.checks.base import verdict
from hil.checks.catches import Caught
from hil.checks.readings import check_readings
from hil.errors import AgentFailure, RigError
from hil.evidence import Evidence
from hil.plan import Plan, load_plan
from hil.record import CheckRecord, EventRecord, ScenarioRecord, Timing, Trace, worst
from hil.rig import Rig

_Message = TypeVar("_Message", Summary, Event)
_LOG_LINES = 200


def run_scenario(
    scenario: str | Path,
    *,
    bench: str | Path | None = None,
    real_time: bool = False,
    seed: int | None = None,
) -> ScenarioRecord:
    """Run a scenario file or a built-in PLANT/NAME. A file that is not valid raises."""
    return run_plan(
        load_plan(str(scenario), load_bench(Path(bench)) if bench else None, real_time, seed)
    )


def assert_passes(record: ScenarioRecord) -> None:
    """For pytest: FAIL is an AssertionError, and ERROR is a RuntimeError."""
    __tracebackhide__ = True
    if record.verdict != "PASS":
        message = "\n".join([f"{record.name}: {record.verdict}", *record.problems()])
        raise (AssertionError if record.verdict == "FAIL" else RuntimeError)(message)


def run_plan(plan: Plan, watch: Callable[[float], None] | None = None) -> ScenarioRecord:
    """`watch` is told the scenario's time after each cycle."""
    return run_on(Rig(plan, watch), plan)


def run_on(rig: Rig, plan: Plan) -> ScenarioRecord:
    started, error, failure = time.time(), "", ""
    try:
        rig.play()
    except RigError as broken:
        error = str(broken)
    except AgentFailure as failed:
        failure = str(failed)
    return _record(plan, rig, started, error, failure)


def crashed(plan: Plan, error: str) -> ScenarioRecord:
    """The record of a run that left none."""
    return _record(plan, Rig(plan, None), time.time(), error, "")


def _record(plan: Plan, rig: Rig, started: float, error: str, failure: str) -> ScenarioRecord:
    evidence, faults = _gather(plan, rig), rig.calendar.records()
    checks = [] if error else _judge(plan, rig, evidence, failure)
    unapplied = [fault for fault in faults if not fault.applied]
    if unapplied and not error and not failure:
        error = (
            f"the fault '{unapplied[0].label}' at {unapplied[0].start:g} s was never applied: no "
            "step, served reading or poll fell within it; make it last longer"
        )
    cycles = [status.cycle for status in evidence.statuses if status.cycle and not plan.lockstep]
    catching = [check for check in plan.scenario.checks if isinstance(check, Caught)]
    return ScenarioRecord(
        name=plan.name,
        title=plan.scenario.title,
        verdict="ERROR" if error else worst([check.verdict for check in checks]),
        error=error,
        started=format_time(math.floor(started)),
        plant=plan.scenario.plant_name,
        seed=plan.scenario.seed,
        duration=plan.duration,
        clock="lockstep" if plan.lockstep else "real",
        bench=str(plan.bench.path) if plan.bench else None,
        site=plan.scenario.site or f"built in for {plan.scenario.plant}",
        site_hash=plan.site.digest,
        setup_hash=plan.setup_hash,
        agent_version=evidence.statuses[-1].version if evidence.statuses else None,
        timing=Timing(
            wall_s=round(rig.wall_s, 3),
            cycles=rig.cycles,
            overruns=None if plan.lockstep else evidence.overruns(),
            jitter_mean_s=cycles[-1].jitter_mean if cycles else None,
            jitter_max_s=max((cycle.jitter_max for cycle in cycles), default=None),
            memory_peak_mib=evidence.memory_peak_mib(),
        ),
        checks=checks,
        faults=faults,
        events=[
            EventRecord(e.time, e.kind, e.asset, e.source, e.reason, e.detail)
            for e in evidence.events
        ],
        traces=_traces(plan, evidence),
        agent_log=rig.agent_log[-_LOG_LINES:],
        catches=[] if error or failure else [check.catch(evidence) for check in catching],
    )


def _gather(plan: Plan, rig: Rig) -> Evidence:
    def during(messages: list[_Message]) -> list[_Message]:
        timed = [msgspec.structs.replace(m, time=round(m.time - rig.epoch, 4)) for m in messages]
        inside = [entry for entry in timed if -plan.tick < entry.time <= plan.duration + 1e-3]
        return sorted(inside, key=lambda message: (message.time, message.seq))

    heard = rig.listener
    tag_of = {signal: tag for tag, signal in plan.scenario.signals.items()}
    return Evidence(
        site=plan.site,
        duration=plan.duration,
        lockstep=plan.lockstep,
        time=np.array(rig.times),
        truth={name: np.array(values) for name, values in rig.truth.items()},
        served={name: np.array(values) for name, values in rig.served.items()},
        summaries=during(heard.summaries if heard else []),
        events=during(heard.events if heard else []),
        statuses=heard.statuses if heard else [],
        numbers=heard.numbers if heard else {},
        from_first=plan.bench is None,
        writes=[(at, tag_of.get(signal, signal), value) for at, signal, value in rig.writes],
    )


def _judge(plan: Plan, rig: Rig, evidence: Evidence, failure: str) -> list[CheckRecord]:
    assert rig.listener
    silent = sorted(plan.site.assets.keys() - {summary.asset for summary in evidence.summaries})
    note = failure or next((f"A message is malformed: {m}" for m in rig.listener.malformed), "")
    if silent and not note:
        note = (
            f"The agent polled, but published no summary of {', '.join(silent)} under "
            f"{rig.listener.prefix}; check its broker, its site and id, and the access list."
        )
    measured = f"{len(evidence.summaries)} summaries"
    limit = "every asset, to the end"
    records = [verdict("the agent runs and publishes", not note, limit, measured, note=note)]
    if plan.bench and (hashes := {status.site_hash for status in evidence.statuses}):
        other = next(iter(hashes - {plan.site.digest}), None)
        figures = (plan.site.digest[:12], (other or plan.site.digest)[:12])
        note = f"The gateway runs another file than {plan.site.path}."
        records.append(verdict("the gateway runs this site file", not other, *figures, note=note))
    # A released agent reports none.
    if plan.bench and (hashes := {status.setup_hash or "" for status in evidence.statuses} - {""}):
        other = next(iter(hashes - {plan.setup_hash}), None)
        figures = (plan.setup_hash[:12], (other or plan.setup_hash)[:12])
        note = f"Its site file or a model file differs from those at {plan.site.model_dir}."
        records.append(verdict("the gateway runs these models", not other, *figures, note=note))
    records.append(check_readings(evidence, plan.wiring))
    checks = plan.scenario.checks
    return records + [record for check in checks for record in check.judge(evidence, checks)]


def _traces(plan: Plan, evidence: Evidence) -> list[Trace]:
    def listed(values: Floats) -> list[float | None]:
        return [value if math.isfinite(value) else None for value in values.tolist()]

    truths = {c.estimate: c.truth for c in plan.scenario.checks if isinstance(c, AgainstTruth)}
    units = {f"{s.asset}.{output}": s.unit for s in evidence.summaries for output in s.values}
    units = {
        name: "" if "probability." in name or name.endswith(".advice") else unit
        for name, unit in units.items()
    }
    traces = []
    for name, unit in units.items():
        series, truth = evidence.estimate(name), truths.get(name)
        true_values = listed(evidence.truth_at(truth, series.time)) if truth else []
        figures = (series.time.tolist(), listed(series.value), listed(series.sd))
        traces.append(Trace(name, unit, *figures, truth, true_values))
    return traces
