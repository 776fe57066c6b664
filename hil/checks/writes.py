"""A check of what the agent wrote to the plant, as the simulated PLC received it."""

from collections.abc import Sequence

import numpy as np

from edge_agent.site.toml_file import Positive, Seconds, SecondsOrZero
from hil.checks.base import Check, Names, verdict
from hil.evidence import Evidence
from hil.record import CheckRecord


class Writes(Check, frozen=True, kw_only=True):
    tag: str
    start: SecondsOrZero = 0.0
    end: Seconds | None = None
    none: bool = False  # else there must be some
    range: tuple[float, float] | None = None
    max_change: Positive | None = None  # from one write to the next

    def validate(self, names: Names) -> None:
        names.known("tag", self.tag, names.site.tags)
        names.window(self.start, self.end)

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        end = self.end or evidence.duration
        name = self.name or f"writes to {self.tag}, {self.start:g} to {end:g} s"
        values = np.array(
            [v for at, s, v in evidence.writes if s == self.tag and self.start <= at < end]
        )
        if self.none:
            alive = any(self.start <= summary.time <= end for summary in evidence.summaries)
            measured = str(len(values)) if alive else "no data"
            return [verdict(name, alive and not len(values), "none", measured, len(values))]
        low, high = self.range or (-np.inf, np.inf)
        limit = "some" + (f", from {low:g} to {high:g}" if self.range else "")
        limit += f", changing by at most {self.max_change:g}" if self.max_change else ""
        if not len(values):
            return [verdict(name, False, limit, "none", 0)]
        change = float(np.abs(np.diff(values)).max(initial=0))
        within = bool(low <= values.min() and values.max() <= high)
        passed = within and change <= (self.max_change or np.inf) * (1 + 1e-5)
        measured = (
            f"{len(values)}, from {values.min():.4g} to {values.max():.4g}, by up to {change:.3g}"
        )
        return [verdict(name, passed, limit, measured, len(values))]
