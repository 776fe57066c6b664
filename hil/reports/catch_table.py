"""Which faults a site catches, how fast, and which it cannot: one table for a whole run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.record import Catch, ScenarioRecord, Verdict

CATCH_COLUMNS = ("fault", "outcome", "after", "as", "clears in", "also blamed", "estimate off by")
_WORST_FIRST = ("missed", "noticed", "named")


@dataclass(frozen=True)
class CatchRow:
    verdict: Verdict
    outcome: str
    cells: tuple[str, ...]  # as `CATCH_COLUMNS`


def catch_rows(records: Sequence[ScenarioRecord]) -> list[CatchRow]:
    """Of a fault that was run on several seeds, the worst run."""
    runs: dict[tuple[str, int], list[tuple[ScenarioRecord, Catch]]] = {}
    for record in records:
        for number, catch in enumerate(record.catches):
            runs.setdefault((record.name, number), []).append((record, catch))
    worst = [min(seeds, key=_badness) for seeds in runs.values()]
    worst.sort(key=lambda run: _WORST_FIRST.index(run[1].outcome))
    return [_row(record, catch, records) for record, catch in worst]


def catch_summary(rows: Sequence[CatchRow]) -> str:
    missed, noticed, named = (
        sum(row.outcome == outcome for row in rows) for outcome in _WORST_FIRST
    )
    vague = f", notices {noticed} without naming the part," if noticed else ""
    faults = "1 fault" if len(rows) == 1 else f"{len(rows)} faults"
    return f"Of {faults}, this site names {named}{vague} and misses {missed or 'none'}."


def _badness(run: tuple[ScenarioRecord, Catch]) -> tuple[int, bool, float]:
    record, catch = run
    return _WORST_FIRST.index(catch.outcome), record.verdict == "PASS", -(catch.after_s or 0)


def _row(record: ScenarioRecord, catch: Catch, records: Sequence[ScenarioRecord]) -> CatchRow:
    missed = catch.outcome == "missed"
    after, cleared = (_span(seconds) for seconds in (catch.after_s, catch.cleared_s))
    cells = (after, catch.by, cleared or ("" if missed else "not seen"), ", ".join(catch.others))
    return CatchRow(
        record.verdict, catch.outcome, (catch.fault, catch.outcome, *cells, _harm(record, records))
    )


def _span(seconds: float | None) -> str:
    if seconds is None:
        return ""
    per, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{seconds / per:.3g} {unit}"


def healthy_twin(
    record: ScenarioRecord, records: Sequence[ScenarioRecord]
) -> ScenarioRecord | None:
    """A run of the same site on the same log with no fault. A log takes no other stimulus."""
    if not record.faults or not record.plant.startswith("the log "):
        return None

    def setting(run: ScenarioRecord) -> tuple[object, ...]:
        return Path(run.name).parent, run.plant, run.setup_hash, run.duration

    healthy = (other for other in records if other.traces and not other.faults)
    return next((other for other in healthy if setting(other) == setting(record)), None)


def _harm(record: ScenarioRecord, records: Sequence[ScenarioRecord]) -> str:
    """The estimate that strayed furthest from the healthy run's, in that run's sd."""
    twin = healthy_twin(record, records)
    healthy = {trace.name: trace for trace in twin.traces} if twin else {}
    strays = []
    for trace in record.traces:
        if (usual := healthy.get(trace.name)) is None or ".probability." in trace.name:
            continue
        _, ours, theirs = np.intersect1d(trace.time, usual.time, return_indices=True)
        gaps = np.abs(np.array(trace.value, float)[ours] - np.array(usual.value, float)[theirs])
        sd = np.array(usual.sd, float)[theirs]
        if (known := np.isfinite(gaps) & (sd > 0)).any():
            at = np.argmax(ratios := gaps[known] / sd[known])
            strays.append((ratios[at], gaps[known][at], trace.name, trace.unit))
    if not strays:
        return ""
    ratio, gap, name, unit = max(strays)
    return f"{f'{gap:.2g} {unit}'.strip()} ({ratio:.1f} sd)" + (
        f" in {name}" if len(strays) > 1 else ""
    )
