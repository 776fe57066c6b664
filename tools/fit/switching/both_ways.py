"""Moves a model's coefficients until it runs free well too, at little cost one step ahead.

Least squares leaves long flat valleys, along which the error one step ahead hardly changes and the
free run changes a great deal. This is Gauss-Newton on the sum of the logs of the two errors. Its
slopes take the modes' shares as fixed, so each move is tried before it is kept.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from firmware_py.core.arrays import Floats, Integers, Mask
from tools.fit.moments import known_rms, tapped
from tools.fit.switching import settings
from tools.fit.switching.data import Regimes, Regressors
from tools.fit.switching.free_run import run_free
from tools.fit.switching.regimes import NOISE_FLOOR


@dataclass(frozen=True)
class _Errors:
    """Each is (steps, outputs), and NaN where there is none."""

    one_step: Floats
    free: Floats
    outputs: Floats  # of the free run
    shares: Floats  # of its modes

    @property
    def sd(self) -> Floats:
        return np.array([known_rms(self.one_step), known_rms(self.free)]) + math.sqrt(NOISE_FLOOR)

    @property
    def cost(self) -> float:
        return float(np.log(self.sd).sum(axis=0).mean())


def fitted_both_ways(regressors: Regressors, regimes: Regimes, path: Integers) -> Regimes:
    """`path` has each row's mode."""
    used = np.zeros(regimes.coefficients.shape[:2], dtype=bool)
    for own, shift in zip(used, regimes.shifts, strict=True):
        own[regressors.columns(shift)] = True
    errors = _errors(regressors, regimes, path)
    for _ in range(settings.TUNED.free_rounds):
        before = errors.cost
        curvature, slope = _normal_equations(regressors, regimes, path, used, errors)
        for damping in settings.TUNED.dampings:
            move = np.linalg.solve(curvature + damping * np.eye(len(slope)), slope)
            trial = replace(regimes, coefficients=regimes.coefficients.copy())
            trial.coefficients[used] += move.reshape(regressors.y.shape[1], -1).T
            if (found := _errors(regressors, trial, path)).cost < before:
                regimes, errors = trial, found
                break
        if before - errors.cost < settings.TUNED.settled_gain:
            break
    rows = [
        np.nan_to_num(errors.one_step[regressors.known & (path == m)]) for m in range(len(used))
    ]
    scatter, counts = np.array([block.T @ block for block in rows]), np.array([*map(len, rows)])
    prior = settings.TUNED.prior_rows
    noise = (scatter + prior * regimes.noise) / (counts + prior)[:, None, None]
    return replace(regimes, noise=noise)


def _errors(regressors: Regressors, regimes: Regimes, path: Integers) -> _Errors:
    steps = np.arange(len(path))
    one_step = regressors.y - (regressors.x @ regimes.coefficients)[path, steps]
    first = int(regressors.known.argmax())
    outputs, shares = (
        np.concatenate([path[:1, 0].repeat(first, axis=0), path[:, 0]])
        for path in run_free(regressors, regimes, steps[first:, None])
    )
    known = regressors.known[:, None]
    free = np.where(known, regressors.data.outputs - outputs, np.nan)
    return _Errors(np.where(known, one_step, np.nan), free, outputs, shares)


def _normal_equations(
    regressors: Regressors, regimes: Regimes, path: Integers, used: Mask, errors: _Errors
) -> tuple[Floats, Floats]:
    """For the `used` coefficients of the first output, then of the second, and so on."""
    (one_step_sd, free_sd), known, states = errors.sd, regressors.known, regressors.states
    modes, columns = used.nonzero()
    x = (regressors.x[:, columns] * (path[:, None] == modes))[known]
    squares = x.T @ x / len(x)
    curvature = block_diag(*(squares / sd**2 for sd in one_step_sd))
    slope = (x.T @ errors.one_step[known] / one_step_sd**2).T.ravel() / len(x)

    width, past = len(free_sd), tapped(errors.outputs, regressors.structure.order, delay=1)
    drives = np.hstack([past, regressors.x[:, states:]])[:, columns] * errors.shares[:, modes]
    feedback = np.einsum("tm,mso->tos", errors.shares, regimes.coefficients[:, :states])
    every, each_output = len(path) * width // settings.TUNED.most_errors + 1, np.arange(width)
    recent, sampled = np.zeros((states, len(slope))), []  # the last outputs, by each coefficient
    for step, (gains, drive) in enumerate(zip(feedback, drives, strict=True)):
        newest = gains @ recent
        newest.reshape(width, width, -1)[each_output, each_output] += drive
        recent = np.concatenate([newest.clip(-1e6, 1e6), recent[: states - width]])
        if step % every == 0:
            sampled.append(recent[:width])
    scaled = (errors.free[::every] / free_sd).ravel()
    rows = ~np.isnan(scaled)
    slopes = (np.array(sampled) / free_sd[:, None]).reshape(len(scaled), -1)[rows]
    share = width / max(len(slopes), 1)
    return curvature + share * slopes.T @ slopes, slope + share * slopes.T @ scaled[rows]
