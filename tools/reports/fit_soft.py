"""The plot that a soft sensor's fit adds to its page."""

import numpy as np

from hil.reports import drawing
from tools.fit.result import Fit
from tools.fit.soft.tables import by_effect
from tools.fit.soft.teaching import Taught

_MOST_RESPONSES, _FEWEST_STEPS = 6, 10
_SETTLED = 0.03  # of the largest response


def plots(fit: Fit) -> list[tuple[str, str]]:
    return [("How the chief inputs act", _step_responses(fit.details, fit.log.period))]


def _step_responses(taught: Taught, period: float) -> str:
    shown = by_effect(taught)[:_MOST_RESPONSES]
    responses = np.array([taught.effects[i].response for i in shown])
    moving = np.abs(responses - responses[:, -1:]).max(axis=0) > _SETTLED * np.abs(responses).max()
    steps = min(max(_FEWEST_STEPS, 3 * int(moving.sum()) // 2), responses.shape[1])
    seconds, unit = drawing.time_unit(steps * period)
    with drawing.figure(2.4) as (figure, (axes,)):
        for i, response in zip(shown, responses[:, :steps], strict=True):
            label = f" {taught.model.inputs.names[i][:24]}"  # a leading _ would hide it
            axes.plot(np.arange(steps) * period / seconds, response, lw=1.2, label=label)
        axes.axhline(0, color=drawing.QUIET, lw=0.5)
        axes.set(xlabel=f"{unit} after the input rises by one sd", ylabel="change of the estimate")
        drawing.legend_above(axes)
        return drawing.embedded(figure)
