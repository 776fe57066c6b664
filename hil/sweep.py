"""One scenario over many seeds: how often it passes, and how far each figure ranges."""

import shlex
from collections import Counter
from collections.abc import Sequence

from hil.record import CheckRecord, Failure, Figure, ScenarioRecord, Spread, Sweep


def sweep_of(records: Sequence[ScenarioRecord]) -> Sweep:
    """`records` are of one scenario."""
    alike: dict[tuple[str, str, int], list[CheckRecord]] = {}
    for record in records:
        seen = Counter[tuple[str, str]]()  # a scenario may have two checks that read the same
        for check in record.checks:
            seen[key := (check.name, check.limit)] += 1
            alike.setdefault((*key, seen[key]), []).append(check)
    failures = [
        Failure(record.seed, record.verdict, record.problems(), _command(record))
        for record in records
        if record.verdict != "PASS"
    ]
    return Sweep(
        name=records[0].name,
        seeds=[record.seed for record in records],
        passed=len(records) - len(failures),
        spreads=[_spread(checks) for checks in alike.values()],
        failures=failures,
    )


def _spread(checks: Sequence[CheckRecord]) -> Spread:
    figures = sorted(Figure(c.value, c.measured) for c in checks if c.value is not None)
    least, median, most = (
        figures[i] if figures else None for i in (0, (len(figures) - 1) // 2, -1)
    )
    constants = [check.constant for check in checks if check.constant is not None]
    return Spread(
        name=checks[0].name,
        limit=checks[0].limit,
        runs=len(checks),
        passed=sum(check.verdict == "PASS" for check in checks),
        least=least,
        median=median,
        most=most,
        least_constant=min(constants, default=None),
        warnings=sum(bool(check.warning) for check in checks),
    )


def _command(record: ScenarioRecord) -> str:
    clock = ["--real-time"] if record.clock == "real" else []
    return shlex.join(["plantwatch", "hil", record.name, "--seed", str(record.seed), *clock])
