"""Charts that zoom, for pages that work offline: values here, and uPlot in the browser.

A figure is a stack of panels on one time axis. A long series is thinned to the lowest and highest
value of each stretch, so that no peak is lost and a page stays a few megabytes.
"""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from hil.reports import drawing
from tools.evaluate.trace import runs_of

_VALUES_A_PAGE = 600_000  # each takes 5.3 bytes
_FEWEST_POINTS, _MOST_POINTS = 400, 40_000  # of one line
_MOST_SPANS = 2000  # of one lane; nearer ones are joined
_GAP_STEPS = 20  # a line is broken where its rows are so many usual steps apart


@dataclass(frozen=True)
class Line:
    """A value for each of the figure's times. NaN breaks the line, unless it is `sparse`."""

    label: str
    values: Floats
    colour: str = drawing.ESTIMATE
    sd: Floats | None = None  # draws a band of 2 sd
    sparse: bool = False


@dataclass(frozen=True)
class Points:
    label: str
    time: Floats
    values: Floats
    colour: str = drawing.TRUTH
    outliers: bool = False  # they do not stretch the axis far, and are marked at its edge


@dataclass(frozen=True)
class Lane:
    """Stretches of time: a row of bars under the panels, or a shade behind them."""

    label: str
    marked: Mask  # for each of the figure's times
    colour: str = drawing.ALARM


@dataclass(frozen=True)
class Panel:
    label: str  # of its axis
    lines: Sequence[Line] = ()
    points: Sequence[Points] = ()
    limits: Sequence[float] = ()
    logarithmic: bool = False
    height: int = 220  # pixels


@dataclass(frozen=True)
class Figure:
    description: str  # for a reader who cannot see it
    time: Floats
    dated: bool
    panels: Sequence[Panel] = ()
    lanes: Sequence[Lane] = ()
    shades: Sequence[Lane] = ()

    @property
    def width(self) -> int:
        """The numbers that it holds for each time."""
        lines = [line for panel in self.panels for line in panel.lines]
        return 2 + sum(1 if line.sd is None else 3 for line in lines)


def render(template: str, figures: Sequence[Figure], **values: Any) -> bytes:
    """A page from a template in `tools` that extends "reports/charts.html".

    The template places each of `figures` with `{{ chart(figure) }}`.
    """
    most = _points_a_line(figures)
    static = files("tools") / "fleet/web/static/uplot"
    parts = (static / "uPlot.iife.min.js", files("tools.reports") / "charts.js")
    script = "\n".join(part.read_text(encoding="utf-8") for part in parts)
    return drawing.render(
        "tools",
        template,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        chart_style=(static / "uPlot.min.css").read_text(encoding="utf-8"),
        encoded=lambda figure: _encoded(figure, most),
        **values,
    )


def _points_a_line(figures: Sequence[Figure]) -> int:
    most = _MOST_POINTS
    while most > _FEWEST_POINTS:
        if sum(min(len(figure.time), most) * figure.width for figure in figures) <= _VALUES_A_PAGE:
            break
        most = most * 4 // 5
    return most


