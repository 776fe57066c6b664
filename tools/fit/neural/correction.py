"""Fits the regression that corrects a trained filter: ridge, with its penalty validated."""

import dataclasses

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.models.assumed import AssumedModel
from firmware_py.neural import Design
from firmware_py.neural.correction import Correction
from firmware_py.neural.design import framed
from tools.fit.neural.errors import SETTLING, memories
from tools.fit.neural.pilot import Rows, stretches

_LANE_STEPS, _MOST_LANES = 4000, 25
_MOST_TERMS, _ROWS_A_TERM = 600, 10
_PENALTIES = 10.0 ** np.arange(-9, 0)  # for each row, on terms of unit variance
_WORTH = 0.95  # of the validation RMSE without it


def corrected(design: Design, model: AssumedModel, rows: Rows, validating: Mask) -> Design:
    """With a correction for each state that has references enough, where that helps."""
    count = design.correction_terms
    if count > _MOST_TERMS or np.isfinite(rows.states).sum(axis=0).max() < _ROWS_A_TERM * count:
        return design
    numbers = stretches(len(rows), _LANE_STEPS, _MOST_LANES)
    correction, found, estimates = Correction(design, numbers.shape[1:]), [], []
    for _, memory in memories(design, model, rows[numbers]):
        correction.remember(memory)
        found.append(correction.terms(memory.state).astype(np.float32))
        estimates.append(memory.state)
    warm = numbers[SETTLING:].ravel()
    terms = np.array(found[SETTLING:]).reshape(len(warm), count)
    misses = framed(rows.states[warm], design.state_frame)
    misses -= np.reshape(estimates[SETTLING:], misses.shape)
    weights = np.zeros((count, len(design.states)))
    for i, miss in enumerate(misses.T):
        known = np.isfinite(miss)
        if np.count_nonzero(known) >= _ROWS_A_TERM * count and validating[warm][known].any():
            weights[:, i] = _ridge(terms[known].astype(float), miss[known], validating[warm][known])
    return dataclasses.replace(design, correction=weights) if weights.any() else design


def _ridge(terms: Floats, target: Floats, validating: Mask) -> Floats:
    """The weights, whose last is the intercept. They are 0 unless they help on validation rows."""
    centre, scale = terms[~validating].mean(axis=0), terms.std(axis=0) + 1e-9
    x, level = (terms[~validating] - centre) / scale, target[~validating].mean()
    values, vectors = np.linalg.eigh(x.T @ x / len(x))
    along = vectors.T @ (x.T @ (target[~validating] - level) / len(x))
    weights = vectors @ (along[:, None] / (values[:, None] + _PENALTIES)) / scale[:, None]
    weights[-1] = level - centre[:-1] @ weights[:-1]
    errors = np.mean((terms[validating] @ weights - target[validating, None]) ** 2, axis=0)
    if errors.min() > _WORTH**2 * np.mean(target[validating] ** 2):
        return np.zeros(len(weights))
    best: Floats = weights[:, errors.argmin()]
    return best
