"""One asset: its estimator stepped on its period, its alarms as events, its faults contained."""

import hashlib
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from edge_agent.assets.control import Controller
from edge_agent.assets.intake import Intake
from edge_agent.site.families import AssetConfig
from edge_agent.site.families.model_file import read_model_file
from edge_agent.uplink.messages import Event
from firmware_py import Alarm, Notice, Report
from firmware_py.core.snapshot import Kept, Snapshot, nest, part

log = logging.getLogger(__name__)

_EARLY = 0.25  # share of a period by which a row may come early and still count
_UNKNOWN_GAP_S = 3600.0  # assumed when the clock has gone back, so that the time away is unknown
_GOOD_STEPS_TO_CLEAR = 20
_CLEARED = "the {0.reason} alarm on {0.source} no longer stands"


@dataclass(frozen=True, slots=True)
class Outcome:
    """Of one step. There is no report if the estimator failed in it."""

    asset: "Asset"
    report: Report | None
    events: list[Event]
    writes: tuple[tuple[str, float], ...] = ()  # for the plant, in order; only `run` makes them


class Asset:
    _KEPT = Kept(
        resets="resets",
        stepped_at="_stepped_at",
        offered_at="_offered_at",
        known="_known",
        probation="_probation",
        mode="mode",
        rival_mode="_rival_mode",
        rival_steps="_rival_steps",
    )

    def __init__(
        self, name: str, config: AssetConfig, model_dir: Path, poll_periods: Mapping[str, float]
    ) -> None:
        self.name, self.config = name, config
        self.monitor = config.build_monitor(model_dir, poll_periods)
        self.signals = signals = self.monitor.signals
        self.sources = (*signals.readings, *filter(None, [signals.reference]))  # of a report
        self.intake = Intake(config, signals)
        self.controller = None
        if control := config.control_config():
            gains = config.control_gains(self.monitor.estimator)
            self.controller = Controller(control, signals, config.period, gains, poll_periods)
        self.outputs = (*signals.outputs, *["advice"] * bool(self.controller))
        self.tags = (*self.intake.tags, *(self.controller.tags if self.controller else ()))
        # Keys at their defaults are left out, so a key that a later release adds changes nothing.
        model = (msgspec.to_builtins(config), signals.readings, signals.inputs, signals.outputs)
        described = msgspec.json.encode(model, order="sorted") + config.model_bytes(model_dir)
        if config.diagnosis:
            described += read_model_file(model_dir, config.diagnosis.file)
        self.model_digest = hashlib.sha256(described).hexdigest()
        self.mode = self._rival_mode = -1  # the one last told, of `signals.modes`; -1 for none
        self._rival_steps = 0
        self.alarms: tuple[Alarm, ...] = ()
        self.resets = 0
        self._stepped_at = math.nan  # on the asset's own grid
        self._offered_at = -math.inf
        self._known = False  # whether there has been an estimate since the last reset
        self._probation = 0  # good steps still owed since the estimator last failed

    def step(self, time: float, values: Mapping[str, float]) -> Outcome | None:
        """Take the new values of a cycle, and step if the period is up."""
        self.intake.offer(time, values)
        if self.controller:
            self.controller.offer(time, values)
        if not (steps := self._steps_to(time)):
            return None
        readings, inputs, samples, notices = self.intake.drain(time)
        report: Report | None
        try:
            report = self.monitor.step(readings, inputs, steps, samples)
            known = math.isfinite(report.estimate.mean.sum() + report.estimate.sd.sum())
            if not known and (self._known or not report.status.all()):  # 0: a reading was used
                raise ArithmeticError("the estimate is not finite")
            self._known, self._probation = known, max(0, self._probation - 1)
            notices += [*report.notices, *self._mode_change(report.estimate.mode)]
        except Exception as error:  # the user's own model can raise anything
            report = None
            notices += self._reset(error)
        writes: tuple[tuple[str, float], ...] = ()
        if self.controller:
            report, writes = self.controller.step(time, report, notices)
        events = [
            Event(time=time, kind=n.kind, asset=self.name, reason=n.reason, detail=n.detail)
            for n in notices
        ]
        return Outcome(self, report, events + self._alarm_changes(time, report), writes)

    def shift_clock(self, seconds: float) -> None:
        """The clock was stepped; no time has passed for the plant."""
        self._stepped_at += seconds
        self._offered_at += seconds
        self.intake.shift_clock(seconds)
        if self.controller:
            self.controller.shift_clock(seconds)

    def _steps_to(self, time: float) -> int:
        period = self.config.period
        elapsed = 1.0 if math.isnan(self._stepped_at) else (time - self._stepped_at) / period
        if elapsed < -1:
            elapsed = max(_UNKNOWN_GAP_S / period, 2.0)
        # Rows may jitter, but one that comes early is not taken if the next will be nearer.
        early = min(_EARLY, abs(time - self._offered_at) / period / 2)
        self._offered_at = time
        steps = max(0, math.floor(elapsed + early))
        if steps == 1 and not math.isnan(self._stepped_at):
            self._stepped_at += period
        elif steps:
            self._stepped_at = time
        return steps

    def _mode_change(self, likeliest: int | None) -> list[Notice]:
        if likeliest is None:
            return []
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
        if not self._probation:
            return alarms
        return (*alarms, Alarm("estimator", "reset", "the estimator failed and was started over"))

    def _alarm_changes(self, time: float, report: Report | None) -> list[Event]:
        before, self.alarms = self.alarms, self._standing(report.alarms if report else ())
        if before == self.alarms:
            return []
        return alarm_events(time, self.name, before, self.alarms)

    def snapshot(self) -> Snapshot:
        own = self._KEPT.take(self)
        control = self.controller.snapshot() if self.controller else {}
        return nest(
            own=own,
            intake=self.intake.snapshot(),
            monitor=self.monitor.snapshot(),
            control=control,
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Raises ValueError, and stays as it was, if the snapshot does not fit."""
        before = self.snapshot()
        if {key: np.shape(each) for key, each in before.items()} != {
            key: each.shape for key, each in snapshot.items()
        }:
            raise ValueError("the snapshot is of a model with other arrays")
        self._KEPT.put(self, part(snapshot, "own"))
        self.intake.restore(part(snapshot, "intake"))
        self.monitor.restore(part(snapshot, "monitor"))
        if self.controller:
            self.controller.restore(part(snapshot, "control"))
        self.alarms = self._standing(self.monitor.alarms())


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
