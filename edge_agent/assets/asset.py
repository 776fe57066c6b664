"""One asset: its estimator stepped on its period, its alarms as events, its faults contained."""

import logging
import math
from collections.abc import Collection, Mapping
from operator import not_
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_agent.assets.alarms import alarm_events as alarm_events
from edge_agent.assets.alarms import prioritised
from edge_agent.assets.control import Controller
from edge_agent.assets.digest import digests, version_1_digest
from edge_agent.assets.freshness import Freshness
from edge_agent.assets.grid import StepGrid
from edge_agent.assets.intake import Intake
from edge_agent.assets.lab_inbox import LabInbox
from edge_agent.assets.resume import resumable
from edge_agent.assets.running import STATES, Running, State
from edge_agent.assets.values import Quality, Standing
from edge_agent.common.errors import nearest
from edge_agent.site.families import AssetConfig
from edge_agent.uplink.messages import Event
from firmware_py import Alarm, Notice, Report
from firmware_py.core.estimator import Imputing
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.stages.limits import LIMIT

log = logging.getLogger(__name__)

_GOOD_STEPS_TO_CLEAR = 20
_REMEMBERED_COMMANDS = 8
_NONE_STANDING: Standing = {}
_AT_REST = ("stopped", "settling")
_STATE_DETAILS = {
    "running": "the plant is running, and is being watched",
    "stopped": "the plant has stopped",
    "settling": "the plant has started, and is settling",
    "learning": "the plant as it runs now is being learned as normal",
}
_NEW_MACHINE = "the shared model was not fitted on this machine, so its offsets are being learned"


