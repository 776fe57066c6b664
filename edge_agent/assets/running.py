"""Whether an asset's plant is running.

    running  --(tag off)-->  stopped  --(tag on)-->  settling  --(settle is up)-->  running

A tag that gives no value leaves the state as it was, and in time raises an alarm of its own. A
plant that is on when it is first seen has had no stop to recover from, so it does not settle.
"""

import math
from collections.abc import Mapping
from typing import Literal

from edge_agent.site.running import RunningConfig
from firmware_py import Alarm
from firmware_py.core.report import NO_DATA
from firmware_py.core.snapshot import Kept, Snapshot

State = Literal["running", "stopped", "settling", "learning"]
STATES: tuple[State, ...] = ("running", "stopped", "settling", "learning")


class Running:
    _KEPT = Kept(
        on="_on",
        started_at="_started_at",
        stopped_at="_stopped_at",
        silent_steps="_silent_steps",
    )

    def __init__(self, config: RunningConfig, patience_steps: int = 0) -> None:
        self.tag = config.tag
        self._config, self._patience_steps = config, patience_steps
        self._on = False
        self._started_at = -math.inf
        self._stopped_at = math.inf  # when the latest pause began
        self._silent_steps = 0

    def offer(self, time: float, values: Mapping[str, float]) -> State:
        if (value := values.get(self.tag)) is not None:
            self._silent_steps = -1  # the coming step makes it none
            on = self._config.above < value < self._config.below
            if on and not self._on and math.isfinite(self._stopped_at):
                self._started_at = time
            elif not on and (self._state(time) == "running" or math.isinf(self._stopped_at)):
                self._stopped_at = time
            self._on = on
        self._started_at = min(self._started_at, time)  # or a clock set back would settle for ever
        return self._state(time)

    def _state(self, time: float) -> State:
        if not self._on:
            return "stopped"
        return "settling" if time - self._started_at < self._config.settle else "running"

    def count_step(self) -> None:
        self._silent_steps += 1

    def was_paused_at(self, time: float) -> bool:
        """Whether that moment lies in the latest stop, or in the settling after it."""
        return self._stopped_at <= time < self._started_at + self._config.settle

    def shift_clock(self, seconds: float) -> None:
        self._started_at += seconds
        self._stopped_at += seconds

    def alarms(self) -> list[Alarm]:
        if self._silent_steps <= self._patience_steps:
            return []
        detail = f"{self.tag}, which says whether the plant runs, has stopped giving values"
        return [Alarm(self.tag, NO_DATA, detail)]

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
