"""One asset: its estimator stepped on its period, its alarms as events, its faults contained."""

import logging
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_agent.assets.control import Controller
from edge_agent.assets.digest import digests, version_1_digest
from edge_agent.assets.grid import StepGrid
from edge_agent.assets.intake import Intake
from edge_agent.assets.lab_events import lab_events
from edge_agent.assets.lab_inbox import LabInbox
from edge_agent.assets.resume import resumable
from edge_agent.assets.running import STATES, Running, State
from edge_agent.common.errors import nearest
from edge_agent.site.families import AssetConfig
from edge_agent.uplink.messages import Event
from firmware_py import Alarm, LateSample, Notice, Report
from firmware_py.core.snapshot import Kept, Snapshot, nest, part

log = logging.getLogger(__name__)

_GOOD_STEPS_TO_CLEAR = 20
_REMEMBERED_COMMANDS = 8
_CLEARED = "the {0.reason} alarm on {0.source} no longer stands"
_STATE_DETAILS = {
    "running": "the plant is running, and is being watched",
    "stopped": "the plant has stopped",
    "settling": "the plant has started, and is settling",
    "learning": "the plant as it runs now is being learned as normal",
}


class Outcome(NamedTuple):
    """Of one step. There is no report if the estimator failed in it, or the plant was at rest."""

    asset: "Asset"
    report: Report | None
    events: list[Event]
    writes: tuple[tuple[str, float], ...] = ()  # for the plant, in order; only `run` makes them


