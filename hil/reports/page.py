"""A run as one HTML page that needs nothing else, and prints."""

import numpy as np
from matplotlib.axes import Axes

from hil.record import RunRecord, ScenarioRecord, Trace
from hil.reports import drawing
from hil.reports.catch_table import CATCH_COLUMNS, catch_rows, catch_summary, healthy_twin
from hil.reports.drawing import ALARM, ESTIMATE, FAULT, TRUTH

_MOST_PLOTS, _MOST_PLOTS_IN_ALL = 12, 120


def report_html(run: RunRecord) -> bytes:
    # Of many seeds, those that kept their traces are shown in full.
    shown = [scenario for scenario in run.scenarios if scenario.traces or not run.sweeps]
    most = min(_MOST_PLOTS, max(1, _MOST_PLOTS_IN_ALL // max(len(shown), 1)))
    plots = [
        [
            (trace.name, _plot(scenario, trace, healthy_twin(scenario, shown)))
            for trace in sorted(scenario.traces, key=lambda t: not t.truth_name)[:most]
            if trace.truth_name or ".probability." not in trace.name
        ]
        for scenario in shown
    ]
    catches = catch_rows(run.scenarios)
    return drawing.render(
        "hil.reports",
        "report.html",
        run=run,
        shown=shown,
        plots=plots,
        catches=catches,
        catch_columns=CATCH_COLUMNS,
        catch_summary=catch_summary(catches),
    )


def _plot(scenario: ScenarioRecord, trace: Trace, twin: ScenarioRecord | None) -> str:
    per, unit = drawing.time_unit(scenario.duration)
    time, value, sd = (
        np.array(values, dtype=float) for values in (trace.time, trace.value, trace.sd)
    )
    truth = np.array(trace.truth, dtype=float)
    # Where no summary came, the lines break.
    gaps = (
        (np.diff(time) > 2.5 * np.median(np.diff(time))).nonzero()[0] + 1 if len(time) > 2 else []
    )
    time = np.insert(time, gaps, time[gaps]) / per
    value, sd = np.insert(value, gaps, np.nan), np.insert(sd, gaps, np.nan)
    lanes = _lanes(scenario, trace.name)
    heights = [2.3, *([1.2] if trace.truth_name else []), *([0.22 * len(lanes)] if lanes else [])]
    with drawing.figure(*heights) as (figure, panels):
        drawing.draw_band(panels[0], time, value, sd, "±2 sd")
        drawing.draw_line(panels[0], time, value, color=ESTIMATE, label=f"estimate {trace.name}")
        panels[0].set_ylabel(trace.unit)
        for usual in (other for other in twin.traces if other.name == trace.name) if twin else ():
            course = np.array(usual.time) / per, np.array(usual.value, dtype=float)
            drawing.draw_line(panels[0], *course, color=TRUTH, lw=0.6, label="with no fault")
        if trace.truth_name:
            truth = np.insert(truth, gaps, np.nan)
            sparse = {"marker": ".", "ms": 3} if np.isnan(truth).mean() > 0.3 else {}
            label = f"truth {trace.truth_name}"
            drawing.draw_line(panels[0], time, truth, color=TRUTH, lw=0.6, label=label, **sparse)
            drawing.draw_band(panels[1], time, 0 * value, sd, None)
            drawing.draw_line(panels[1], time, value - truth, color=TRUTH, lw=0.6, **sparse)
            panels[1].set_ylabel("error")
        drawing.legend_above(panels[0])
        if lanes:
            _draw_lanes(panels, lanes, per)
        panels[-1].set(xlabel=unit, xlim=(0, scenario.duration / per))
        return drawing.embedded(figure)


_Lanes = dict[tuple[str, str], list[tuple[float, float]]]  # spans, by label and colour


def _lanes(scenario: ScenarioRecord, estimate: str) -> _Lanes:
    lanes: _Lanes = {}
    for fault in scenario.faults:
        lanes.setdefault((f"fault: {fault.label}", FAULT), []).append((fault.start, fault.end))
    for event in scenario.events:
        if estimate.startswith(f"{event.asset}.") and event.kind in ("alarm", "alarm_cleared"):
            spans = lanes.setdefault((f"alarm: {event.source} {event.reason}", ALARM), [])
            if event.kind == "alarm":
                spans.append((event.time, scenario.duration))
            else:
                spans.append((spans.pop()[0] if spans else 0.0, event.time))
    return lanes


def _draw_lanes(panels: list[Axes], lanes: _Lanes, per: float) -> None:
    for row, ((_, colour), spans) in enumerate(lanes.items()):
        bars = [(start / per, (end - start) / per) for start, end in spans]
        panels[-1].broken_barh(bars, (row - 0.3, 0.6), color=colour, lw=0.5)
        for panel in panels[:-1]:
            for start, _ in bars[:50]:
                panel.axvline(start, color=colour, lw=0.7, ls=":" if colour == FAULT else "--")
    panels[-1].set_yticks(range(len(lanes)), [label[:40] for label, _ in lanes])
    panels[-1].set_ylim(len(lanes) - 0.5, -0.5)
