"""An asset's alarms as others see them: each with a priority, and each change as an event."""

import dataclasses
from collections.abc import Sequence

from edge_agent.site.families import AssetConfig
from edge_agent.uplink.messages import Event
from firmware_py import Alarm
from firmware_py.core.alarms import Priority, highest
from firmware_py.core.fault_alarms import FAULT
from firmware_py.stages.limits import LIMIT

_USUAL: Priority = "medium"


def prioritised(alarms: Sequence[Alarm], config: AssetConfig) -> tuple[Alarm, ...]:
    if not alarms:
        return ()
    return tuple(dataclasses.replace(alarm, priority=_priority(alarm, config)) for alarm in alarms)


def _priority(alarm: Alarm, config: AssetConfig) -> Priority:
    """A limit's own priority comes first. The asset's is a floor under what a stage asks for."""
    limit = config.limits.get(alarm.source) if alarm.reason in (LIMIT, FAULT) else None
    if limit and limit.priority:
        return limit.priority
    return highest((alarm.priority, config.priority)) or _USUAL


def alarm_events(
    time: float, asset: str, before: Sequence[Alarm], after: Sequence[Alarm]
) -> list[Event]:
    """An alarm is known by its source and its reason. Its wording may change without an event."""
    were, are = ({(a.source, a.reason): a for a in alarms} for alarms in (before, after))
    changes = [
        ("alarm_cleared", alarm, f"the {alarm.reason} alarm on {alarm.source} no longer stands")
        for key, alarm in were.items()
        if key not in are
    ]
    for key, alarm in are.items():
        if key not in were:
            changes.append(("alarm", alarm, alarm.detail))
        elif were[key].priority not in (None, alarm.priority):  # release 0.2 stored none
            changes.append(("alarm_priority", alarm, alarm.detail))
    return [
        Event(
            time=time,
            kind=kind,
            asset=asset,
            source=alarm.source,
            reason=alarm.reason,
            detail=detail,
            priority=alarm.priority,
        )
        for kind, alarm, detail in changes
    ]
