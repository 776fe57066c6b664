"""The outlier test (eq. 52 of the fusion paper), with each reading judged against the others too.

Against the prediction alone, a move of the plant makes every sensor look wrong, and a wide
prediction hides a sensor that is. So a reading's innovation is taken given the other accepted
readings of its step. That is still a unit Gaussian for a healthy sensor, and for a lone reading
it is the plain standardised innovation. The worst reading is put out, and the rest judged again.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.gaussian import diagonal, inverse

_LARGEST_JUMP = 1e10  # times a variance: past this, the sensors' own noise is lost in rounding


@dataclass(frozen=True, slots=True)
class Screening:
    """Arrays of (readings,), for all readings: those never in the running are measured too."""

    accepted: Mask
    rejected: Mask
    residuals: Floats  # in the reading's unit; NaN where there is no reading
    sd: Floats


def screen(innovation: Floats, covariance: Floats, candidates: Mask, limits: Floats) -> Screening:
    """Accept those candidates whose residual is under `limits` standard deviations."""
    accepted = candidates.copy()
    while len(inside := accepted.nonzero()[0]):
        everyone = len(inside) == len(innovation)
        precision = inverse(covariance if everyone else covariance[inside[:, None], inside])
        weighted = precision @ innovation[inside]
        own_variance = 1.0 / diagonal(precision)
        own_sd = np.sqrt(own_variance)
        excess = np.abs(weighted) * own_sd / limits[inside]
        worst = excess.argmax()
        if excess[worst] >= 1.0:
            accepted[inside[worst]] = False
            continue
        if everyone:
            return Screening(accepted, ~accepted, weighted * own_variance, own_sd)
        cross = covariance[:, inside]
        residuals = innovation - cross @ weighted
        variance = diagonal(covariance) - ((cross @ precision) * cross).sum(axis=1)
        residuals[inside], variance[inside] = weighted * own_variance, own_variance
        return Screening(accepted, candidates & ~accepted, residuals, np.sqrt(variance))
    return Screening(accepted, candidates, innovation, np.sqrt(diagonal(covariance)))


def explaining_jump(
    innovation: Floats, covariance: Floats, jump: Floats, first: Screening, limits: Floats
) -> float:
    """How many `jump` covariances to add if the plant, not the sensors, has jumped; else 0.

    It takes two rejected readings that agree with each other, and that outnumber any readings
    which the jump would make outliers instead.
    """
    witnesses = first.rejected & (diagonal(jump) > 0)
    if np.count_nonzero(witnesses) < 2:
        return 0.0
    factor = float((innovation[witnesses] ** 2 / diagonal(jump)[witnesses]).max())
    if factor * (diagonal(jump) / diagonal(covariance)).max() > _LARGEST_JUMP:
        return 0.0
    second = screen(innovation, covariance + factor * jump, first.accepted | first.rejected, limits)
    explained = np.count_nonzero(witnesses & second.accepted)
    fewer = np.count_nonzero(second.rejected) < np.count_nonzero(first.rejected)
    return factor if explained >= 2 and fewer else 0.0
