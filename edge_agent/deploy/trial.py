"""Watches the first steps of newly deployed assets for failures that no check can foresee."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.assets.asset import Outcome
from firmware_py import Status

STEPS = 20


@dataclass(slots=True)
class _Tally:
    steps: int = 0  # with data; an outage or a stop proves nothing, so it does not count
    rejecting: int = 0  # steps in a row at which every reading was rejected
    slow: int = 0


class Trial:
    def __init__(self, assets: Iterable[str], cycle_period: float) -> None:
        self._tallies = {name: _Tally() for name in assets}
        self._cycle_period = cycle_period
        self._worked_s: float | None = None

    @property
    def passed(self) -> bool:
        return all(tally.steps >= STEPS for tally in self._tallies.values())

    def failure(self, outcomes: Sequence[Outcome]) -> str | None:
        """Take a cycle's outcomes. Time is this thread's own, so a busy machine is not blamed."""
        before, self._worked_s = self._worked_s, time.thread_time()
        slow = before is not None and self._worked_s - before > self._cycle_period
        for outcome in outcomes:
            name, report = outcome.asset.name, outcome.report
            if (tally := self._tallies.get(name)) is None or outcome.asset.at_rest:
                continue
            if report is None:
                resets = [each.detail for each in outcome.events if each.kind == "reset"]
                return f"{name} failed{f': {resets[0]}' if resets else ''}"
            status = report.status[: len(outcome.asset.signals.readings)]
            if status.size and (status == Status.MISSING).all():
                continue
            tally.steps, tally.slow = tally.steps + 1, tally.slow + slow
            rejects = status.size and not np.any(status == Status.OK)
            tally.rejecting = tally.rejecting + 1 if rejects else 0
            if tally.steps <= STEPS and tally.slow >= STEPS // 2:
                return f"{name} takes longer than the cycle of {self._cycle_period:g} s"
            if tally.steps == STEPS and tally.rejecting >= STEPS // 2:
                return f"{name} rejects every reading, so its model does not fit this plant"
        return None
