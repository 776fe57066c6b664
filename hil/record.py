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


class FaultRecord(msgspec.Struct, frozen=True):
    label: str
    start: float
    end: float
    applied: int  # readings, replies or steps that it touched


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

    def problems(self) -> list[str]:
        failed = [
            f"{each.name}: {each.measured} (limit: {each.limit}). {each.note}".strip()
            for each in self.checks
            if each.verdict == "FAIL"
        ]
        return [*filter(None, [self.error]), *failed]


class RunRecord(msgspec.Struct, frozen=True, kw_only=True):
    version: int = FORMAT_VERSION
    verdict: Verdict
    versions: dict[str, str]
    scenarios: list[ScenarioRecord]


def worst(verdicts: list[Verdict]) -> Verdict:
    return "ERROR" if "ERROR" in verdicts else "FAIL" if "FAIL" in verdicts else "PASS"
