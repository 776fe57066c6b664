"""The plain filter that a neural one starts from and must beat: a tuned EKF, or a ridge lag."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.gaussian import diagonal, log_density
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.extended import ExtendedFilter
from tools.common.terminal import with_progress
from tools.fit.moments import noise_variance

_CANDIDATES, _ELITE, _ROUNDS = 24, 5, 8
_STRETCH, _MOST_STRETCHES, _SETTLING = 2000, 8, 0.1
_KEEPS = (0.0, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99)
_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0)
FOLDS = 5


@dataclass(frozen=True)
class Rows:
    """A row a step. Inputs are whole; NaN elsewhere is no value. `states` are references."""

    inputs: Floats
    readings: Floats
    states: Floats

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: slice | np.typing.NDArray[np.int64]) -> "Rows":
        return Rows(self.inputs[rows], self.readings[rows], self.states[rows])

    @property
    def referenced(self) -> Mask:
        """For each state, whether it has any reference."""
        return np.asarray(np.isfinite(self.states).any(axis=0))


def noise_sd(columns: Floats) -> Floats:
    """Of each column's white noise; 0 where it has none that can be seen."""
    variances = []
    for column in columns.T:
        variance, error = noise_variance(column[~np.isnan(column)], 1)
        variances.append(max(variance, error) if np.isfinite(variance) else 0.0)
    return np.sqrt(variances)


def stretches(count: int, length: int, most: int) -> np.typing.NDArray[np.int64]:
    """Row numbers (steps, lanes) of stretches spread evenly, so that they can run side by side."""
    length = min(length, count)
    starts = np.linspace(0, count - length, min(most, -(-count // length))).astype(np.int64)
    return np.arange(length)[:, None] + starts


def run_extended(ekf: ExtendedFilter, rows: Rows) -> tuple[Floats, Floats, Floats]:
    """Each step's means, sd and log-likelihood."""
    means, variances, fits = [], [], []
    lanes = np.zeros((*ekf.belief.mean.shape[:-1], 1))
    for inputs, readings in zip(rows.inputs, rows.readings, strict=True):
        prediction, usable = ekf.predict(inputs + lanes), ~np.isnan(readings)
        ekf.update(readings, usable)
        both = usable[..., None] & usable[..., None, :]
        covariance = np.where(both, prediction.covariance, np.eye(usable.shape[-1]))
        fits.append((np.where(usable, readings - prediction.mean, 0.0), covariance))
        means.append(ekf.belief.mean)
        variances.append(diagonal(ekf.belief.covariance))
    errors, covariances = map(np.array, zip(*fits, strict=True))
    return np.array(means), np.sqrt(variances), log_density(errors, covariances)


def straightened(estimates: Floats, references: Floats) -> Floats:
    """The gain and offset (2, states) that best turn estimates into their references."""
    line = np.array([[1.0], [0.0]]).repeat(estimates.shape[1], axis=1)
    for i, (own, reference) in enumerate(zip(estimates.T, references.T, strict=True)):
        if np.count_nonzero(known := ~np.isnan(reference)) > 2 and own[known].std() > 0:
            gain = np.cov(own[known], reference[known])[0, 1] / own[known].var(ddof=1)
            line[:, i] = gain, reference[known].mean() - gain * own[known].mean()
    return line


def tune_extended(
    model: AssumedModel, rows: Rows, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The sd of steps and of readings, by a cross-entropy search over banks of filters.

    The score is the error against the references once straightened, with a little of the readings'
    likelihood so that the sensor tests get honest predictions. With no references it is all that.
    """
    count, measured = len(model.states), noise_sd(rows.readings)
    usual = np.concatenate([model.step_sd, np.where(measured > 0, measured, model.reading_sd)])
    centre, spread = np.zeros(len(usual)), np.where(np.arange(len(usual)) < count, 1.5, 0.3)
    lanes = rows[stretches(len(rows), _STRETCH, _MOST_STRETCHES)]
    settled, known = round(_SETTLING * len(lanes)), rows.referenced
    references = lanes.states[settled:].reshape(-1, count)[:, known]
    best, least = centre, np.inf
    for _ in with_progress(range(_ROUNDS), _ROUNDS, "tuning an EKF"):
        logs = centre + spread * rng.normal(size=(_CANDIDATES, len(usual)))
        logs[:2] = best, centre
        sd = (usual * np.exp(logs))[:, None].repeat(lanes.inputs.shape[1], axis=1)
        bank = ExtendedFilter(model, None, sd[..., :count], sd[..., count:])
        means, _, fits = run_extended(bank, lanes)
        scores = -fits[settled:].mean(axis=(0, 2)) / len(model.readings)
        for i in range(_CANDIDATES if known.any() else 0):
            own = means[settled:, i].reshape(-1, count)[:, known]
            gain, offset = straightened(own, references)
            squares = np.nanmean((gain * own + offset - references) ** 2, axis=0)
            scores[i] = 0.2 * scores[i] + np.log(squares).mean()
        order = np.argsort(np.nan_to_num(scores, nan=np.inf))
        if scores[order[0]] < least:
            best, least = logs[order[0]], scores[order[0]]
        centre = logs[order[:_ELITE]].mean(axis=0)
        spread = 0.6 * spread + 0.4 * logs[order[:_ELITE]].std(axis=0)
    tuned = usual * np.exp(best)
    return tuned[:count], tuned[count:]


@dataclass(frozen=True)
class Lag:
    """state = keep * state + regressors @ weights, in scales. The last regressor is 1."""

    keep: float
    weights: Floats
    states: Floats  # its run over the rows
    score: float


def fit_lag(regressors: Floats, references: Floats) -> Lag:
    """Fitted to its own free run, with the lag and the ridge cross-validated over blocks."""
    folds = np.arange(len(regressors)) * FOLDS // len(regressors)
    known, tried = ~np.isnan(references), []
    for keep in _KEEPS:
        run = lfilter([1 - keep], [1, -keep], regressors, axis=0, zi=keep * regressors[:1])[0]
        moments = [
            [
                (run[at].T @ run[at], run[at].T @ target[at])
                for f in range(FOLDS)
                for at in [has & (folds == f)]
            ]
            for target, has in zip(references.T, known.T, strict=True)
        ]
        for ridge in _RIDGES:
            penalty = np.diag([ridge] * (run.shape[1] - 1) + [1e-9])
            weights, score = [], 0.0
            for parts, count in zip(moments, known.sum(axis=0), strict=True):
                gram, cross = (sum(each) for each in zip(*parts, strict=True))
                weights.append(np.linalg.solve(gram + count * penalty, cross))
                for own_gram, own_cross in parts:
                    w = np.linalg.solve(gram - own_gram + count * penalty, cross - own_cross)
                    score += (w @ own_gram @ w - 2 * w @ own_cross) / count
            tried.append((score, keep, np.transpose(weights)))
    score, keep, matrix = min(tried, key=lambda each: each[0])
    run = lfilter([1 - keep], [1, -keep], regressors, axis=0, zi=keep * regressors[:1])[0]
    return Lag(keep, (1 - keep) * matrix, run @ matrix, score)
