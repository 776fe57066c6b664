"""A replay as a page: each estimate with its band, what became of every reading, the events."""

import numpy as np
from matplotlib.axes import Axes

from edge_agent.common.tidy_log import Log, format_number, format_time
from edge_agent.uplink.messages import Event
from firmware_py import Status
from firmware_py.core.arrays import Floats
from firmware_py.core.report import STATUS_NAMES
from hil.reports import drawing
from hil.reports.drawing import ALARM, ESTIMATE, FAULT, QUIET, TRUTH
from tools.replay.course import Course
from tools.replay.episode_plots import episode_plots

_MOST_EVENTS, _MOST_MARKS, _MOST_READINGS_DRAWN = 200, 1000, 12


def sections(courses: list[Course], log: Log) -> list[dict[str, object]]:
    """What `replay.html` shows of each asset."""
    return [_section(course, log) for course in courses]


def _section(course: Course, log: Log) -> dict[str, object]:
    stamp = format_time if log.dated else format_number
    events = [each for each in course.events if not _routine(each)]
    return {
        "name": course.asset.name,
        "plot": _plot(course, log, stamp(log.time[0])),
        "episodes": episode_plots(course.record, log.dated),
        "sensors": [_tally(course, i) for i in range(len(course.asset.sources))],
        "events": [(stamp(e.time), e.kind, e.detail) for e in events[:_MOST_EVENTS]],
        "more": max(0, len(events) - _MOST_EVENTS),
    }


def _routine(event: Event) -> bool:
    """Stops and lab results come every day, and would crowd the alarms out of the list."""
    return event.kind in ("state", "lab_result") and event.reason != "learning"


def replay_html(courses: list[Course], log: Log, title: str) -> bytes:
    return drawing.render("tools", "replay/page.html", title=title, sections=sections(courses, log))


def _tally(course: Course, sensor: int) -> tuple[str, int, str, str]:
    counts = np.bincount(course.status[:, sensor].astype(int), minlength=len(Status))
    left_out = [
        f"{counts[each]} {STATUS_NAMES[each]}" for each in range(2, len(Status)) if counts[each]
    ]
    used = course.innovations[course.status[:, sensor] == Status.OK, sensor]
    spread = f"{np.sqrt(np.mean(used**2)):.2f}" if len(used) else ""
    return course.asset.sources[sensor], len(used), ", ".join(left_out) or "none", spread


def _plot(course: Course, log: Log, start: str) -> str:
    asset, duration = course.asset, float(log.time[-1] - log.time[0])
    per, unit = drawing.time_unit(duration)
    time, outputs = (
        (course.time - log.time[0]) / per,
        [name for name in asset.outputs if not name.startswith("probability.")],
    )
    fused = asset.config.estimator == "fusion"
    heights = [*[2.4] * len(outputs), *([1.6] if fused else []), 0.2 * len(asset.sources) + 0.4]
    heights[-1:-1] = [0.2 * len(asset.signals.modes) + 0.4] * bool(asset.signals.modes)
    with drawing.figure(*heights) as (figure, panels):
        for panel, name in zip(panels, outputs, strict=False):
            i = asset.outputs.index(name)
            if name in asset.signals.readings:
                read = course.readings[:, asset.sources.index(name)]
                drawing.draw_line(panel, time, read, color=QUIET, lw=0.5, label="reading")
            drawing.draw_band(panel, time, course.mean[:, i], course.sd[:, i], "±2 sd")
            label = f"{asset.name}.{name}"
            drawing.draw_line(panel, time, course.mean[:, i], color=ESTIMATE, label=label)
            panel.set_ylabel(asset.config.unit)
            drawing.legend_above(panel)
        if fused:
            _draw_departures(panels[-2], time, course)
        if asset.signals.modes:
            _draw_modes(panels[-2], time, course)
        if stops := [((a - log.time[0]) / per, (b - a) / per) for a, b in _stops(course, log)]:
            for panel in panels:  # over the lines, which would else bridge each stop
                label = "stopped" if panel is panels[-1] else ""
                where = panel.get_xaxis_transform()
                panel.broken_barh(
                    stops, (0, 1), transform=where, fc="#eee", zorder=2.2, label=label
                )
        _draw_status(panels[-1], time, course, log.time[0], per)
        panels[-1].set_xlim(0, duration / per)
        panels[-1].set_xlabel(f"{unit} from {start}")
        return drawing.embedded(figure)


