"""What a fitted model makes of each input: how much it matters, which way, and how late."""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.soft import SoftModel
from firmware_py.soft.blend import Blend
from firmware_py.soft.candidates import Candidates
from firmware_py.soft.features import kept_a_step
from tools.fit.soft.evidence import bell

_EARLY, _LATE = 0.283, 0.632  # Smith's two points, which a lag reaches at a third of it and at it


@dataclass(frozen=True)
class Effect:
    size: float  # the sd of what the input does to the estimate
    straight: float  # the share of that variance which a straight line gives
    response: Floats  # of the estimate, at each step after the input steps up by one sd

    @property
    def gain(self) -> float:
        return float(self.response[-1])

    @property
    def timing(self) -> tuple[float, float]:
        """The dead time and the lag, in steps, that are most like the response."""
        shown = np.abs(self.response)
        early, late = (int((shown >= share * shown.max()).argmax()) for share in (_EARLY, _LATE))
        lag = min(1.5 * (late - early), late)
        return late - lag, lag


def effects(model: SoftModel, values: Floats) -> list[Effect]:
    """Of each input, on average over these values (rows, terms) of the terms."""
    terms, bumps = model.terms, model.bumps
    coefficients = np.vstack([Candidates(each).coefficients() for each in model.regressions])
    blended = Blend(model.schooling.prior, model.schooling.record).weights @ coefficients
    on_terms, on_bumps = np.split(blended[1:], np.cumsum([values.shape[1], len(bumps.centres)]))[:2]

    def weighted_bumps(values: Floats) -> Floats:
        return bell(values[:, bumps.terms] * bumps.sharpness, bumps.centres) * on_bumps

    heights, slopes = weighted_bumps(values), on_terms.copy()
    points = values[:, bumps.terms] * bumps.sharpness
    towards = heights @ bumps.centres - heights.sum(axis=1)[:, None] * points
    slopes[bumps.terms] += bumps.sharpness * towards.mean(axis=0)
    since = np.arange(terms.reach)[:, None] - terms.dead_steps
    found = []
    for input in range(len(model.inputs.names)):
        own = terms.input == input
        moved = (values - values.mean(axis=0)) * own
        done = moved @ on_terms + (heights - weighted_bumps(values - moved)).sum(axis=1)
        risen = 1 - kept_a_step(terms.lag_steps[own]) ** np.maximum(since[:, own] + 1, 0)
        straight = float((moved @ slopes).var() / (done.var() or 1.0))
        found.append(Effect(float(done.std()), straight, risen @ slopes[own]))
    return found