class _Thinning:
    """Cuts the rows into stretches that never span a gap, and keeps two points of each."""

    def __init__(self, time: Floats, most: int) -> None:
        self.step = float(np.median(np.diff(time))) if len(time) > 1 else 1.0
        self.stride = 1 if len(time) <= most else -(-2 * len(time) // most)
        least_gap = max(_GAP_STEPS, self.stride) * self.step
        after_gaps = np.flatnonzero(np.diff(time) > least_gap)[: most // 4] + 1
        self._starts = np.union1d(np.arange(0, len(time), self.stride), after_gaps)
        self._ends = np.append(self._starts[1:], len(time)) - 1
        kept = time if self.stride == 1 else self._paired(time[self._starts], time[self._ends])
        self._breaks = np.searchsorted(kept, time[after_gaps])
        self.time = np.insert(kept, self._breaks, time[after_gaps - 1] + self.step)

    @staticmethod
    def _paired(first: Floats, second: Floats) -> Floats:
        return np.column_stack([first, second]).ravel()

    def line(self, values: Floats) -> Floats:
        if self.stride > 1:
            low, high = (pick.reduceat(values, self._starts) for pick in (np.fmin, np.fmax))
            falling = values[self._starts] > values[self._ends]
            values = self._paired(np.where(falling, high, low), np.where(falling, low, high))
        return np.insert(values, self._breaks, np.nan)

    def edge(self, values: Floats, outermost: np.ufunc) -> Floats:
        if self.stride > 1:
            values = outermost.reduceat(values, self._starts).repeat(2)
        return np.insert(values, self._breaks, np.nan)


def _encoded(figure: Figure, most: int) -> dict[str, Any]:
    thinning = _Thinning(figure.time, most)

    def spans(lane: Lane) -> dict[str, Any]:
        edges = _packed(_spans(figure.time, lane.marked, thinning.step), exact=True)
        return {"label": lane.label, "colour": lane.colour, "spans": edges}

    return {
        "dated": figure.dated,
        "time": _packed(thinning.time, exact=True),
        "stride": thinning.stride,
        "panels": [_encoded_panel(panel, thinning, most) for panel in figure.panels],
        "lanes": [spans(lane) for lane in figure.lanes],
        "shades": [spans(shade) for shade in figure.shades if shade.marked.any()],
    }


def _encoded_panel(panel: Panel, thinning: _Thinning, most: int) -> dict[str, Any]:
    lines = []
    for line in panel.lines:
        keys = {"label": line.label, "colour": line.colour, "sparse": line.sparse}
        lines.append(keys | {"values": _packed(thinning.line(line.values))})
        if line.sd is not None:
            lines[-1]["low"] = _packed(thinning.edge(line.values - 2 * line.sd, np.fmin))
            lines[-1]["high"] = _packed(thinning.edge(line.values + 2 * line.sd, np.fmax))
    points = []
    for dots in panel.points:
        if len(dots.time):
            shown = drawing.thinned(dots.values) if len(dots.time) > most else slice(None)
            time, values = _packed(dots.time[shown], exact=True), _packed(dots.values[shown])
            keys = {"label": dots.label, "colour": dots.colour, "outliers": dots.outliers}
            points.append(keys | {"time": time, "values": values})
    return {
        "label": panel.label,
        "height": panel.height,
        "logarithmic": panel.logarithmic,
        "limits": list(panel.limits),
        "lines": lines,
        "points": points,
    }


def _spans(time: Floats, marked: Mask, step: float) -> Floats:
    """Starts and ends in turn. A span stops at a gap in the rows."""
    ends = np.minimum(np.append(time[1:], np.inf), time + _GAP_STEPS * step)
    ends[-1:] = time[-1:] + step
    pieces = np.column_stack([time, ends])[marked]
    if not len(pieces):
        return pieces.ravel()
    apart = pieces[1:, 0] - pieces[:-1, 1]
    joined = 0.0 if len(runs_of(marked)) <= _MOST_SPANS else np.sort(apart)[-_MOST_SPANS]
    cuts = np.flatnonzero(apart > joined)
    return np.column_stack([pieces[[0, *cuts + 1], 0], pieces[[*cuts, -1], 1]]).ravel()


def _packed(values: Floats, exact: bool = False) -> dict[str, Any]:
    """As single floats from an origin, which keeps the digits of a large, steady value."""
    finite = values[np.isfinite(values)]
    origin = float(np.median(finite)) if len(finite) and not exact else 0.0
    with np.errstate(over="ignore"):
        data = (values - origin).astype("<f8" if exact else "<f4").tobytes()
    return {"origin": origin, "exact": exact, "data": base64.b64encode(data).decode()}