def _stops(course: Course, log: Log) -> list[tuple[float, float]]:
    """From when to when the asset was stopped or settling."""
    changes = [each for each in course.events if each.kind == "state"]
    ends = [*(each.time for each in changes[1:]), float(log.time[-1])]
    return [
        (change.time, end)
        for change, end in zip(changes, ends, strict=False)
        if change.reason in ("stopped", "settling")
    ]


def _draw_departures(axes: Axes, time: Floats, course: Course) -> None:
    """Each reading less the estimate; a late sample less the estimate for when it was drawn."""
    signals = course.asset.signals
    for i, name in enumerate(signals.readings[:_MOST_READINGS_DRAWN]):
        seen = ~np.isnan(away := course.readings[:, i] - course.mean[:, 0])
        drawing.draw_line(axes, time[seen], away[seen], lw=0.4, alpha=0.8, label=f" {name[:20]}")
    if signals.reference:
        seen = ~np.isnan(away := course.readings[:, -1] - course.predicted[:, -1])
        label = f" {signals.reference[:20]}"
        drawing.draw_line(
            axes, time[seen], away[seen], ls="", marker="o", ms=3, color=TRUTH, label=label
        )
    axes.set_ylabel("less the estimate")
    drawing.legend_above(axes)


def _draw_modes(axes: Axes, time: Floats, course: Course) -> None:
    """Each mode's probability, as the height of a band in its own lane."""
    modes = course.asset.signals.modes
    for row, mode in enumerate(modes):
        if (name := f"probability.{mode}") in course.asset.outputs:
            chance = course.mean[:, course.asset.outputs.index(name)]
            shown = drawing.thinned(chance)
            half = 0.42 * chance[shown]
            axes.fill_between(time[shown], row - half, row + half, color=ESTIMATE, lw=0)
    axes.set_yticks(range(len(modes)), [f"mode {mode[:24]}" for mode in modes])
    axes.set_ylim(len(modes) - 0.5, -0.5)


def _draw_status(axes: Axes, time: Floats, course: Course, start: float, per: float) -> None:
    sources = course.asset.sources
    for row in range(len(sources)):
        left_out = time[course.status[:, row] > Status.MISSING]
        left_out = left_out[:: len(left_out) // _MOST_MARKS + 1]
        axes.axhline(row, color=QUIET, lw=0.3)
        label = None if row else "reading left out"
        axes.plot(left_out, np.full(len(left_out), row), "|", color=FAULT, ms=6, label=label)
    axes.plot([], [], color=ALARM, lw=3, label="alarm")
    raised: dict[tuple[str | None, str | None], float] = {}
    spans = []
    for event in course.events:
        if event.kind == "alarm":
            raised[event.source, event.reason] = (event.time - start) / per
        elif event.kind == "alarm_cleared":
            began = raised.pop((event.source, event.reason), 0.0)
            spans.append((event.source, began, (event.time - start) / per))
    for source, began, ended in [
        *spans,
        *((s, at, time.max(initial=at)) for (s, _), at in raised.items()),
    ]:
        if source in sources:
            axes.plot([began, ended], [sources.index(source)] * 2, color=ALARM, lw=3)
    axes.set_yticks(range(len(sources)), [name[:30] for name in sources])
    axes.set_ylim(len(sources) - 0.5, -0.5)
    drawing.legend_above(axes)
