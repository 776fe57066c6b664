"""What every page of ours shares: self-contained figures, templates that escape, one style."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from firmware_py.core.arrays import Floats

ESTIMATE, TRUTH, FAULT, ALARM, QUIET = "#0b62a4", "#111111", "#d98e04", "#c1272d", "#8a8a8a"
_MOST_POINTS = 4000
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a tag's name is only a $
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "svg.hashsalt": "plantwatch",
}


@contextmanager
def figure(*heights_in: float) -> Iterator[tuple[Figure, list[Axes]]]:
    """Panels of these heights, one above the other, on one time axis."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # glyphs that the font lacks, limits that are equal
        made = Figure(figsize=(9.0, sum(heights_in) + 0.6), layout="constrained")
        axes = made.subplots(len(heights_in), sharex=True, height_ratios=heights_in, squeeze=False)
        yield made, list(axes[:, 0])


def embedded(made: Figure) -> str:
    """The figure as a data address, for the `src` of an image."""
    buffer = io.BytesIO()
    made.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def time_unit(duration_s: float) -> tuple[float, str]:
    for seconds, name in ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes")):
        if duration_s >= 4 * seconds:
            return seconds, name
    return 1.0, "seconds"


def thinned(values: Floats) -> slice | np.typing.NDArray[np.intp]:
    """Which points to draw of a long series: each stretch's lowest and highest, so peaks stay."""
    stride = len(values) // (_MOST_POINTS // 2)
    if stride < 3:
        return slice(None)
    whole = len(values) // stride * stride
    stretches = values[:whole].reshape(-1, stride)
    lows = np.where(np.isnan(stretches), np.inf, stretches).argmin(axis=1)
    highs = np.where(np.isnan(stretches), -np.inf, stretches).argmax(axis=1)
    starts = np.arange(0, whole, stride)
    return np.unique(np.concatenate([starts + lows, starts + highs, [len(values) - 1]]))


def draw_band(axes: Axes, time: Floats, centre: Floats, sd: Floats, label: str | None) -> None:
    shown = thinned(centre + sd)
    low, high = (centre - 2 * sd)[shown], (centre + 2 * sd)[shown]
    axes.fill_between(time[shown], low, high, color=ESTIMATE, alpha=0.2, lw=0, label=label)


def draw_line(axes: Axes, time: Floats, values: Floats, **style: Any) -> None:
    shown = thinned(values)
    style.setdefault("lw", 1.0)
    axes.plot(time[shown], values[shown], **style)


def legend_above(axes: Axes) -> None:
    legend = axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderaxespad=0.1)
    for line in legend.get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1.5))


def render(package: str, template: str, **values: Any) -> bytes:
    """`template` lies beside the modules of `package`, and may extend our `base.html`."""
    loaders = [jinja2.PackageLoader(name, ".") for name in (package, "hil.reports")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(values).encode(errors="replace")