class Asset:
    _KEPT = Kept(
        resets="resets",
        known="_known",
        probation="_probation",
        mode="mode",
        rival_mode="_rival_mode",
        rival_steps="_rival_steps",
        state="_state",
        rested_steps="_rested_steps",
        obeyed="obeyed",
    )

    def __init__(
        self, name: str, config: AssetConfig, model_dir: Path, poll_periods: Mapping[str, float]
    ) -> None:
        self.name, self.config = name, config
        self.monitor = config.build_monitor(model_dir, poll_periods)
        self.signals = signals = self.monitor.signals
        self.sources = (*signals.readings, *filter(None, [signals.reference]))  # of a report
        self.lab = LabInbox(config.reference_config(), config.period)
        self.intake = Intake(config, signals, self.lab)
        self.controller = None
        if control := config.control_config():
            gains = config.control_gains(self.monitor.estimator)
            self.controller = Controller(control, signals, config.period, gains, poll_periods)
        self.outputs = (*signals.outputs, *["advice"] * bool(self.controller))
        self._running = None
        if wish := config.running:
            patience = config.patience_steps(wish.silent_after, poll_periods.get(wish.tag, 0.0))
            self._running = Running(wish, patience)
        self.tags = (
            *self.intake.tags,
            *self.lab.tags,
            *(self.controller.tags if self.controller else ()),
            *([self._running.tag] if self._running else ()),
        )
        self._check_keys()
        self.digests = digests(config, signals, model_dir)
        self.version_1_digest = version_1_digest(config, signals, model_dir)
        self._state = 0  # the one last told, of `STATES`
        self.obeyed = np.zeros(_REMEMBERED_COMMANDS, dtype=np.int64)  # their marks, newest first
        self._rested_steps = 0  # since the estimator last stepped
        self.mode = self._rival_mode = -1  # the one last told, of `signals.modes`; -1 for none
        self._rival_steps = 0
        self.alarms: tuple[Alarm, ...] = ()
        self.resets = 0
        self._grid = StepGrid(config.period, config.keeps_its_grid())
        self._known = False  # whether there has been an estimate since the last reset
        self._probation = 0  # good steps still owed since the estimator last failed

    def _check_keys(self) -> None:
        known = (*self.outputs, *self.tags)
        for name in self.config.signals:
            if name not in known:
                raise ValueError(
                    f"signals: it has no output or tag '{name}'; {nearest(name, known)}"
                )
        if self.config.from_command and not self.monitor.diagnoser:
            raise ValueError("from_command: only an asset with a diagnosis can relearn or revert")

    @property
    def state(self) -> State:
        return STATES[self._state]

    @property
    def at_rest(self) -> bool:
        return self.state in ("stopped", "settling")

    @property
    def blind(self) -> bool:
        """Every sensor has an alarm, so that the estimate rests on the model alone."""
        sensors = self.signals.readings or self.signals.inputs
        return bool(self.alarms) and {alarm.source for alarm in self.alarms}.issuperset(sensors)

    def step(self, time: float, values: Mapping[str, float]) -> Outcome | None:
        """Take the new values of a cycle, and step if the period is up."""
        state = self._running.offer(time, values) if self._running else "running"
        self.intake.offer(time, values)
        self.lab.read(time, values)
        if state != "running":
            self.intake.forget_readings()
        if self.controller:
            self.controller.offer(time, values)
        if not (steps := self._grid.steps_to(time)):
            return None
        if self._running:
            self._running.count_step()
        notices: list[Notice] = []
        if state == "running":
            report = self._estimate(time, steps + self._rested_steps, notices)
            self._rested_steps = 0
            if (diagnoser := self.monitor.diagnoser) and diagnoser.learning:
                state = "learning"
        else:
            report = None
            self._rested_steps += steps
        if state != self.state:
            self._state = STATES.index(state)
            notices.insert(0, Notice("state", _STATE_DETAILS[state], reason=state))
        writes: tuple[tuple[str, float], ...] = ()
        if self.controller and self.at_rest:
            self.controller.rest(time, notices)
        elif self.controller:
            report, writes = self.controller.step(time, report, notices)
        events = self._alarm_changes(time, report)
        if notices or (report and report.lab_results):
            events = self._told(time, notices, report) + events
        return Outcome(self, report, events, writes)

    def _told(self, time: float, notices: list[Notice], report: Report | None) -> list[Event]:
        events = [
            Event(time=time, kind=n.kind, asset=self.name, reason=n.reason, detail=n.detail)
            for n in notices
        ]
        return events + (lab_events(time, self.name, self.config.period, report) if report else [])

    def _estimate(self, time: float, steps: int, notices: list[Notice]) -> Report | None:
        readings, inputs = self.intake.drain()
        samples, refused = self.lab.drain(time)
        notices += refused
        if samples:
            samples = [each for each in samples if self._drawn_while_running(each, time, notices)]
        try:
            report = self.monitor.step(readings, inputs, steps, samples)
            estimate = report.estimate
            known = math.isfinite(sum(estimate.mean.tolist()) + sum(estimate.sd.tolist()))
            if not known and (self._known or not report.status.all()):  # 0: a reading was used
                raise ArithmeticError("the estimate is not finite")
            self._known = known
            self._probation -= self._probation > 0
            notices += report.notices
            if estimate.mode is not None:
                notices += self._mode_change(estimate.mode)
        except Exception as error:  # the user's own model can raise anything
            notices += self._reset(error)
            return None
        return report

    def _drawn_while_running(self, sample: LateSample, time: float, notices: list[Notice]) -> bool:
        drawn_at = time - sample.age_steps * self.config.period
        if not self._running or not self._running.was_paused_at(drawn_at):
            return True
        detail = f"the lab result {sample.value:.6g} was drawn while the plant was at rest"
        notices.append(Notice("sample_rejected", detail))
        return False

    def shift_clock(self, seconds: float) -> None:
        """The clock was stepped; no time has passed for the plant."""
        for timed in (self._grid, self.intake, self.controller, self._running):
            if timed:
                timed.shift_clock(seconds)

    def _mode_change(self, likeliest: int) -> list[Notice]:
        self._rival_steps = self._rival_steps + 1 if likeliest == self._rival_mode else 1
        self._rival_mode = likeliest
        if likeliest == self.mode or self._rival_steps < self.config.mode_hold:
            return []
        self.mode, name = likeliest, self.signals.modes[likeliest]
        return [Notice("mode", f"the plant is in mode {name}", reason=name)]

    def _reset(self, error: Exception) -> list[Notice]:
        first = not self._probation  # one that fails at every step must not flood the uplink
        self.resets += 1
        self._known, self._probation = False, _GOOD_STEPS_TO_CLEAR
        try:
            self.monitor.reset()
        except Exception as second:
            error = second
        detail = f"the estimator was reset after {type(error).__name__}: {error}"
        if first:
            log.debug("asset %s failed", self.name, exc_info=error)
        return [Notice("reset", detail[:500])] if first else []

    def _standing(self, alarms: tuple[Alarm, ...]) -> tuple[Alarm, ...]:
        if self.controller:
            alarms = (*alarms, *self.controller.alarms())
        if self._running:
            alarms = (*alarms, *self._running.alarms())
        if not self._probation or self.at_rest:
            return alarms
        return (*alarms, Alarm("estimator", "reset", "the estimator failed and was started over"))

    def _alarm_changes(self, time: float, report: Report | None) -> list[Event]:
        before, self.alarms = self.alarms, self._standing(report.alarms if report else ())
        if before == self.alarms:
            return []
        return alarm_events(time, self.name, before, self.alarms)

    def snapshot(self) -> Snapshot:
        return nest(
            own={**self._KEPT.take(self), **StepGrid.KEPT.take(self._grid)},
            intake={**self.intake.snapshot(), **self.lab.snapshot()},
            monitor=self.monitor.snapshot(),
            control=self.controller.snapshot() if self.controller else {},
            running=self._running.snapshot() if self._running else {},
        )

    def restore(self, snapshot: Snapshot, changed: Collection[str] = ()) -> list[str]:
        """Resume an asset that has not stepped yet. Returns the parts that could not be kept.

        Raises ValueError, and stays as it was, if the snapshot does not fit.
        """
        snapshot, lost = resumable(snapshot, self.snapshot(), changed)
        StepGrid.KEPT.put(self._grid, part(snapshot, "own"))
        self._KEPT.put(self, part(snapshot, "own"))
        self.intake.restore(part(snapshot, "intake"))
        self.lab.restore(part(snapshot, "intake"))
        self.monitor.restore(part(snapshot, "monitor"))
        if self.controller:
            self.controller.restore(part(snapshot, "control"))
        if self._running:
            self._running.restore(part(snapshot, "running"))
        self.alarms = self._standing(() if self.at_rest else self.monitor.alarms())
        return lost


def alarm_events(
    time: float, asset: str, before: tuple[Alarm, ...], after: tuple[Alarm, ...]
) -> list[Event]:
    events = []
    for kind, these, others in (("alarm_cleared", before, after), ("alarm", after, before)):
        shared = {(alarm.source, alarm.reason) for alarm in others}
        events += [
            Event(
                time=time,
                kind=kind,
                asset=asset,
                source=alarm.source,
                reason=alarm.reason,
                detail=alarm.detail if kind == "alarm" else _CLEARED.format(alarm),
            )
            for alarm in these
            if (alarm.source, alarm.reason) not in shared
        ]
    return events
