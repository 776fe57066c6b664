"""Checks of the agent as a service: nothing lost, on time, and small."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

from edge_agent.site.toml_file import Positive
from hil.checks.base import Check, verdict
from hil.evidence import Evidence
from hil.record import CheckRecord

_NO_STATUS = "No status came during the run; shorten mqtt.status_period or lengthen the run."


class Numbering(Check, frozen=True, kw_only=True):
    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        name, limit = self.name or "no gap in seq", "0 missing, in 1 stream"
        if not evidence.numbers:
            return [verdict(name, False, limit, "no data")]
        missing, streams = evidence.missing_numbers(), len(evidence.numbers)
        heard = sum(map(len, evidence.numbers.values()))
        measured = f"{len(missing)} missing of {heard + len(missing)}"
        measured += f", in {streams} streams" if streams > 1 else ""
        note = f"The first missing is {missing[0]}." if missing else "The outbox was started anew."
        return [verdict(name, not missing and streams == 1, limit, measured, len(missing), note)]


class Overruns(Check, frozen=True, kw_only=True):
    """Lock-step waits for the agent, so there its longest cycle is held against the period."""

    at_most: Annotated[int, Meta(ge=0)] = 0

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        name = self.name or ("longest cycle" if evidence.lockstep else "cycle overruns")
        period = evidence.site.cycle_period
        limit = f"under {period:g} s" if evidence.lockstep else f"at most {self.at_most}"
        if (overruns := evidence.overruns()) is None:
            return [verdict(name, False, limit, "no data", note=_NO_STATUS)]
        busy = max(status.cycle.busy_max for status in evidence.statuses if status.cycle)
        if evidence.lockstep:
            return [verdict(name, busy < period, limit, f"{busy:.3g} s", busy)]
        note = f"The longest cycle took {busy:.3g} s of its {period:g} s."
        return [verdict(name, overruns <= self.at_most, limit, str(overruns), overruns, note)]


class Memory(Check, frozen=True, kw_only=True):
    at_most_mib: Positive

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        name, limit = self.name or "peak resident memory", f"at most {self.at_most_mib:g} MiB"
        if (peak := evidence.memory_peak_mib()) is None:
            return [verdict(name, False, limit, "no data", note=_NO_STATUS)]
        return [verdict(name, peak <= self.at_most_mib, limit, f"{peak:.1f} MiB", peak)]
