"""What only the reference can show: which mix of the sensors holds true, and how that mix drifts.

Eq. 60 takes each change of (reference - sensor) for drift, though much of it is the reference's
own noise. And sensors that drift together agree with each other, so among themselves they look
better than they are. Here the reference less a mean of the sensors is a line in the quantity, plus
a correction of the mean's weights, plus a random walk, plus noise. A few dozen samples leave the
best fit of that ill defined, so all fits on a grid are averaged by their likelihood.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from tools.fit.moments import clipped

LEAST_SAMPLES = 4
_MOST_SAMPLES = 200  # the latest; the work grows with the cube
_GAIN_SD = 0.02  # how far from 1 we expect a calibrated sensor's gain to be
_WEIGHT_SD = (0.0, 0.0, 0.1, 0.2, 0.4)  # likewise for a weight; no correction counts twice
_DISPROVED = 0.01
_SHARES = np.geomspace(0.01, 2.0, 12)  # of the variance between one sample and the next


@dataclass(frozen=True)
class LabFit:
    """The quantity is offset + gain * (weights . sensors)."""

    weights: Floats
    offset: float
    gain: float
    drift: float  # variance a step
    variance: float  # of the reference
    offset_sd: float  # how far the mix strays from that line
    evidence: float  # log likelihood, for comparing fits to the same samples
    overruled: bool  # the reference clearly wants another mix than the sensors' own account


def fit_lab(
    steps: Floats, results: Floats, sensors: Floats, weights: Floats, gain_doubt: float = 0.0
) -> LabFit:
    """`sensors` (samples, sensors) holds what they read at the `steps` when samples were drawn.

    They are in the lab's unit, to within the share `gain_doubt`.
    """
    order = np.argsort(steps)[-_MOST_SAMPLES:]
    steps, results, sensors = steps[order] - steps[order[0]], results[order], sensors[order]
    centres = sensors.mean(axis=0)
    sensors, gain_sd = sensors - centres, _GAIN_SD + 2 * gain_doubt
    middle = float(np.median(results - sensors @ weights))
    gaps = clipped(results - sensors @ weights - middle)
    target = gaps + sensors @ weights
    scale = max(float(np.mean(np.diff(gaps) ** 2)), 1e-12 * float(results.var()), 1e-300)
    interval = max(float(steps[-1]) / (len(steps) - 1), 1.0)
    walk, count = np.minimum.outer(steps, steps), len(weights)

    fits, scores = [], []
    for start, weight_sd in itertools.product((weights, np.full(count, 1 / count)), _WEIGHT_SD):
        # Each column is a way to change the coefficients: all in proportion, or one against all.
        ways = np.column_stack([gain_sd * start, weight_sd * (np.eye(count) - start[:, None])])
        features = sensors @ ways
        for drift in _SHARES * scale / interval:
            values, vectors = np.linalg.eigh(1e4 * scale + features @ features.T + drift * walk)
            along = vectors.T @ (target - sensors @ start)
            for variance in _SHARES * scale / 2:
                total = values + variance
                scores.append(-0.5 * float(np.log(total).sum() + (along**2 / total).sum()))
                found = start + ways @ (features.T @ (vectors @ (along / total)))
                as_given = start is weights and not weight_sd
                fits.append([math.log(drift), math.log(variance), as_given, *found])
    likelihood = np.exp(np.array(scores) - max(scores))
    best = likelihood @ np.array(fits) / likelihood.sum()
    coefficients, left = best[3:], target - sensors @ best[3:]
    return LabFit(
        weights=coefficients / coefficients.sum(),
        offset=middle + float(left.mean()) - float(coefficients @ centres),
        gain=float(coefficients.sum()),
        drift=math.exp(best[0]),
        variance=math.exp(best[1]),
        offset_sd=float(left.std()),
        evidence=max(scores) + math.log(likelihood.sum()),
        overruled=bool(best[2] < _DISPROVED),
    )


def about_mix(covariance: Floats, weights: Floats, mix_variance: float) -> Floats:
    """Errors that differ between sensors as given, and for which these weights are the best."""
    apart = np.eye(len(weights)) - weights
    moved: Floats = apart @ covariance @ apart.T + mix_variance
    return moved
