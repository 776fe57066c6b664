"""The second stage: EM with the smoother, given which mode each row is in (section 2.4).

Least squares on noisy readings shrinks the dynamics and cannot tell the sensor's noise from the
plant's. This undoes both, and needs no reading filled in.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.core.gaussian import Gaussian
from tools.fit.switching import settings
from tools.fit.switching.data import Regimes, Regressors, initial_covariance
from tools.fit.switching.regimes import NOISE_FLOOR
from tools.fit.switching.smoother import Smoothed, smooth


@dataclass(frozen=True)
class Refined:
    regimes: Regimes
    log_likelihoods: list[float]
    stopped: str  # why it ended early, if for a fault


def expectation(regressors: Regressors, regimes: Regimes, path: Integers) -> Smoothed:
    assert regimes.sensor_variances is not None
    states, outputs = regressors.states, regressors.y.shape[1]
    transitions, noises = regimes.system()
    drives = np.zeros((len(path), states))
    drives[:, :outputs] = (regressors.x[:, states:] @ regimes.coefficients[:, states:])[
        path, np.arange(len(path))
    ]
    start = Gaussian(np.zeros(states), initial_covariance(regressors.structure.order, outputs))
    system = (transitions[path], drives, noises[path], np.eye(outputs, states))
    return smooth(start, *system, regimes.sensor_variances, regressors.data.outputs)


def maximisation(
    regressors: Regressors, regimes: Regimes, path: Integers, smoothed: Smoothed
) -> Regimes:
    """A mode with too few rows keeps what it had."""
    states, outputs = regressors.states, regressors.y.shape[1]
    coefficients, noise = regimes.coefficients.copy(), regimes.noise.copy()
    expected = np.hstack([smoothed.means[:-1], regressors.x[:, states:]])
    targets, own = smoothed.means[1:, :outputs], smoothed.covariances[1:, :outputs, :outputs]
    for mode, shift in enumerate(regimes.shifts):
        columns, rows = regressors.columns(shift), (path == mode).astype(float)
        if rows.sum() < settings.TUNED.em_rows_a_coefficient * len(columns):
            continue
        x = expected[:, columns]
        squares, crossed = (x.T * rows) @ x, (x.T * rows) @ targets
        squares[:states, :states] += np.tensordot(rows, smoothed.covariances[:-1], axes=1)
        crossed[:states] += np.tensordot(rows, smoothed.lagged[:, :outputs], axes=1).T
        coefficients[mode, columns] = found = np.linalg.lstsq(squares, crossed, rcond=1e-12)[0]
        left = (targets.T * rows) @ targets + np.tensordot(rows, own, axes=1) - crossed.T @ found
        values, vectors = np.linalg.eigh((left + left.T) / 2 / rows.sum())
        noise[mode] = vectors * np.maximum(values, NOISE_FLOOR) @ vectors.T
    errors = (regressors.data.outputs - targets) ** 2 + own.diagonal(0, 1, 2)
    variances = np.maximum(np.nanmean(errors, axis=0), NOISE_FLOOR)
    return replace(regimes, coefficients=coefficients, noise=noise, sensor_variances=variances)


def refine(regressors: Regressors, regimes: Regimes, path: Integers, rounds: int) -> Refined:
    """Ends with the last model whose likelihood was finite and no lower than the one before."""
    if regimes.sensor_variances is None:
        residual: Floats = regimes.noise.diagonal(0, 1, 2).min(axis=0)
        regimes = replace(regimes, noise=regimes.noise / 2, sensor_variances=residual / 3)
    good, scores = regimes, list[float]()
    for _ in range(rounds + 1):
        try:
            with np.errstate(all="ignore"):
                smoothed = expectation(regressors, regimes, path)
                score = smoothed.log_likelihood
                if not score >= (scores[-1] - 1e-6 * len(path) if scores else -1e300):
                    return Refined(good, scores, "rounding lowered the likelihood")
                good, regimes = regimes, maximisation(regressors, regimes, path, smoothed)
        except np.linalg.LinAlgError:
            return Refined(good, scores, "a covariance became singular")
        scores.append(score)
        if len(scores) > 1 and score - scores[-2] < 1e-5 * len(path):
            break
    return Refined(good, scores, "")
