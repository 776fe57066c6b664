"""Which inputs the healthy log covered densely, and which at all."""

from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.diagnosis.knowledge import with_leeway
from tools.fit.diagnosis.settings import FitSettings


class Ranges(NamedTuple):
    """As `Levels` has them."""

    views: Floats
    dense: Floats
    familiar: Floats


def learn_ranges(inputs: Floats, aside: Floats | None, settings: FitSettings) -> Ranges:
    """Inputs are rare if one nears the end of its range, if some that went together part, or if
    they lie between two regimes. `aside` is the inputs less the centre of their regime.
    """

    def between(share: float, values: Floats) -> Floats:
        return np.quantile(values, (share, 1 - share), axis=0).reshape(2, -1)

    low, high = between(settings.momentary, inputs)
    extremes, reach = np.array([inputs.min(axis=0), inputs.max(axis=0)]), (high - low) / 2
    seen = np.clip(extremes, low - reach, high + reach)
    sd = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)
    standard = (inputs - inputs.mean(axis=0)) / sd
    variances, ways = np.linalg.eigh(standard.T @ standard / len(inputs) + np.diag(np.isinf(sd)))
    sums = ways[:, variances < settings.together].T / sd
    usual = between(settings.momentary, inputs @ sums.T)
    views = np.vstack([np.eye(len(sd)), sums])
    dense = [between(settings.sparse_share, inputs), usual]
    familiar = [with_leeway(seen), usual + np.array([[-1.0], [1.0]]) * settings.parted_sd]
    if aside is not None:
        views = np.block([[views, 0 * views], [np.zeros((len(sd),) * 2), np.eye(len(sd))]])
        dense.append(np.array([aside.min(axis=0), aside.max(axis=0)]))
        familiar.append(dense[-1] + with_leeway(seen) - seen)
    return Ranges(views, np.hstack(dense), np.hstack(familiar))
