"""Learns from references what a model's `observe` gets wrong."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.curve import Curve
from firmware_py.models.extended import ExtendedFilter
from tools.fit.linear import FOLDS
from tools.fit.moments import known_rms
from tools.fit.neural.pilot import Rows, run_extended

_MOST_ROWS, _BENDS, _BLOCKS, _SMOOTHED_STEPS = 20_000, 14, 25, 15
_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1.0)  # on the bends; the last leaves nearly a line
_LINEAR_RIDGE, _NONE = 1e-5, 1e6
_REWEIGHINGS, _HUBER, _MOST_TRIED_ROWS = 3, 3.0, 3000  # the second in median errors
_UNSEEN = 50.0  # times the slow error: the doubt about a curve one whole range beyond its end
_FOLLOWS = 0.1  # of a state's spread: a model that meets each reference so closely fills the gaps
_FORETOLD = 0.3  # of a reading's spread: how well references and steps alone must know it
_WORTH = 0.7  # a correction must cut the reading's error to this share


@dataclass(frozen=True)
class Misfit:
    """What `observe` misses at each row, the states being right, and what may explain that."""

    blank: Curve
    states: Floats
    terms: Floats
    misses: Floats  # NaN where it is not known
    penalties: list[Floats | None]  # on the terms, for each reading; None leaves it as it is
    step_sd: Floats  # by how much the references show a step to err; inf where they do not

    def weights(self, rows: Mask) -> Floats:
        """Of the curve that these rows give."""
        found = np.zeros_like(self.blank.weights)
        for i, penalties in enumerate(self.penalties):
            if penalties is not None and (known := rows & ~np.isnan(self.misses[:, i])).any():
                found[:, i] = _regressed(self.terms[known], self.misses[known, i], penalties)
        return found

    def curves(self, lanes: Integers) -> tuple[Curve, Curve]:
        """The curve of all the rows, and for a bank that of all but each lane's own rows."""
        rows = np.arange(len(self.terms))
        apart = np.array([self.weights((rows < lane[0]) | (rows > lane[-1])) for lane in lanes.T])
        left = self.misses[lanes.T] - self.terms[lanes.T] @ apart
        known = uniform_filter1d(1.0 * ~np.isnan(left), _SMOOTHED_STEPS, axis=1)
        slow = uniform_filter1d(np.nan_to_num(left), _SMOOTHED_STEPS, axis=1)
        slow = np.where(np.isnan(left), np.nan, slow / np.maximum(known, 1e-9))
        # The median lane, as those at the ends of the range extrapolate.
        error_sd = np.array(
            [_median_known(column) for column in np.array([*map(known_rms, slow)]).T]
        )
        error_sd *= [penalty is not None for penalty in self.penalties]
        whole = self.weights(rows >= 0)
        curve = replace(
            self.blank,
            weights=whole,
            roughness=self._roughness(self.misses - self.terms @ whole, error_sd),
            error_sd=error_sd,
            error_steps=float(len(lanes)),
        )
        return curve, replace(curve, weights=apart)

    def _roughness(self, left: Floats, error_sd: Floats) -> Floats:
        """What is `left` about each point of the grid, over the usual; and ever more outside it."""
        blank, known = self.blank, ~np.isnan(left)
        roughness = np.zeros_like(blank.roughness)
        for own, grid, state in zip(roughness, blank.grid, self.states.T[blank.bent], strict=True):
            near = np.maximum(1 - np.abs(state - grid[1:-1, None]) / (grid[2] - grid[1]), 0.0)
            near = np.nan_to_num(near)
            squares = near @ np.where(known, left, 0.0) ** 2 / np.maximum(near @ known, 1e-9)
            own[1:-1] = np.sqrt(np.maximum(squares - np.median(squares, axis=0), 0.0))
            own[[0, -1]] = own[[1, -2]] + _UNSEEN * error_sd
        return roughness * (error_sd > 0)


def misfit_of(model: AssumedModel, rows: Rows) -> Misfit | None:
    """None if no reading gains by a correction."""
    states = np.full_like(rows.states, np.nan)
    sd = states.copy()
    states[-_MOST_ROWS:], sd[-_MOST_ROWS:], step_sd = _guided(model, rows[-_MOST_ROWS:])
    if not (known := np.isfinite(states).all(axis=1)).any():
        return None
    bent = np.flatnonzero(rows.referenced)
    low, high = states[known].min(axis=0)[bent], states[known].max(axis=0)[bent]
    grid = low[:, None] + np.outer(high - low, [-1, *np.linspace(0, 1, _BENDS + 2), 2])
    width = (len(bent) * _BENDS + 1) * (len(model.inputs) + 1) + len(model.states)
    blank = Curve(
        bent=bent,
        grid=grid,
        roughness=np.zeros((*grid.shape, len(model.readings))),
        input_centre=rows.inputs.mean(axis=0),
        weights=np.zeros((width, len(model.readings))),
        error_sd=np.zeros(len(model.readings)),
        error_steps=1.0,
    )
    terms, misses = (
        np.nan_to_num(blank.terms(states, rows.inputs)),
        np.full_like(rows.readings, np.nan),
    )
    misses[known] = rows.readings[known] - model.observe(states[known], rows.inputs[known])
    misses[:, ~_foretold(model, rows[np.flatnonzero(known)], states[known], sd[known])] = np.nan
    penalties = [_best_penalties(blank, terms, column) for column in misses.T]
    if all(penalty is None for penalty in penalties):
        return None
    return Misfit(blank, states, terms, misses, penalties, step_sd)


