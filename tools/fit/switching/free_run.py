"""How a model fares with its sensors out.

One step ahead, a model can lean on the last reading and be nearly right for wrong reasons. Left to
its inputs, it shows them: a mode that does not settle, or a gate that keeps it in one.
"""

import math
from dataclasses import replace

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.switching.model import MOST_STATES
from tools.fit.moments import known_rms
from tools.fit.switching import settings
from tools.fit.switching.data import Regimes, Regressors
from tools.fit.switching.regimes import NOISE_FLOOR, RIDGE


def free_errors(regressors: Regressors, regimes: Regimes) -> Floats:
    """The RMSE of each output, over runs that start all over the log and at its extremes."""
    rows = _runs(regressors)
    errors = run_free(regressors, regimes, rows)[0] - regressors.data.outputs[rows]
    return known_rms(errors.reshape(-1, errors.shape[-1])) + math.sqrt(NOISE_FLOOR)


def excused(regimes: Regimes) -> float:
    """By how much the log of its free run's error may exceed a linear model's, by luck alone.

    No model can foresee modes that come by chance, so its error turns on which ones a stretch has.
    """
    return 0.2 if len(regimes.shifts) > 1 and regimes.gate is None else 0.03


def run_free(regressors: Regressors, regimes: Regimes, rows: Integers) -> tuple[Floats, Floats]:
    """The outputs and the modes' shares at these rows (steps, runs), from the past of the first.

    It follows the mean of the filter's particles, as one mean for each mode.
    """
    states = regressors.states
    modes, _, width = regimes.coefficients.shape
    gate = np.zeros(regimes.coefficients.shape[:2]) if regimes.gate is None else regimes.gate
    given = regressors.x[:, states:]
    drives = (given @ regimes.coefficients[:, states:])[:, rows].transpose(1, 2, 0, 3)
    leanings, feedback = (given @ gate[:, states:].T)[rows], regimes.coefficients[:, :states]
    means = regressors.x[rows[0], None, :states].repeat(modes, axis=1)  # (runs, modes, states)
    shares, path = np.full((rows.shape[1], 1, modes), 1 / modes), []
    for drive, leaning in zip(drives, leanings, strict=True):
        score = shares @ means @ gate[:, :states].T + leaning[:, None]
        odds = regimes.switching * np.exp(np.maximum(score - score.max(2, keepdims=True), -50))
        ways = odds.swapaxes(1, 2) * (shares / odds.sum(axis=2)[:, None])  # (runs, to, from)
        shares = ways.sum(axis=2)[:, None]
        before = ways @ means / shares.swapaxes(1, 2)
        outputs = ((before[:, :, None] @ feedback)[:, :, 0] + drive).clip(
            -settings.TUNED.runaway, settings.TUNED.runaway
        )
        means = np.concatenate([outputs, before[..., : states - width]], axis=2)
        path.append((shares @ outputs, shares))
    expected, weights = (np.array(part)[:, :, 0] for part in zip(*path, strict=True))
    return expected, weights


def _runs(regressors: Regressors) -> Integers:
    """Row numbers (steps, runs). They depend on the data alone, so that models can be compared."""
    outputs = regressors.data.outputs
    length = min(len(outputs) // settings.TUNED.stretches, settings.TUNED.longest_run)
    usable = np.flatnonzero(~np.isnan(outputs[: len(outputs) - length]).any(axis=1))
    usable = usable if len(usable) else np.zeros(1, dtype=np.int64)
    even = np.linspace(
        0, len(usable) - 1, max(len(outputs) // length, settings.TUNED.stretches)
    ).astype(int)
    extremes = outputs[usable].argmin(axis=0), outputs[usable].argmax(axis=0)
    starts: Integers = np.unique(usable[np.concatenate([even, *extremes])]) + 1
    return np.arange(length)[:, None] + np.maximum(starts, min(MOST_STATES, len(outputs) // 10))


def settling(regressors: Regressors, regimes: Regimes, path: Integers) -> Regimes:
    """With each unstable mode's poles drawn inside the unit circle, and its gains fitted again."""
    coefficients, states = regimes.coefficients.copy(), regressors.states
    lags = np.arange(states)[:, None] // regressors.y.shape[1] + 1
    slowest = np.abs(np.linalg.eigvals(regimes.system()[0])).max(axis=1)
    barely = 1 - 1 / len(path)  # as slow as a log of this length can show, such as an integrator
    for mode in np.flatnonzero(slowest > barely):
        # A pole just outside stands for an integrator, and one well outside for a passing surge.
        wanted = max(min(barely, 1 / slowest[mode]), settings.TUNED.slowest_pole)
        coefficients[mode, :states] *= (wanted / slowest[mode]) ** lags
        rows, columns = regressors.known & (path == mode), regressors.columns(regimes.shifts[mode])
        x = regressors.x[rows]
        left, given = regressors.y[rows] - x @ coefficients[mode], x[:, columns[states:]]
        squares = given.T @ given + RIDGE * np.eye(given.shape[1])
        coefficients[mode, columns[states:]] += np.linalg.solve(squares, given.T @ left)
    return replace(regimes, coefficients=coefficients)
