"""The rows that a filter is fitted on, and how a plain filter is run over them."""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.core.gaussian import diagonal, log_density
from firmware_py.models.extended import ExtendedFilter
from tools.fit.linear import FOLDS
from tools.fit.moments import noise_variance

WORTH = 0.75  # a correction must cut the error to this share; a lesser gain may be one log's alone
_LONGEST_START, _START_ROWS, _MOST_STARTS = 1500, 12_000, 12  # the second is of them all


@dataclass(frozen=True)
class Rows:
    """A row a step. Inputs are whole; NaN elsewhere is no value. `states` are references."""

    inputs: Floats
    readings: Floats
    states: Floats

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: slice | Integers) -> "Rows":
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


def stretches(count: int, length: int, most: int) -> Integers:
    """Row numbers (steps, lanes) of stretches spread evenly, so that they can run side by side."""
    length = min(length, count)
    starts = np.linspace(0, count - length, min(most, -(-count // length))).astype(np.int64)
    return np.arange(length)[:, None] + starts


def cold_starts(count: int) -> Integers:
    """Row numbers (steps, lanes) of overlapping stretches, each a fifth of the rows at most."""
    length = min(count // FOLDS, _LONGEST_START)
    starts = np.linspace(0, count - length, min(_START_ROWS // length, _MOST_STARTS))
    return np.arange(length)[:, None] + starts.astype(np.int64)


def run_extended(ekf: ExtendedFilter, rows: Rows) -> tuple[Floats, Floats, Floats]:
    """Each step's means, sd and log-likelihood."""
    means, variances, fits = [], [], []
    each_filter = (*ekf.belief.mean.shape[:-1], rows.inputs.shape[-1])
    for inputs, readings in zip(rows.inputs, rows.readings, strict=True):
        prediction, usable = ekf.predict(np.broadcast_to(inputs, each_filter)), ~np.isnan(readings)
        ekf.update(readings, usable)
        both = usable[..., None] & usable[..., None, :]
        covariance = np.where(both, prediction.covariance, np.eye(usable.shape[-1]))
        fits.append((np.where(usable, readings - prediction.mean, 0.0), covariance))
        means.append(ekf.belief.mean)
        variances.append(diagonal(ekf.belief.covariance))
    errors, covariances = map(np.array, zip(*fits, strict=True))
    return np.array(means), np.sqrt(variances), log_density(errors, covariances)


def straightened(estimates: Floats, references: Floats, sd: Floats) -> Floats:
    """The gain and offset (2, states) that best turn estimates into their references.

    Rows count less as their sd is above the usual, so that a cold start does not flatten the line.
    """
    line = np.array([[1.0], [0.0]]).repeat(estimates.shape[1], axis=1)
    for i, (own, reference) in enumerate(zip(estimates.T, references.T, strict=True)):
        if np.count_nonzero(known := ~np.isnan(reference)) > 2 and own[known].std() > 0:
            variances = sd[known, i] ** 2 + 1e-300
            weights = np.minimum(np.median(variances) / variances, 1.0)
            x, y = own[known], reference[known]
            x_mean, y_mean = (weights @ values / weights.sum() for values in (x, y))
            gain = (weights * (x - x_mean)) @ (y - y_mean) / (weights @ (x - x_mean) ** 2)
            offset = y_mean - gain * x_mean
            if np.abs(gain * x + offset - y).mean() < WORTH * np.abs(x - y).mean():
                line[:, i] = gain, offset
    return line
