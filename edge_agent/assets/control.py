"""When a controller's output is advice, and when it is written to the plant.

    advisory                      no output tag: it never writes
    standby  --(permissive on, data good)-->  engaged  --(permissive off)-->  standby
    engaged  --(bad data, or writes fail)-->  tripped  --(permissive off)-->  standby

Nothing is written in a step whose data is not good, the heartbeat included. A trip latches, since a
sensor that has shifted soon looks healthy again: only the plant's side can tell, and re-arm.

One write is on its way at a time, and the PID moves on only from a write that was confirmed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from edge_agent.assets.travel import Travel
from edge_agent.assets.values import NO_VALUE, Quality, Standing
from edge_agent.site.control import HEARTBEAT_WRAP, ControlConfig
from firmware_py import Alarm, Notice, Report, Signals, Status
from firmware_py.control.pid import Gains, Pid
from firmware_py.core.report import NO_DATA
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.stages.limits import LIMIT


class Cause(IntEnum):
    """Why nothing may be written. The numbers are stored."""

    NONE = 0
    DISTRUST = 1
    NO_MEASUREMENT = 2
    NO_TAGS = 3
    REFUSED = 4
    RUNAWAY = 5
    FORGOTTEN = 6
    OUT_OF_RANGE = 7


_WORDS = {
    Cause.DISTRUST: "a sensor's alarm stands, or the estimate was lost",
    Cause.NO_MEASUREMENT: "the measurement is missing or rejected",
    Cause.NO_TAGS: "the set point, the actuator or the permissive cannot be read",
    Cause.REFUSED: "the device does not take the writes",
    Cause.RUNAWAY: "the actuator keeps moving away from the demand",
    Cause.FORGOTTEN: "the record of whether it had tripped is lost or cannot be kept",
    Cause.OUT_OF_RANGE: "the actuator is outside the range",
}
_STATES = ("advisory", "standby", "engaged", "tripped")
_ADVISORY, _STANDBY, _ENGAGED, _TRIPPED = range(4)
_GOOD_TO_ENGAGE = 5  # steps
_STALL_PERIODS = 2.5  # between steps, after which the PLC may have taken the actuator back
_RECENT_PERIODS = 0.9  # short of one, so that jitter cannot pass the last step's reading as new
_PATIENCE = 2 * _GOOD_TO_ENGAGE  # steps in standby, with the permissive on, before it is a problem

Writes = tuple[tuple[str, float], ...]


class Controller:
    _KEPT = Kept(state="_state", cause="_cause", bad="_bad", good="_good", beat="_beat")

    def __init__(
        self, config: ControlConfig, signals: Signals, period: float, schedule: Sequence[Gains]
    ) -> None:
        """`schedule` has gains for each of the estimator's modes."""
        self.config, self._schedule, self._period = config, schedule, period
        self._measured = signals.readings.index(config.measured)
        self._lab_tag = signals.reference
        self._needs, self.tags = config.needs, config.tags
        self._pid = Pid(*config.range, config.max_rate * period)
        self.travel = Travel(*config.range, config.max_rate * period)
        self._position = 0.0  # of the actuator, when it was last read
        self._state = _STANDBY if config.output else _ADVISORY
        self._cause = self._bad = self._good = self._beat = 0
        self._stepped_at = math.nan
        self._withdrawn = False  # the permissive, at any poll since the last step
        self._waited, self._obstacle = 0, ""  # in standby
        self._failures, self._write_error = 0, ""  # of writes in a row
        self._unanswered = 0  # steps that the present write has taken
        self.write_pending = False

    @property
    def state(self) -> str:
        return _STATES[self._state]

    @property
    def may_write(self) -> bool:
        return self._state == _ENGAGED and not self._withdrawn

    @property
    def trip(self) -> Cause:
        return Cause(self._cause) if self._state == _TRIPPED else Cause.NONE

    @property
    def problem(self) -> str:
        """What keeps it from its work short of a trip, which is an alarm."""
        if self._state == _STANDBY and self._waited >= _PATIENCE:
            return f"the controller stays in standby, as {self._obstacle}"
        if self._state == _ENGAGED and self._unanswered >= self.config.trip_after:
            return "the controller is waiting for the device to confirm a write"
        if self._state == _ENGAGED and self.travel.stuck:
            return f"the actuator {self.config.actuator} does not follow the demand"
        return ""

    def latch(self, cause: Cause) -> None:
        """Take over a trip from before a restart or reload."""
        self._state, self._cause = _TRIPPED, cause
        self._withdrawn = False

    def offer(self, values: Mapping[str, float]) -> None:
        self._withdrawn |= values.get(str(self.config.permissive)) == 0

    def write_confirmed(self) -> None:
        self._failures = 0

    def write_failed(self, error: str = "") -> None:
        if self._state == _ENGAGED:
            self._failures, self._write_error = self._failures + 1, error
        # The same beat goes again, or a coil that missed every other one would stand still.
        self._beat -= 1

    def shift_clock(self, seconds: float) -> None:
        self._stepped_at += seconds

    def step(
        self,
        time: float,
        report: Report | None,
        standing: Standing,
        notices: list[Notice],
        unsure: bool,
    ) -> tuple[Report | None, Writes]:
        """The report with the advice as its last output, and what to write.

        `unsure` says that the asset has a sensor's alarm which is not in the report.
        """
        needs = self._fresh_needs(time, standing)
        actuator, setpoint, permissive = needs
        self._position = self._position if math.isnan(actuator) else actuator
        stalled = not 0 < time - self._stepped_at < _STALL_PERIODS * self._period
        self._stepped_at, before = time, self._state
        measured_live = not math.isnan(self._fresh(self.config.measured, time, standing))
        cause = Cause.DISTRUST if unsure else self._fault(report, measured_live, notices, needs)
        if self._state == _ENGAGED and not cause and not stalled:
            self.travel.watch(self._pid.output, actuator)
        self._bad, self._good = (self._bad + 1, 0) if cause else (0, self._good + 1)
        self._enter(self._next_state(cause, actuator, permissive), notices)
        self._note_obstacle(cause, needs)
        self._unanswered = self._unanswered + 1 if self.write_pending else 0
        if report is None:
            return None, ()
        engaged, writes = self._state == _ENGAGED, self.may_write and not self.write_pending
        if not cause:
            measured = float(report.readings[self._measured])
            if self._state != before or math.isnan(self._pid.output) or (engaged and stalled):
                self._pid.start(actuator, setpoint, measured)
                self.travel.start()
            gains = self._schedule[report.estimate.mode or 0]
            if not engaged:
                self._pid.step(gains, setpoint, measured, actuator)
            elif writes:
                self._drive(gains, setpoint, measured, actuator)
        return self._with_advice(report), self._writes() if writes and not cause else ()

    def rest(self, time: float, notices: list[Notice]) -> None:
        """A step while the plant is stopped, which is no fault: it lets go, and writes nothing."""
        self._bad = self._good = self._waited = 0
        self._pid.output = math.nan
        if self._state == _ENGAGED or (self._state == _TRIPPED and self._withdrawn):
            self._enter(_STANDBY, notices)
        self._stepped_at, self._withdrawn = time, False

    def _fresh(self, tag: str, time: float, standing: Standing) -> float:
        """The tag's value if it is live, or was read since the last step and is not known bad."""
        number, quality, read_at = standing.get(tag, NO_VALUE)
        recent = 0 <= time - read_at < _RECENT_PERIODS * self._period
        return number if quality is Quality.LIVE or recent else math.nan

    def _fresh_needs(self, time: float, standing: Standing) -> list[float]:
        """The actuator, the set point and the permissive; NaN for one that is not fresh."""
        needs = [
            self._fresh(need, time, standing) if isinstance(need, str) else need
            for need in self._needs
        ]
        if self._withdrawn:
            needs[2], self._withdrawn = 0.0, False
        return needs

    def _fault(
        self, report: Report | None, measured_live: bool, notices: list[Notice], needs: list[float]
    ) -> Cause:
        if report is None or any(map(self._casts_doubt, report.alarms)):
            return Cause.DISTRUST
        if any(notice.kind == "reacquired" for notice in notices):
            return Cause.DISTRUST
        if report.status[self._measured] != Status.OK or not measured_live:
            return Cause.NO_MEASUREMENT
        return Cause.NO_TAGS if math.isnan(sum(needs)) else Cause.NONE

    def _casts_doubt(self, alarm: Alarm) -> bool:
        """A limit that is passed, or a lab that is late, says nothing against the measurement."""
        late_lab = alarm.source == self._lab_tag and alarm.reason in (NO_DATA, "unconfirmed")
        return alarm.reason != LIMIT and not late_lab

    def _next_state(self, cause: Cause, actuator: float, permissive: float) -> int:
        if self._state == _ADVISORY:
            return _ADVISORY
        if permissive == 0:
            return _STANDBY
        if self._state == _STANDBY:
            low, high = self.config.range
            ready = self._good >= _GOOD_TO_ENGAGE and low <= actuator <= high
            return _ENGAGED if ready and self.travel.room(actuator) else _STANDBY
        if self._state == _ENGAGED:
            if trip := self._due_trip(cause):
                self._cause = trip
                return _TRIPPED
            if not cause and not self.travel.room(actuator):
                return _STANDBY  # no output could keep to both the range and the rate
        return self._state

    def _due_trip(self, cause: Cause) -> Cause:
        allowed = self.config.trip_after
        if self._failures >= allowed:
            return Cause.REFUSED
        if cause == Cause.DISTRUST or self._bad >= allowed:
            return cause
        return Cause.RUNAWAY if self.travel.runs_away(allowed) else Cause.NONE

    def _enter(self, state: int, notices: list[Notice]) -> None:
        if state == self._state:
            return
        self._state, self._failures = state, 0
        if state != _TRIPPED:
            notices.append(Notice("control", f"the controller is {self.state}", reason=self.state))

    def _note_obstacle(self, cause: Cause, needs: list[float]) -> None:
        waiting = self._state == _STANDBY and needs[2] != 0
        self._waited = self._waited + 1 if waiting else 0
        if cause == Cause.NO_TAGS:
            unread = [str(tag) for tag, v in zip(self._needs, needs, strict=True) if math.isnan(v)]
            self._obstacle = f"there is no new, good value of {', '.join(unread)} at every step"
        elif cause or self._good >= _GOOD_TO_ENGAGE:
            self._obstacle = _WORDS[cause or Cause.OUT_OF_RANGE]

    def _drive(self, gains: Gains, setpoint: float, measured: float, actuator: float) -> None:
        pid = self._pid
        pid.output = self.travel.limit(pid.output, actuator)
        if not self._failures:
            pid.output = self.travel.limit(pid.step(gains, setpoint, measured), actuator)

    def _writes(self) -> Writes:
        self._beat = self._beat % HEARTBEAT_WRAP + 1
        output, heartbeat = str(self.config.output), str(self.config.heartbeat)
        return (output, float(self._pid.output)), (heartbeat, float(self._beat))

    def _with_advice(self, report: Report) -> Report:
        output = self._pid.output
        advice = self._position if math.isnan(output) else output
        mean, sd = np.append(report.estimate.mean, advice), np.append(report.estimate.sd, 0.0)
        return replace(report, estimate=replace(report.estimate, mean=mean, sd=sd))

    def alarms(self) -> list[Alarm]:
        if not (cause := self.trip):
            return []
        error = f" ({self._write_error})" if cause == Cause.REFUSED and self._write_error else ""
        detail = (
            f"writing has stopped, as {_WORDS[cause]}{error}; withdraw the permissive to re-arm"
        )
        return [Alarm("control", "tripped", detail)]

    def snapshot(self) -> Snapshot:
        return nest(own=self._KEPT.take(self), pid=self._pid.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        """The actuator may have moved while we were away, so control is taken over afresh."""
        self._KEPT.put(self, part(snapshot, "own"))
        self._pid.restore(part(snapshot, "pid"))
        if not self.config.output:
            self._state = _ADVISORY
        elif self._state == _TRIPPED:
            self.latch(Cause(self._cause))
        elif self._state != _STANDBY:
            self._state, self._good = _STANDBY, 0
