"""The one scorer: a replay's estimates and alarms, over the rows that are to count."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Mask
from tools.evaluate.alarms import AlarmScore, EventScore, KnownEvent, score_alarms, score_events
from tools.evaluate.estimates import EstimateScore, Pairs, lab_pairs, truth_pairs
from tools.evaluate.trace import AssetTrace, LabOutcomes


@dataclass(frozen=True)
class Benchmark:
    """What an asset is scored against. Two assets with one benchmark can be compared."""

    log: Log
    rows: Mask  # of the log, that count
    truth: Mapping[str, str] = field(default_factory=dict)  # the log's column for an output
    events: Sequence[KnownEvent] = ()
    lead: float = 0.0  # seconds before an event's start in which an alarm is a warning of it
    lab: LabOutcomes | None = None  # in place of the results that the asset itself got

    def counts(self, time: Floats) -> Mask:
        """A moment counts if the row at or before it does."""
        rows = np.searchsorted(self.log.time, time + 1e-6 * self.log.period, "right") - 1
        counted: Mask = np.append(self.rows, False)[rows]
        return counted


@dataclass(frozen=True)
class AssetScore:
    trace: AssetTrace
    benchmark: Benchmark

    @cached_property
    def steps(self) -> Mask:
        """Those of the trace that count."""
        return self.benchmark.counts(self.trace.time)

    @cached_property
    def pairs(self) -> dict[str, Pairs]:
        """For each output that can be scored. A column of the truth goes before the lab."""
        trace, benchmark, found = self.trace, self.benchmark, {}
        if on_lab := lab_pairs(trace, benchmark.lab):
            found[str(self.lab_output)] = on_lab
        for output, column in benchmark.truth.items():
            log = benchmark.log
            found[output] = truth_pairs(trace, output, log.time, log.column(column))
        return {output: pairs[benchmark.counts(pairs.time)] for output, pairs in found.items()}

    @cached_property
    def lab_output(self) -> str | None:
        lab = self.trace.lab_outcomes() or self.benchmark.lab
        return lab.of if lab else None

    @cached_property
    def estimates(self) -> dict[str, EstimateScore]:
        return {name: pairs.score(self._lab_variance(name)) for name, pairs in self.pairs.items()}

    def _lab_variance(self, output: str) -> float | None:
        """A soft sensor's band comes from its errors against the lab, so it has this in it."""
        config = self.trace.asset.config
        if output in self.benchmark.truth or config.estimator == "soft":
            return None
        lab = config.reference_config()
        return lab.variance if lab else None

    @cached_property
    def alarms(self) -> AlarmScore:
        return score_alarms(self.trace, self.steps, self.benchmark.events, self.benchmark.lead)

    @cached_property
    def events(self) -> list[EventScore]:
        return score_events(self.trace, self.steps, self.benchmark.events, self.benchmark.lead)

    def as_json(self) -> dict[str, Any]:
        """An entry of `assets` in what `--json` writes."""
        scores = {"estimates": self.estimates, "alarms": self.alarms, "events": self.events}
        plain: dict[str, Any] = msgspec.to_builtins(scores)
        return plain
