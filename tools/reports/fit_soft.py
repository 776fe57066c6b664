"""The plot that a soft sensor's fit adds to its page."""

import numpy as np

from hil.reports.drawing import ALARM, ESTIMATE, FAULT, QUIET, TRUTH
from tools.fit.result import Fit
from tools.fit.soft.tables import by_effect
from tools.reports.charts import Figure, Line, Panel

_COLOURS = (ESTIMATE, FAULT, ALARM, TRUTH, QUIET)  # one for each input that is drawn
_FEWEST_STEPS = 10
_SETTLED = 0.03  # of the largest response


def plots(fit: Fit) -> list[Figure]:
    taught = fit.details
    shown = by_effect(taught)[: len(_COLOURS)]
    responses = np.array([taught.effects[i].response for i in shown])
    moving = np.abs(responses - responses[:, -1:]).max(axis=0) > _SETTLED * np.abs(responses).max()
    steps = min(max(_FEWEST_STEPS, 3 * int(moving.sum()) // 2), responses.shape[1])
    lines = [
        Line(taught.model.inputs.names[i], response[:steps], colour)
        for i, response, colour in zip(shown, responses, _COLOURS, strict=False)
    ]
    heading = "How the estimate moves after each of the chief inputs rises by one sd"
    time = np.arange(steps, dtype=np.float64) * fit.log.period
    return [Figure(heading, time, False, [Panel("change", lines)])]
