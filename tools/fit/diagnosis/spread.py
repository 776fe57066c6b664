"""How healthy residuals vary, and so how to whiten them. Running means are (H, rows, N)."""

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.signal import lfilter

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis.baseline import completed
from firmware_py.diagnosis.episode import DEBOUNCE_STEPS
from firmware_py.diagnosis.knowledge import HORIZONS

FOLDS = 5
_OFFSET = 0.05  # that any healthy residual may have for long, in its variance


def folds_of(rows: int) -> Integers:
    """Consecutive fifths, as neighbouring rows are too alike to test each other."""
    return np.arange(rows) * FOLDS // rows


def block_means(values: Floats, blocks: int) -> Floats:
    return np.array([block.mean(axis=0) for block in np.array_split(values, blocks)])


def lasting(scores: Floats) -> Floats:
    """Along the last axis, the level that is kept up for long enough to raise an alarm."""
    kept_up: Floats = minimum_filter1d(scores, DEBOUNCE_STEPS, axis=-1)
    return kept_up


def complete(residuals: Floats, precision: Floats) -> Floats:
    """Each row with what it lacks put where its other entries expect it."""
    missing, whole = ~np.isfinite(residuals), residuals.copy()
    holed = np.flatnonzero(missing.any(axis=1))
    gaps, which = np.unique(missing[holed], axis=0, return_inverse=True)
    for n, gap in enumerate(gaps):
        rows = holed[which.ravel() == n]
        whole[rows] = completed(residuals[rows], gap, precision)
    return whole


def precision_of(residuals: Floats, floor: Floats) -> Floats:
    """Of rows about zero that may have holes, by completing them over and over."""
    whole = np.nan_to_num(residuals)
    for _ in range(1 if np.isfinite(residuals).all() else 6):
        root = whitening_of(whole[None], floor)[0][0]
        precision: Floats = root @ root.T
        whole = complete(residuals, precision)
    return precision


def running_means(residuals: Floats, starts: Mask) -> Floats:
    """As the diagnoser keeps them, from zero at each row of `starts`."""
    means = np.empty((len(HORIZONS), *residuals.shape))
    edges = [0, *np.flatnonzero(starts[1:]) + 1, len(residuals)]
    for run in map(slice, edges, edges[1:]):
        for h, pace in enumerate(1 / HORIZONS):
            means[h, run] = lfilter([pace], [1, pace - 1], residuals[run], axis=0)
    return means


def whitening_of(
    means: Floats, floor: Floats, allowance: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The whitening (H, N, N) and each symptom's sd (H, N). `allowance` is added covariance.

    Long horizons have few independent rows, and lean on what white residuals would give.
    """
    horizons, (_, rows, count) = HORIZONS[: len(means), None, None], means.shape
    moments = means.swapaxes(1, 2) @ means / rows
    sd = np.maximum(np.sqrt(moments[0].diagonal()), floor)
    units = sd * sd[:, None]
    white = moments[0] / units
    np.fill_diagonal(white, 1 + 1e-4)
    lean = np.where(horizons > 1, count / (count + rows / horizons), 1.0)
    covariance = (1 - lean) * moments / units + lean * white / (2 * horizons - 1)
    covariance += (horizons > 1) * _OFFSET * white + allowance / units
    values, vectors = np.linalg.eigh(covariance)
    roots = vectors / np.sqrt(values)[:, None] @ vectors.swapaxes(1, 2) / sd[:, None]
    return roots, sd * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
