"""When a controller's output is advice, and when it is written to the plant.

    advisory                      no output tag: it never writes
    standby  --(permissive on, data good)-->  engaged  --(permissive off)-->  standby
    engaged  --(bad data, or writes fail)-->  tripped  --(permissive off)-->  standby

Nothing is written in a step whose data is not good, the heartbeat included. A trip latches, since a
sensor that has shifted soon looks healthy again: only the plant's side can tell, and re-arm.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from edge_agent.site.control import ControlConfig
from firmware_py import Alarm, Notice, Report, Signals, Status
from firmware_py.control.pid import Gains, Pid
from firmware_py.core.snapshot import Kept, Snapshot, nest, part

_STATES = ("advisory", "standby", "engaged", "tripped")
_ADVISORY, _STANDBY, _ENGAGED, _TRIPPED = range(4)
_CAUSES = (
    "",
    "a sensor's alarm stands, or the estimate was lost",
    "the measurement is missing or rejected",
    "the set point, the actuator or the permissive cannot be read",
    "the device does not take the writes",
)
_DISTRUST, _NO_MEASUREMENT, _NO_TAGS, _REFUSED = range(1, 5)
_HEARTBEAT_WRAP = 30_000  # fits any register
_GOOD_TO_ENGAGE = 5  # steps


class Controller:
    _KEPT = Kept(
        state="_state",
        cause="_cause",
        bad="_bad",
        good="_good",
        beat="_beat",
        latest="_latest",
        seen_at="_seen_at",
    )

    def __init__(
        self,
        config: ControlConfig,
        signals: Signals,
        period: float,
        schedule: Sequence[Gains],
        poll_periods: Mapping[str, float],
    ) -> None:
        """`schedule` has gains for each of the estimator's modes."""
        self._config, self._schedule = config, schedule
        self._measured = signals.readings.index(config.measured)
        self._needs = (
            config.actuator,
            config.setpoint,
            config.permissive if config.output else 0.0,
        )
        self.tags = tuple(each for each in self._needs if isinstance(each, str))
        self._fresh_s = (
            np.array([max(period, poll_periods.get(str(t), 0.0)) for t in self._needs]) - period / 2
        )
        self._pid = Pid(*config.range, config.max_rate * period)
        self._latest = np.array([math.nan if isinstance(t, str) else t for t in self._needs], float)
        self._seen_at = np.zeros(3)
        self._state = _STANDBY if config.output else _ADVISORY
        self._cause = self._bad = self._good = self._beat = 0
        self._refused = 0  # writes in a row
        self._write_failed = False

    @property
    def state(self) -> str:
        return _STATES[self._state]

    def offer(self, time: float, values: Mapping[str, float]) -> None:
        for i, need in enumerate(self._needs):
            if not isinstance(need, str) or need in values:
                self._seen_at[i] = time
                self._latest[i] = values[need] if isinstance(need, str) else self._latest[i]

    def write_failed(self) -> None:
        self._write_failed = True

    def shift_clock(self, seconds: float) -> None:
        self._seen_at += seconds

    def step(
        self, time: float, report: Report | None, notices: list[Notice]
    ) -> tuple[Report | None, tuple[tuple[str, float], ...]]:
        """The report with the advice as its last output, and what to write."""
        fresh = np.abs(time - self._seen_at) <= self._fresh_s
        actuator, setpoint, permissive = np.where(fresh, self._latest, np.nan).tolist()
        cause, before = self._fault(report, notices, actuator + setpoint + permissive), self._state
        self._bad, self._good = (self._bad + 1, 0) if cause else (0, self._good + 1)
        self._advance_state(cause, permissive)
        if self._state != before and self._state != _TRIPPED:
            notices.append(Notice("control", f"the controller is {self.state}", reason=self.state))
        if report is None:
            return None, ()
        engaged = self._state == _ENGAGED
        if not cause:
            measured = float(report.readings[self._measured])
            if self._state != before or math.isnan(self._pid.output):
                self._pid.start(actuator, setpoint, measured)
            gains = self._schedule[report.estimate.mode or 0]
            self._pid.step(gains, setpoint, measured, None if engaged else actuator)
        advice = np.nan_to_num(
            self._latest[0] if math.isnan(self._pid.output) else self._pid.output
        )
        mean, sd = np.append(report.estimate.mean, advice), np.append(report.estimate.sd, 0.0)
        report = replace(report, estimate=replace(report.estimate, mean=mean, sd=sd))
        if not engaged or cause:
            return report, ()
        self._beat = self._beat % _HEARTBEAT_WRAP + 1
        output, heartbeat = str(self._config.output), str(self._config.heartbeat)
        return report, ((output, float(self._pid.output)), (heartbeat, float(self._beat)))

    def _fault(self, report: Report | None, notices: list[Notice], needs: float) -> int:
        """An index of `_CAUSES`."""
        self._refused, self._write_failed = (self._refused + 1) * self._write_failed, False
        if report is None or report.alarms or any(each.kind == "reacquired" for each in notices):
            return _DISTRUST
        if report.status[self._measured] != Status.OK:
            return _NO_MEASUREMENT
        if math.isnan(needs):
            return _NO_TAGS
        return _REFUSED if self._refused >= self._config.trip_after else 0

    def _advance_state(self, cause: int, permissive: float) -> None:
        low, high = self._config.range
        if self._state == _ADVISORY:
            return
        if permissive == 0:
            self._state = _STANDBY
        elif self._state == _STANDBY:
            # From outside its range, no output could keep to both the range and the rate.
            if self._good >= _GOOD_TO_ENGAGE and low <= self._latest[0] <= high:
                self._state = _ENGAGED
        elif self._state == _ENGAGED and (
            cause in (_DISTRUST, _REFUSED) or self._bad >= self._config.trip_after
        ):
            self._state, self._cause = _TRIPPED, cause

    def alarms(self) -> list[Alarm]:
        if self._state != _TRIPPED:
            return []
        detail = (
            f"writing has stopped, as {_CAUSES[self._cause]}; withdraw the permissive to re-arm"
        )
        return [Alarm("control", "tripped", detail)]

    def snapshot(self) -> Snapshot:
        return nest(own=self._KEPT.take(self), pid=self._pid.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        """The actuator may have moved while we were away, so control is taken over afresh."""
        self._KEPT.put(self, part(snapshot, "own"))
        self._pid.restore(part(snapshot, "pid"))
        if self._state == _ENGAGED:
            self._state, self._good = _STANDBY, 0