class Outcome(NamedTuple):
    """Of one step. There is no report if the estimator failed in it, or the plant was at rest."""

    asset: "Asset"
    report: Report | None
    events: list[Event]
    writes: tuple[tuple[str, float], ...] = ()  # for the plant, in order; only `run` makes them
    quality: Quality = Quality.BAD  # of every output, words such as the mode included
    read_at: float = -math.inf  # the time of the oldest reading that the estimate depends on
    age: float = math.inf  # of that reading, at this step
    fed: bool = False  # a good estimate was made from new readings, or inputs if it has none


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
        self.intake = Intake(config, signals, poll_periods)
        imputes = isinstance(self.monitor.estimator, Imputing)
        self._freshness = Freshness(config, signals, poll_periods, imputes)
        self.controller = None
        if control := config.control_config():
            gains = config.control_gains(self.monitor.estimator)
            self.controller = Controller(control, signals, config.period, gains)
        self.outputs = (*signals.outputs, "advice") if self.controller else tuple(signals.outputs)
        self._running = None
        if wish := config.running:
            patience = config.patience_steps(wish.silent_after, poll_periods.get(wish.tag, 0.0))
            self._running = Running(wish, patience)
        self.tags = (
            *self.intake.tags,
            *self.lab.tags,
            *(control.tags if control else ()),
            *([self._running.tag] if self._running else ()),
        )
        # Those that mean something for as long as they are good, new or not.
        self.steady_tags = (*signals.inputs, *([self._running.tag] if self._running else ()))
        self.control_tags = (control.measured, *control.tags) if control else ()
        self._periods = {tag: poll_periods.get(tag) for tag in self.tags}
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
        self.quality, self.age = Quality.BAD, math.inf  # as in its last outcome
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
        return self.state in _AT_REST

    def is_built_from(self, config: AssetConfig, poll_periods: Mapping[str, float]) -> bool:
        """As far as the site file goes; its model's files may have been edited."""
        periods = {tag: poll_periods.get(tag) for tag in self.tags}
        return (config, periods) == (self.config, self._periods)

    def step(
        self,
        time: float,
        values: Mapping[str, float],
        standing: Standing = _NONE_STANDING,
        skip: bool = False,
    ) -> Outcome | None:
        """Take the new values of a cycle, and step if the period is up, unless told to `skip`.

        `standing` has the quality of each derived tag, and of some of the others.
        """
        if self._grid.has_gone_back(time):
            self._freshness.forget()
            self.intake.forget_readings()
        state = self._plant_state(time, values, standing)
        self.intake.offer(time, values, standing)
        self.lab.read(time, values)
        if state != "running":
            self.intake.forget_readings()
        if self.controller:
            self.controller.offer(values)
        if skip or not (steps := self._grid.steps_to(time)):
            return None
        if self._running:
            self._running.count_step()
        notices: list[Notice] = []
        if state == "running":
            outcome = self._estimate(time, steps + self._rested_steps, standing, notices)
            self._rested_steps = 0
            if ((diagnoser := self.monitor.diagnoser) and diagnoser.learning) or self._is_new():
                state = "learning"
        else:
            outcome = Outcome(self, None, [])
            self._rested_steps += steps
        if state != self.state:
            self._state = STATES.index(state)
            detail = (
                _NEW_MACHINE if state == "learning" and self._is_new() else _STATE_DETAILS[state]
            )
            notices.insert(0, Notice("state", detail, reason=state))
        report, events, at_rest = outcome.report, outcome.events, state in _AT_REST
        if self.controller and at_rest:
            self.controller.rest(time, notices)
        elif self.controller:
            unsure = bool(self._running and self._running.alarms())  # whether the plant runs
            report, writes = self.controller.step(time, report, standing, notices, unsure)
            outcome = outcome._replace(report=report, writes=writes)
        for n in notices:
            events.append(
                Event(time=time, kind=n.kind, asset=self.name, reason=n.reason, detail=n.detail)
            )
        if not at_rest:
            events += self.lab.events(time, self.name, report)
        events += self._alarm_changes(time, report)
        self.quality, self.age = outcome.quality, outcome.age
        return outcome

    def _is_new(self) -> bool:
        """Whether it is a machine whose offsets from its peers are still being learned."""
        return bool(self.config.offsets) and any(s.commissioning for s in self.monitor.stages)

    def _plant_state(self, time: float, values: Mapping[str, float], standing: Standing) -> State:
        if not (running := self._running):
            return "running"
        if (held := standing.get(running.tag)) and held.quality >= Quality.HELD:
            values = {running.tag: held.number}
        return running.offer(time, values)

    def _estimate(
        self, time: float, steps: int, standing: Standing, notices: list[Notice]
    ) -> Outcome:
        """The outcome of the estimator's step, still without its events and writes."""
        readings, inputs = self.intake.drain(time)
        paused = self._running.was_paused_at if self._running else None
        samples, refused = self.lab.drain(time, paused)
        notices += refused
        try:
            report = self.monitor.step(readings, inputs, steps, samples)
            estimate = report.estimate
            known = math.isfinite(sum(estimate.mean.tolist()) + sum(estimate.sd.tolist()))
            if not known and (self._known or not report.status.all()):  # 0: a reading was used
                raise ArithmeticError("the estimate is not finite")
            self._known = known
            self._probation -= self._probation > 0
            notices += report.notices
            used = list(map(not_, report.status.tolist()[: len(readings)]))
            given = list(map(math.isfinite, inputs.tolist()))
            failed = report.alarms and [a.source for a in report.alarms if a.reason != LIMIT]
            arrived_at = self.intake.arrived_at.tolist()
            quality, read_at = self._freshness.judge(
                time, used + given, arrived_at, failed or (), standing
            )
            quality = quality if known else Quality.BAD
            if estimate.mode is not None and quality >= Quality.HELD:
                notices += self._mode_change(estimate.mode)
        except Exception as error:  # the user's own model can raise anything
            notices += self._reset(error)
            return Outcome(self, None, [])
        fed = quality >= Quality.HELD and any(used or given)
        return Outcome(self, report, [], (), quality, read_at, time - read_at, fed)

    def shift_clock(self, seconds: float) -> None:
        """The clock was stepped; no time has passed for the plant."""
        for timed in (self._grid, self.intake, self._freshness, self.controller, self._running):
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
        self.intake.forget_readings()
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
        if self._probation and not self.at_rest:
            failed = Alarm("estimator", "reset", "the estimator failed and was started over")
            alarms = (*alarms, failed)
        return prioritised(alarms, self.config)

    def _alarm_changes(self, time: float, report: Report | None) -> list[Event]:
        before, self.alarms = self.alarms, self._standing(report.alarms if report else ())
        if before == self.alarms:
            return []
        return alarm_events(time, self.name, before, self.alarms)

    def snapshot(self) -> Snapshot:
        return nest(
            own={**self._KEPT.take(self), **StepGrid.KEPT.take(self._grid)},
            intake={**self.intake.snapshot(), **self.lab.snapshot()},
            freshness=self._freshness.snapshot(),
            monitor=self.monitor.snapshot(),
            control=self.controller.snapshot() if self.controller else {},
            running=self._running.snapshot() if self._running else {},
        )

    def restore(self, snapshot: Snapshot, changed: Collection[str] = ()) -> list[str]:
        """Resume an asset that has not stepped yet. Returns the parts that could not be kept.

        Raises ValueError, and stays as it was, if the snapshot does not fit.
        """
        if not part(snapshot, "freshness") and "own.stepped_at" in snapshot:
            stepped_at = np.nan_to_num(snapshot["own.stepped_at"], nan=-np.inf).item()
            snapshot = {**snapshot, **nest(freshness=self._freshness.as_if_read_at(stepped_at))}
        snapshot, lost = resumable(snapshot, self.snapshot(), changed)
        StepGrid.KEPT.put(self._grid, part(snapshot, "own"))
        self._KEPT.put(self, part(snapshot, "own"))
        self.intake.restore(part(snapshot, "intake"))
        self.lab.restore(part(snapshot, "intake"))
        self._freshness.restore(part(snapshot, "freshness"))
        self.monitor.restore(part(snapshot, "monitor"))
        if self.controller:
            self.controller.restore(part(snapshot, "control"))
        if self._running:
            self._running.restore(part(snapshot, "running"))
        self.alarms = self._standing(() if self.at_rest else self.monitor.alarms())
        return lost
