"""Checks of alarms and other events."""

from collections.abc import Sequence

from edge_agent.common.durations import format_duration
from edge_agent.site.toml_file import Seconds, SecondsOrZero
from edge_agent.uplink.messages import Event
from firmware_py.core.fault_alarms import FAULT
from firmware_py.core.report import NO_DATA, STATUS_NAMES, UNTRAINED
from hil.checks.base import Check, Names, verdict, within_of
from hil.evidence import Evidence
from hil.record import CheckRecord

_REASONS = (
    *STATUS_NAMES[2:],
    NO_DATA,
    UNTRAINED,
    "reset",
    "tripped",
    FAULT,
    "abnormal",
    "one_of",
    "unknown_fault",
)
_SOURCES = ("estimator", "control", "diagnosis")


def _describe(events: Sequence[Event]) -> str:
    told = [
        f"{event.source} ({event.reason}) at {format_duration(event.time)}" for event in events[:5]
    ]
    return ", ".join(told) + (f" and {len(events) - 5} more" if len(events) > 5 else "")


class InTime(Check, frozen=True, kw_only=True):
    after: SecondsOrZero
    within: Seconds
    asset: str | None = None

    def validate(self, names: Names) -> None:
        if self.asset:
            names.known("asset", self.asset, names.site.assets)
        names.window(self.after, None)

    def expects(self, event: Event) -> bool:
        """Whether this is an alarm that the check asks for."""
        return False

    def _timed(self, name: str, event: Event | None, note: str = "") -> list[CheckRecord]:
        name, limit = self.name or name, within_of(self.within, self.after)
        if event is None:
            return [verdict(name, False, limit, "never", note=note)]
        took = round(event.time - self.after, 3)
        measured = f"after {format_duration(took)}" + (
            f", as {event.reason}" if event.reason else ""
        )
        return [verdict(name, took <= self.within, limit, measured, took)]


class OnSource(InTime, frozen=True, kw_only=True):
    source: str

    def validate(self, names: Names) -> None:
        super().validate(names)
        labs = filter(None, (asset.reference_config() for asset in names.site.assets.values()))
        sources = (*names.tags, *(lab.tag for lab in labs), *_SOURCES)
        if self.source not in sources:
            faults: list[str] = []
            for asset in names.site.assets.values():
                monitor = asset.build_monitor(names.site.model_dir, {})
                faults += (*monitor.signals.faults, *monitor.signals.readings)
                faults += monitor.diagnoser.knowledge.faults if monitor.diagnoser else ()
            names.known("source", self.source, (*sources, *faults))

    def concerns(self, event: Event) -> bool:
        return event.source == self.source and self.asset in (None, event.asset)


class Raised(OnSource, frozen=True, kw_only=True):
    reason: str | tuple[str, ...] = ()  # any of these; any at all if none is given

    @property
    def _reasons(self) -> tuple[str, ...]:
        return (self.reason,) if isinstance(self.reason, str) else self.reason

    def validate(self, names: Names) -> None:
        super().validate(names)
        for reason in self._reasons:
            names.known("reason", reason, _REASONS)

    def expects(self, event: Event) -> bool:
        right = not self._reasons or event.reason in self._reasons
        return event.kind == "alarm" and self.concerns(event) and right and event.time >= self.after

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        alarms = [event for event in evidence.events if event.kind == "alarm"]
        reasons = f" ({' or '.join(self._reasons)})" if self._reasons else ""
        note = f"The alarms raised: {_describe(alarms)}." if alarms else "No alarm was raised."
        first = next(filter(self.expects, alarms), None)
        return self._timed(f"alarm on {self.source}{reasons}", first, note)


class Clears(OnSource, frozen=True, kw_only=True):
    """An alarm must stand at the repair, and then all of that source's must clear in time."""

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        name = f"alarm on {self.source} clears"
        standing: set[tuple[str | None, str | None]] = set()
        for event in filter(self.concerns, evidence.events):
            if event.time >= self.after and not standing:
                break
            if event.kind == "alarm":
                standing.add((event.asset, event.reason))
            elif event.kind == "alarm_cleared":
                standing.discard((event.asset, event.reason))
                if event.time >= self.after and not standing:
                    return self._timed(name, event)
        note = "It still stood at the end." if standing else "No alarm stood at the repair."
        return self._timed(name, None, note)


class Happens(InTime, frozen=True, kw_only=True):
    event: str
    source: str | None = None
    reason: str | None = None

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        matching = (
            event
            for event in evidence.events
            if event.kind == self.event and event.time >= self.after
            if self.source in (None, event.source) and self.asset in (None, event.asset)
            if self.reason in (None, event.reason)
        )
        kinds = ", ".join(sorted({event.kind for event in evidence.events})) or "none"
        note = f"The kinds of event heard: {kinds}."
        return self._timed(
            f"event {self.event} {self.reason or ''}".strip(), next(matching, None), note
        )


class NoOtherAlarm(Check, frozen=True, kw_only=True):
    """None but those that the scenario's `alarm` checks ask for, or on a source in `allow`."""

    allow: tuple[str, ...] = ()

    def validate(self, names: Names) -> None:
        for source in self.allow:
            names.known("source", source, (*names.tags, *_SOURCES))

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        name = self.name or "no other alarm"
        if not evidence.summaries or evidence.missing_numbers():
            note = "Messages are missing, and an alarm could be among them."
            return [verdict(name, False, "0", "no data", note=note)]
        wanted = [check for check in others if isinstance(check, InTime)]
        unasked = [
            event
            for event in evidence.events
            if event.kind == "alarm" and event.source not in self.allow
            if not any(check.expects(event) for check in wanted)
        ]
        earlier = [
            alarm.source for alarm in evidence.summaries[0].alarms if not evidence.from_first
        ]
        count = len(unasked) + len(
            stood := [source for source in earlier if source not in self.allow]
        )
        note = f"Unasked for: {_describe(unasked) or ', '.join(stood) + ', from before the run'}."
        return [verdict(name, not count, "0", str(count), count, note)]