def _foretold(model: AssumedModel, rows: Rows, states: Floats, sd: Floats) -> Mask:
    """The readings that can be corrected: those that rest on no state which only they can show.

    A level with no reference drifts off without its gauge, and a curve would explain that away.
    """
    slopes = model.slopes(model.observe(*model.around(states, rows.inputs)))[1]
    doubts = np.median(np.linalg.norm(slopes * sd[:, None, :], axis=-1), axis=0)
    spreads = known_rms(rows.readings - np.nanmean(rows.readings, axis=0))
    return doubts < _FORETOLD * spreads


def _guided(model: AssumedModel, rows: Rows) -> tuple[Floats, Floats, Floats]:
    """The states from references and steps alone, NaN where unsure; their sd; a step's error."""
    referenced, step_error = rows.referenced, np.full(len(model.states), np.inf)
    if not referenced.any():
        return rows.states, rows.states, step_error
    references = rows.states[:, referenced]
    spread = np.nanstd(references, axis=0) + 1e-300
    guide = AssumedModel(
        states=model.declared,
        inputs=model.inputs,
        readings={str(i): 1e-3 * sd for i, sd in enumerate(spread)},
        step=lambda x, u: model.step(x.T, u.T).T,
        observe=lambda x, u: x[referenced],
        start=lambda u: model.start(u.T).T,
    )
    step_sd = model.step_sd.copy()
    step_sd[referenced] = np.maximum(step_sd[referenced], 1e-3 * spread)
    ekf = ExtendedFilter(guide, step_sd=step_sd)
    states, sd, _ = run_extended(ekf, Rows(rows.inputs, references, rows.states))
    stepped = model.step(np.roll(states, 1, axis=0), rows.inputs)[:, referenced]
    seen = ~np.isnan(references)
    started = np.asarray((seen.cumsum(axis=0) > 0).all(axis=1))
    jumps = known_rms((stepped - references)[1:][started[:-1]])
    if not (jumps < _FOLLOWS * spread).all():
        return np.where((started & seen.any(axis=1))[:, None], states, np.nan), sd, step_error
    step_error[referenced] = jumps * np.sqrt(seen.mean(axis=0))
    return np.where(started[:, None], states, np.nan), sd, step_error


def _regressed(terms: Floats, misses: Floats, penalties: Floats) -> Floats:
    """Huber's regression. With a ridge on its bends, a curve runs straight where it has no rows."""
    centre, scale = terms.mean(axis=0), terms.std(axis=0)
    varying = scale > 1e-9 * np.abs(centre)
    scaled = np.where(varying, terms - centre, 0.0)
    scaled[:, -1], shares = 1.0, np.ones(len(misses))
    ridge = np.diag(np.where(varying, penalties, 1e-12) * len(terms))
    for _ in range(_REWEIGHINGS):
        weights: Floats = np.linalg.solve(
            (scaled.T * shares) @ scaled + ridge, (shares * misses) @ scaled
        )
        left = np.abs(misses - scaled @ weights) + 1e-300
        shares = np.minimum(_HUBER * np.median(left) / left, 1.0)
    weights[-1] -= centre[:-1] @ weights[:-1]
    return weights


def _best_penalties(blank: Curve, terms: Floats, misses: Floats) -> Floats | None:
    """On each term, by cross-validation over blocks. None if no curve is worth having."""
    known = np.flatnonzero(~np.isnan(misses))
    if len(known) < 3 * FOLDS:
        return None
    known = known[:: len(known) // _MOST_TRIED_ROWS + 1]
    terms, misses = terms[known], misses[known]
    folds = np.arange(len(misses)) * _BLOCKS // len(misses) % FOLDS

    def error(penalties: Floats) -> float:
        left = misses.copy()
        for out in (folds == fold for fold in range(FOLDS)):
            left[out] -= terms[out] @ _regressed(terms[~out], misses[~out], penalties)
        return float(np.abs(left).mean())

    # A hinge far out is small, and must not be dearer or cheaper for that than its neighbours.
    bends, variances = blank.bends, terms.var(axis=0)
    hinged = (1 + len(blank.input_centre)) * bends
    usual = variances[:hinged].reshape(-1, _BENDS).max(axis=1).repeat(_BENDS)

    def penalties(on_bends: float, on_gains: float) -> Floats:
        ridges = np.where(np.arange(hinged) < bends, on_bends, on_gains)
        each: Floats = np.append(ridges * usual, _LINEAR_RIDGE * variances[hinged:])
        return each + 1e-300

    on_bends = min(_RIDGES, key=lambda ridge: error(penalties(ridge, _NONE)))
    best = min((penalties(on_bends, ridge) for ridge in (_NONE, *_RIDGES)), key=error)
    return best if error(best) < _WORTH * np.abs(misses).mean() else None


def _median_known(values: Floats) -> float:
    return float(np.median(values[values > 0])) if values.any() else 0.0
