"""How healthy residuals vary, and so how to whiten them. Running means are (H, rows, N)."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.signal import lfilter

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.diagnosis.baseline import completed
from firmware_py.diagnosis.episode import DEBOUNCE_STEPS
from firmware_py.diagnosis.knowledge import HORIZONS

FOLDS = 5
_CHUNK = 2048  # rows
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
    missing = ~np.isfinite(residuals)
    if not len(holed := np.flatnonzero(missing.any(axis=1))):
        return residuals
    whole, alike = residuals.copy(), defaultdict(list)
    for row, gap in zip(holed.tolist(), np.packbits(missing[holed], axis=1), strict=True):
        alike[gap.tobytes()].append(row)
    for rows in alike.values():
        whole[rows] = completed(residuals[rows], missing[rows[0]], precision)
    return whole


def precision_of(residuals: Floats, floor: Floats) -> Floats:
    """Of rows about zero that may have holes, by completing them over and over."""
    has_holes = not np.isfinite(residuals).all()
    whole = np.nan_to_num(residuals) if has_holes else residuals
    for _ in range(6 if has_holes else 1):
        root = whitening_of(products(whole[None]), len(whole), floor)[0][0]
        precision: Floats = root @ root.T
        whole = complete(residuals, precision)
    return precision


def chunks(rows: int) -> list[slice]:
    """A long log is taken in parts, so that no step of a fit holds many copies of it."""
    return [slice(start, min(start + _CHUNK, rows)) for start in range(0, rows, _CHUNK)]


def running_means(residuals: Floats, starts: Mask) -> Iterator[tuple[slice, Floats]]:
    """As the diagnoser keeps them, from zero at each row of `starts`, for each chunk of rows."""
    last = np.zeros((len(HORIZONS), 1, residuals.shape[1]))
    for rows in chunks(len(residuals)):
        own, fresh = residuals[rows], starts[rows]
        means = np.empty((len(HORIZONS), *own.shape))
        means[0] = own  # the shortest horizon is one step
        edges = [0, *np.flatnonzero(fresh[1:]) + 1, len(own)]
        for run in map(slice, edges, edges[1:]):
            for h, pace in enumerate(1 / HORIZONS[1:], 1):
                before = np.zeros_like(last[h]) if fresh[run.start] else last[h] * (1 - pace)
                means[h, run] = lfilter([pace], [1, pace - 1], own[run], axis=0, zi=before)[0]
        last = means[:, -1:].copy()
        yield rows, means


def products(means: Floats) -> Floats:
    """(H, N, N): the sums over the rows of the products of each two symptoms."""
    return np.array([horizon.T @ horizon for horizon in means])


def whitening_of(
    sums: Floats, rows: int, floor: Floats, allowance: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The whitening (H, N, N) and each symptom's sd (H, N), from the `products` of so many rows.

    `allowance` is added covariance. Long horizons have few independent rows, and lean on what
    white residuals would give.
    """
    horizons, count, moments = HORIZONS[: len(sums), None, None], sums.shape[1], sums / rows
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
