"""Two ways to find how the inputs' past acts on the lab.

The ladder gives every input the same few terms, ever later and broader, and leaves the rest to
the ridge: it suits many weak and collinear effects. The search tries each input through hundreds
of dead times and lags, and keeps the few terms that explain more than chance would.
"""

import math
from dataclasses import astuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from firmware_py.core.arrays import Floats
from firmware_py.soft.features import Terms
from tools.fit.soft.settings import FitSettings
from tools.fit.soft.training import TrainingSet

# The grid that is searched
_EVERY_STEP_TO = 30  # dead times are tried step by step up to here, and then ever more coarsely
_COARSER = 1.04
_LAGS = 10
_MOST_CELLS = 16_000_000  # of all the terms tried, at all the results


def ladder(training: TrainingSet, rungs: int) -> tuple[Terms, Floats]:
    """The terms, rung after rung, and which rung (rungs, terms) each is on."""
    ends = np.geomspace(1, training.horizon + 1, rungs + 1)
    ends = np.unique(
        np.maximum(ends.round(), np.minimum(np.arange(1, rungs + 2), ends[-1].round()))
    )
    dead, lag = np.append(0, ends[:-1]).astype(int), np.append(0, (np.diff(ends) - 1) / 2)
    count = len(training.statistics.names)
    terms = Terms(np.tile(np.arange(count), len(dead)), dead.repeat(count), lag.repeat(count))
    return terms, np.eye(len(dead)).repeat(count, axis=1)


def search(training: TrainingSet, lab: Floats, unexplained: Floats, settings: FitSettings) -> Terms:
    """Forward selection, in which each term is chosen again once the others are known.

    `unexplained` is the covariance of what no term will explain, by which all is first whitened,
    so that a slow input does not pass for the cause of a drift.
    """
    whiten = solve_triangular(cholesky(unexplained, lower=True), np.eye(len(lab)), lower=True)
    tried = _all_terms(training)
    # Neighbouring terms are much alike, so far fewer than all are separate chances of a fluke.
    price = 2 * math.log(len(tried.input) / 5 + 2)
    rough = _select(training, tried, whiten, lab, price, settings)
    if not len(rough.input):
        return rough
    chosen = _select(training, _near(rough), whiten, lab, price, settings)
    return _with_twins(chosen, training.statistics.correlation, settings)


def _with_twins(chosen: Terms, correlation: Floats, settings: FitSettings) -> Terms:
    """Each term also for the input that is most like its own, if that is nearly the same.

    Selection takes one of two twins by a toss, though their mean has less noise than either.
    """
    likeness = np.abs(correlation - np.diag(correlation.diagonal()))[chosen.input]
    has_twin = likeness.max(axis=1) > settings.twin_correlation
    has_twin &= has_twin.cumsum() <= settings.most_chosen - len(has_twin)
    twins = likeness.argmax(axis=1), chosen.dead_steps, chosen.lag_steps
    both = np.vstack([np.transpose(astuple(chosen)), np.transpose(twins)[has_twin]])
    input, dead, lag = np.unique(both, axis=0).T
    return Terms(input.astype(int), dead.astype(int), lag)


def _select(
    training: TrainingSet,
    tried: Terms,
    whiten: Floats,
    lab: Floats,
    price: float,
    settings: FitSettings,
) -> Terms:
    count = len(tried.input)
    columns = np.empty((2 * count, len(lab)), dtype=np.float32)
    training.terms(tried, into=columns[:count])
    columns[count:] = columns[:count] ** 2  # an effect that peaks has no slope to show
    columns = columns @ whiten.T.astype(np.float32)
    columns /= np.sqrt(np.einsum("ij,ij->i", columns, columns))[:, None] + 1e-30
    # Of terms that explain as much, the quickest is the likeliest.
    lateness = np.log1p(tried.dead_steps) + 0.5 * np.log1p(tried.lag_steps)
    handicaps = np.concatenate([lateness, lateness + settings.square_handicap])
    found = _Selection(columns, whiten @ lab, handicaps).run(price, settings.most_chosen)
    chosen = np.unique(np.array(found, dtype=int) % count)
    return Terms(tried.input[chosen], tried.dead_steps[chosen], tried.lag_steps[chosen])


