"""What `fit soft` found: how each input acts, and how each candidate did."""

import numpy as np

from edge_agent.common.durations import format_duration
from firmware_py.core.arrays import Floats
from firmware_py.soft.ensemble import Ensemble
from tools.fit.result import FitTable
from tools.fit.soft.forward import Run
from tools.fit.soft.teaching import Taught

_INPUTS_REMARK = (
    "The effect is the sd of what an input does to the estimate. The gain is what one more of its "
    "unit does in the end, on average. Inputs that move together share an effect between them. An "
    "input fails when it is suddenly farther than its limit from what the other inputs imply."
)
_CANDIDATES_REMARK = (
    "Each was run through the held-out results, learning as the gateway would, and rejected "
    "results count. The estimate is a weighted mean of them, whose weights go on following their "
    "errors. The best of many is flattered by being picked, so go by the verdict."
)
_SLIGHT = 0.1  # of the largest effect, under which an input's timing means little
_CURVED = 0.5
_MOST_INPUTS_PRINTED = 10


def by_effect(taught: Taught) -> list[int]:
    """The inputs, with the one that matters most first."""
    return sorted(range(len(taught.effects)), key=lambda i: -taught.effects[i].size)


def inputs_table(taught: Taught, period: float) -> FitTable:
    inputs, rows = taught.model.inputs, []
    largest = max(effect.size for effect in taught.effects)
    for i in by_effect(taught):
        effect, limits = taught.effects[i], inputs.residual_limit
        gain, timing = f"{effect.gain / inputs.scale[i]:+.3g}", ["", ""]
        if effect.straight < _CURVED:
            gain = "curved"
        elif effect.size > _SLIGHT * largest:
            timing = [format_duration(round(steps) * period) for steps in effect.timing]
        limit = "" if limits is None else f"{limits[i] * inputs.scale[i]:.3g}"
        rows.append((inputs.names[i], f"{effect.size:.3g}", gain, *timing, limit))
    header = ("input", "effect", "gain", "dead time", "lag", "limit")
    return FitTable("Which inputs matter", _INPUTS_REMARK, header, rows, _MOST_INPUTS_PRINTED)


def candidates_table(taught: Taught, tried: Run, errors: Floats) -> FitTable:
    prior, rmses = taught.design.prior, np.sqrt(np.mean(errors**2, axis=0))
    found = {name: f"{rmse:.3g}" for name, rmse in zip(tried.taught.candidates, rmses, strict=True)}
    weights = Ensemble(prior.weights, prior.losses).weights
    rows = [
        (name, found.get(name, ""), f"{weight:.0%}")
        for name, weight in zip(taught.design.candidates, weights, strict=True)
    ]
    header = ("candidate", "RMSE", "weight at the start")
    return FitTable("What was tried", _CANDIDATES_REMARK, header, rows)
