"""Watches the first steps of a newly deployed asset for failures that no check can foresee."""

import numpy as np

from edge_agent.assets.asset import Outcome
from firmware_py import Status

STEPS = 20


class Trial:
    """It is passed after `STEPS` steps that gave finite estimates from new readings.

    An outage or a stop proves nothing, so it does not count either way.
    """

    def __init__(self, name: str, package_id: str, cycle_period: float) -> None:
        self._name, self.package_id, self._cycle_period = name, package_id, cycle_period
        self._good = self._slow = 0
        self._rejecting = 0  # steps in a row at which there were readings, and all were rejected
        self._resting = 0  # steps in a row

    @property
    def passed(self) -> bool:
        return self._good >= STEPS and not self._rejecting

    @property
    def under_way(self) -> bool:
        """Whether the asset could be what kills the agent. That of a stopped plant does no work."""
        return self._resting < STEPS

    def failure(self, outcome: Outcome, work_s: float) -> str | None:
        """Take a step, and the processor time of its cycle. Returns why the trial has failed."""
        name, report = self._name, outcome.report
        self._resting = self._resting + 1 if outcome.asset.at_rest else 0
        if self._resting:
            return None
        if report is None:
            resets = [event.detail for event in outcome.events if event.kind == "reset"]
            return f"{name} failed{f': {resets[0]}' if resets else ''}"
        status = report.status[: len(outcome.asset.signals.readings)]
        if np.any(status != Status.MISSING):
            self._rejecting = 0 if np.any(status == Status.OK) else self._rejecting + 1
        self._good += outcome.fed
        self._slow += work_s > self._cycle_period
        if self._slow >= STEPS // 2:
            return f"{name} takes longer than the cycle of {self._cycle_period:g} s"
        if self._rejecting >= STEPS:
            return f"{name} rejects every reading, so its model does not fit this plant"
        return None