def _near(rough: Terms) -> Terms:
    """Those terms, and a finer grid about each."""
    near = {
        (input, round(lag * factor + extra, 2), max(dead + round(shift * max(1, dead / 60)), 0))
        for input, dead, lag in zip(*(array.tolist() for array in astuple(rough)), strict=True)
        for factor, extra in (*((1.06**power, 0.0) for power in range(-5, 6)), (1.0, 0.5))
        for shift in range(-4, 5)
    }
    input, lag, dead = np.transpose(sorted(near))
    return Terms(input.astype(int), dead.astype(int), lag)


def _all_terms(training: TrainingSet) -> Terms:
    horizon, inputs = training.horizon, len(training.statistics.names)
    lags = np.append(0, np.geomspace(1, max(horizon, 2), _LAGS - 1).round(1))
    room = _MOST_CELLS // (2 * inputs * _LAGS * len(training.results))
    coarse = _EVERY_STEP_TO * _COARSER ** np.arange(200)
    deads = np.unique(np.concatenate([np.arange(_EVERY_STEP_TO), coarse.round()]))
    deads = np.arange(horizon + 1) if horizon < room else deads[deads <= horizon]
    if len(deads) > room:
        deads = np.unique(np.geomspace(1, horizon + 1, room).round() - 1)
    input, lag, dead = np.meshgrid(np.arange(inputs), lags, deads.astype(int), indexing="ij")
    return Terms(input.ravel(), dead.ravel(), lag.ravel())


class _Selection:
    """Least squares on a few of many columns of length 1, each a row here."""

    def __init__(self, columns: NDArray[np.float32], target: Floats, handicaps: Floats) -> None:
        self._columns, self._target, self._handicaps = columns, target, handicaps
        self._with_target = columns @ target.astype(np.float32)
        self._with_chosen: dict[int, NDArray[np.float32]] = {}

    def run(self, price: float, most: int) -> list[int]:
        """`price` is what a term must gain, in twice the log likelihood."""
        chosen: list[int] = []
        for _ in range(min(most, len(self._target) // 5)):
            best, gain = self._best_beside(chosen)
            if gain < price:
                break
            chosen.append(best)
            for _ in chosen[1:] if len(chosen) <= most // 2 else ():
                chosen = [*chosen[1:], self._best_beside(chosen[1:])[0]]
        for _ in range(2 * len(chosen)):
            best, gain = self._best_beside(chosen[1:])
            chosen = [*chosen[1:], best] if gain >= price else chosen[1:]
        return chosen

    def _best_beside(self, chosen: list[int]) -> tuple[int, float]:
        for column in chosen:
            if column not in self._with_chosen:
                self._with_chosen[column] = self._columns @ self._columns[column]
        shared = np.array([self._with_chosen[column] for column in chosen], dtype=float)
        shared = shared.reshape(len(chosen), len(self._columns))
        unmix = np.linalg.inv(cholesky(shared[:, chosen] + 1e-5 * np.eye(len(chosen)), lower=True))
        along, explained = unmix @ shared, unmix @ self._with_target[chosen]
        whole = float(self._target @ self._target)
        left = max(whole - float(explained @ explained), 1e-5 * whole, 1e-30)
        novel = np.maximum(1 - np.einsum("ij,ij->j", along, along), 1e-3)
        share = np.minimum((self._with_target - explained @ along) ** 2 / novel / left, 0.9999)
        gains = -(len(self._target) - len(chosen) - 2) * np.log1p(-share) - self._handicaps
        return int(gains.argmax()), float(gains.max())
