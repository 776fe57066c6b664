"""Alarms beside the failures that the user knows of.

An alarm here is an episode: a stretch in which any of the asset's alarms stood. An event's window
runs from the lead before its start to its end. Running time outside every window is healthy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from firmware_py.core.arrays import Mask
from tools.evaluate.trace import AssetTrace, runs_of

MONTH_S = 365.25 * 86400 / 12


@dataclass(frozen=True)
class KnownEvent:
    """A failure, or anything else of which an alarm should tell. Times are the log's."""

    start: float
    end: float
    name: str = ""
    asset: str | None = None  # None if it concerns them all


class AlarmScore(msgspec.Struct, frozen=True, kw_only=True):
    count: int
    false: int  # those that touch no event's window
    healthy_time_in_alarm: float | None  # a share of `healthy_time`
    false_per_month: float | None  # of healthy time
    healthy_time: float  # seconds


class EventScore(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    start: float
    end: float
    found: bool
    warning: float | None  # seconds from the first alarm in its window to its start; late if < 0
    already_in_alarm: bool  # an alarm stood when its window opened, so the warning may be chance
    time_in_alarm: float | None  # a share of its running time from its start to its end
    suspect: str | None  # of the first alarm in its window


def _window(trace: AssetTrace, start: float, end: float) -> slice:
    """The steps whose verdict stood at some time from `start` to `end`."""
    first = int(np.searchsorted(trace.time, start, "left"))
    last = int(np.searchsorted(trace.time, end, "right"))
    period = trace.asset.config.period
    between_steps = first == last > 0 and start - trace.time[first - 1] < period
    return slice(first - 1 if between_steps else first, last)


def _in_windows(trace: AssetTrace, events: Sequence[KnownEvent], lead: float) -> Mask:
    inside = np.zeros(len(trace.time), dtype=bool)
    for event in events:
        inside[_window(trace, event.start - lead, event.end)] = True
    return inside


def healthy_steps(trace: AssetTrace, events: Sequence[KnownEvent], lead: float) -> Mask:
    return trace.watching & ~_in_windows(trace, events, lead)


def score_alarms(
    trace: AssetTrace, scored: Mask, events: Sequence[KnownEvent] = (), lead: float = 0.0
) -> AlarmScore:
    """Over the steps that are `scored`."""
    inside = _in_windows(trace, events, lead)
    healthy = scored & healthy_steps(trace, events, lead)
    episodes = [run for run in runs_of(trace.alarm) if scored[run].any()]
    false = sum(not inside[run].any() for run in episodes)
    healthy_time = float(healthy.sum()) * trace.asset.config.period
    return AlarmScore(
        count=len(episodes),
        false=false,
        healthy_time_in_alarm=_share(trace.alarm[healthy]),
        false_per_month=false * MONTH_S / healthy_time if healthy_time else None,
        healthy_time=healthy_time,
    )


def score_events(
    trace: AssetTrace, scored: Mask, events: Sequence[KnownEvent], lead: float = 0.0
) -> list[EventScore]:
    """Of those whose window has a step that is `scored`."""
    scores = []
    for event in events:
        window = _window(trace, event.start - lead, event.end)
        if not scored[window].any():
            continue
        alarmed = window.start + np.flatnonzero(trace.alarm[window] & scored[window])
        first = int(alarmed[0]) if len(alarmed) else None
        warning = None if first is None else min(event.start - trace.time[first].item(), lead)
        during = _window(trace, event.start, event.end)
        scores.append(
            EventScore(
                name=event.name,
                start=event.start,
                end=event.end,
                found=first is not None,
                warning=warning,
                already_in_alarm=first == window.start > 0 and bool(trace.alarm[window.start - 1]),
                time_in_alarm=_share(trace.alarm[during][(scored & trace.watching)[during]]),
                suspect=None if first is None else trace.suspects[first],
            )
        )
    return scores


def _share(marked: Mask) -> float | None:
    return float(marked.mean()) if len(marked) else None
