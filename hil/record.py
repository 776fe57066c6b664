"""The record of a run. `run.json` is this, and every report is drawn from it alone."""

from typing import Literal

import msgspec

FORMAT_VERSION = 1
Verdict = Literal["PASS", "FAIL", "ERROR"]


class CheckRecord(msgspec.Struct, frozen=True):
    name: str
    verdict: Verdict
    limit: str
    measured: str
    value: float | None = None  # the measured figure, where it is one number
    note: str = ""
    constant: float | None = None  # of an error check: what the best constant would measure
    warning: str = ""  # why a pass would prove little


class FaultRecord(msgspec.Struct, frozen=True):
    label: str
    start: float
    end: float
    applied: int  # readings, replies or steps that it touched


class Catch(msgspec.Struct, frozen=True):
    """What became of a fault. It is `noticed` if only the wrong part, or none, was blamed."""

    fault: str
    outcome: Literal["named", "noticed", "missed"]
    after_s: float | None
    by: str  # the alarm
    cleared_s: float | None  # from the repair
    others: list[str]  # the sources of other alarms


class EventRecord(msgspec.Struct, frozen=True):
    time: float
    kind: str
    asset: str | None
    source: str | None
    reason: str | None
    detail: str


class Trace(msgspec.Struct, frozen=True):
    """An estimate as it was published, with the truth that a check held it to."""

    name: str
    unit: str
    time: list[float]
    value: list[float | None]
    sd: list[float | None]
    truth_name: str | None
    truth: list[float | None]


class Timing(msgspec.Struct, frozen=True):
    wall_s: float
    cycles: int
    overruns: int | None  # these are the agent's own account, if it gave one
    jitter_mean_s: float | None
    jitter_max_s: float | None
    memory_peak_mib: float | None


class ScenarioRecord(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    title: str
    verdict: Verdict
    error: str  # what went wrong with the rig
    started: str
    plant: str
    seed: int
    duration: float
    clock: Literal["lockstep", "real"]
    bench: str | None
    site: str
    site_hash: str
    agent_version: str | None
    timing: Timing
    checks: list[CheckRecord]
    faults: list[FaultRecord]
    events: list[EventRecord]
    traces: list[Trace]
    agent_log: list[str]
    setup_hash: str = ""  # of the site file and its model files, as a gateway reports it
    catches: list[Catch] = []

    def problems(self) -> list[str]:
        failed = [
            f"{check.name}: {check.measured} (limit: {check.limit}). {check.note}".strip()
            for check in self.checks
            if check.verdict == "FAIL"
        ]
        return [*filter(None, [self.error]), *failed]

    def warnings(self) -> list[str]:
        return [f"{check.name}: {check.warning}" for check in self.checks if check.warning]


class Figure(msgspec.Struct, frozen=True, order=True):
    value: float
    measured: str


class Spread(msgspec.Struct, frozen=True, kw_only=True):
    """One check over many seeds. The figures are of the runs in which it measured a number."""

    name: str
    limit: str
    runs: int
    passed: int
    least: Figure | None
    median: Figure | None
    most: Figure | None
    least_constant: float | None
    warnings: int  # runs in which a constant would pass

    def figures(self) -> list[str]:
        return [check.measured if check else "" for check in (self.least, self.median, self.most)]


class Failure(msgspec.Struct, frozen=True):
    seed: int
    verdict: Verdict
    problems: list[str]
    command: str  # that reproduces it


class Sweep(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    seeds: list[int]
    passed: int
    spreads: list[Spread]
    failures: list[Failure]


class RunRecord(msgspec.Struct, frozen=True, kw_only=True):
    version: int = FORMAT_VERSION
    verdict: Verdict
    versions: dict[str, str]
    scenarios: list[ScenarioRecord]
    sweeps: list[Sweep] = []
    not_run: list[str] = []  # the scenarios that an interruption left unfinished


def worst(verdicts: list[Verdict]) -> Verdict:
    return "ERROR" if "ERROR" in verdicts else "FAIL" if "FAIL" in verdicts else "PASS"
