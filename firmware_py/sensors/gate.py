"""The outlier test (eq. 52 of the fusion paper), with each reading judged against the others too.

Against the prediction alone, a move of the plant makes every sensor look wrong, and a wide
prediction hides a sensor that is. So a reading's innovation is taken given the other accepted
readings of its step. That is still a unit Gaussian for a healthy sensor, and for a lone reading
it is the plain standardised innovation. The worst reading is put out, and the rest judged again.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import diagonal, inverse

_FEW = 3  # readings, whose covariance is as quickly inverted as looked at
_LARGEST_JUMP = 1e10  # times a variance: past this, the sensors' own noise is lost in rounding


class Screening(NamedTuple):
    """An entry for each reading: those that were never in the running are measured too."""

    accepted: list[bool]
    rejected: list[int]  # the places of the outliers
    residuals: Floats  # in the reading's unit; NaN where there is no reading
    sd: Floats
    standardised: Floats


def screen(
    innovation: Floats, covariance: Floats, candidates: Sequence[bool], limits: Sequence[float]
) -> Screening:
    """Accept those candidates whose residual is under `limits` standard deviations."""
    accepted, rejected = list(candidates), list[int]()
    while True:
        residuals, variance = _given(accepted, innovation, covariance)
        sd = np.sqrt(variance)
        standardised = residuals / sd
        sizes = standardised.tolist()
        if math.hypot(*sizes) < min(limits, default=math.inf):
            return Screening(accepted, rejected, residuals, sd, standardised)
        beyond = [
            (abs(z) / limits[i], -i)
            for i, z in enumerate(sizes)
            if accepted[i] and abs(z) >= limits[i]
        ]
        if not beyond:
            return Screening(accepted, rejected, residuals, sd, standardised)
        rejected.append(worst := -max(beyond)[1])
        accepted[worst] = False


def is_diagonal(covariance: Floats) -> bool:
    """Then no reading says anything of another."""
    return bool(np.count_nonzero(covariance) == len(covariance))


def _given(accepted: list[bool], innovation: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The residual of each reading, and its variance, given the accepted ones other than itself."""
    if not any(accepted) or (len(accepted) > _FEW and is_diagonal(covariance)):
        return innovation, diagonal(covariance)
    if all(accepted):
        precision = inverse(covariance)
        variance = np.reciprocal(precision.diagonal())
        return precision.dot(innovation) * variance, variance
    inside = np.flatnonzero(accepted)
    cross = covariance[:, inside]
    precision = inverse(cross[inside])
    weighted, own_variance = precision.dot(innovation[inside]), 1.0 / precision.diagonal()
    residuals = innovation - cross.dot(weighted)
    variance = covariance.diagonal() - (cross.dot(precision) * cross).sum(axis=1)
    residuals[inside], variance[inside] = weighted * own_variance, own_variance
    return residuals, variance


def explaining_jump(
    innovation: Floats, covariance: Floats, jump: Floats, first: Screening, limits: Sequence[float]
) -> float:
    """How many `jump` covariances to add if the plant, not the sensors, has jumped; else 0.

    It takes two rejected readings that agree with each other, and that outnumber any readings
    which the jump would make outliers instead.
    """
    witnesses = [i for i in first.rejected if jump[i, i] > 0]
    if len(witnesses) < 2:
        return 0.0
    factor = float((innovation[witnesses] ** 2 / diagonal(jump)[witnesses]).max())
    if factor * (diagonal(jump) / diagonal(covariance)).max() > _LARGEST_JUMP:
        return 0.0
    candidates = [accepted or i in first.rejected for i, accepted in enumerate(first.accepted)]
    second = screen(innovation, covariance + factor * jump, candidates, limits)
    explained = sum(second.accepted[i] for i in witnesses)
    return factor if explained >= 2 and len(second.rejected) < len(first.rejected) else 0.0
