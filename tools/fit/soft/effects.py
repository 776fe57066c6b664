"""What a fitted model makes of each input: how much it matters, which way, and how late."""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.soft.candidates import Candidates
from firmware_py.soft.ensemble import Ensemble
from firmware_py.soft.features import kept_a_step
from tools.fit.soft.candidates import gram
from tools.fit.soft.design import Design
from tools.fit.soft.likelihood import matern_3_2, squared_distances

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


class _Surface:
    """The ensemble's estimate as a function of the terms, for many rows at once.

    It depends on them only through their product with `projection`, which is short.
    """

    def __init__(self, design: Design) -> None:
        candidates, rbf = Candidates(design.processes, design.regressions), design.rbf
        count, coefficients = len(design.terms.input), candidates.coefficients[:, 1:].T
        self._on_rbf = coefficients[count : count + len(rbf.centres)]
        self._offsets, self._centres = coefficients[count + len(rbf.centres)], rbf.centres
        self._logarithmic = candidates.logarithmic
        self._weights = Ensemble(design.prior.weights, design.prior.losses).weights
        self._windows = [
            (process.points[: process.count], member.duals)
            for process, member in zip(design.processes, candidates.processes, strict=True)
        ]
        onto_rbf = np.zeros((count, len(rbf.terms)))
        onto_rbf[rbf.terms, np.arange(len(rbf.terms))] = rbf.inverse_lengths
        parts = [coefficients[:count], onto_rbf, *(p.metric[:count] for p in design.processes)]
        self.projection = np.hstack(parts)
        self._ends = np.cumsum([part.shape[1] for part in parts])[:-1]

    def __call__(self, projected: Floats) -> Floats:
        linear, under_rbf, *points = np.split(projected, self._ends, axis=1)
        expected = linear + self._offsets + gram(under_rbf, self._centres) @ self._on_rbf
        for i, (own, (window, duals)) in enumerate(zip(points, self._windows, strict=True)):
            expected[:, i] += matern_3_2(squared_distances(own, window))[0] @ duals
        np.exp(np.minimum(expected, 300.0), out=expected, where=self._logarithmic)
        estimates: Floats = expected @ self._weights
        return estimates

    def slopes(self, projected: Floats) -> Floats:
        """By each term, on average over the rows."""
        steps, level = 1e-4 * projected.std(axis=0) + 1e-300, self(projected).mean()
        rises = np.array([self(projected + step).mean() - level for step in np.diag(steps)])
        slopes: Floats = self.projection @ (rises / steps)
        return slopes


def effects(design: Design, values: Floats) -> list[Effect]:
    """Of each input, on average over these values (rows, terms) of the terms."""
    terms, surface = design.terms, _Surface(design)
    projected, centred = values @ surface.projection, values - values.mean(axis=0)
    estimates, slopes = surface(projected), surface.slopes(projected)
    since = np.arange(terms.reach)[:, None] - terms.dead_steps
    found = []
    for input in range(terms.input.max() + 1):
        own = terms.input == input
        done = estimates - surface(projected - centred[:, own] @ surface.projection[own])
        risen = 1 - kept_a_step(terms.lag_steps[own]) ** np.maximum(since[:, own] + 1, 0)
        straight = float((centred[:, own] @ slopes[own]).var() / (done.var() or 1.0))
        found.append(Effect(float(done.std()), straight, risen @ slopes[own]))
    return found
