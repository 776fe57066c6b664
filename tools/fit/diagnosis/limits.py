"""Limits for the next year, from the lengths (H, rows) of features on rows that a fit did not see.

Cross-validation tells what another stretch of the same log would give. The future is further off
than that, and the more so the more the plant was seen to wander, so each limit has a margin that
grows with the plant's `restlessness`. The constants were set on the public plants of the results.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from firmware_py.core.arrays import Floats
from tools.fit.diagnosis.spread import FOLDS, lasting

_RESTLESS = 0.27  # more than this counts as no more
_FREAK, _FREAK_STEPS = 5.0, 11  # times the usual top of a fifth; and the rows that go with one
_LASTING_MARGIN = 1.2
_WANDER, _FEW, _LONG_LOG = 14.0, 8, 5000


@dataclass(frozen=True)
class Margins:
    """For one kind of residual."""

    usual: tuple[float, float, float]  # for each horizon, on the log's 99th percentile
    ideal: float  # on what Gaussian features would pass once in a thousand steps
    restless: float  # what is added to a factor of 1 on both, for a plant that is `_RESTLESS`

    def limits(self, unseen: Floats, count: int, restlessness: float) -> Floats:
        tops = [np.quantile(fifth, 0.99, axis=1) for fifth in np.array_split(unseen, FOLDS, axis=1)]
        freaks = (unseen > _FREAK * np.median(tops, axis=0)[:, None]).any(axis=0)
        freaks = maximum_filter1d(freaks, _FREAK_STEPS)
        kept = unseen if freaks.mean() > 0.5 else unseen[:, ~freaks]
        usual = np.quantile(kept, 0.99, axis=1) * self.usual
        rare = np.quantile(lasting(kept), 0.999, axis=1) * _LASTING_MARGIN
        limits: Floats = np.maximum(np.maximum(usual, rare), self.ideal * chdtri(count, 1e-3))
        return limits * (1 + self.restless * min(restlessness / _RESTLESS, 1.0) ** 4)


OF_CHANGES = Margins(usual=(2.0, 2.0, 3.0), ideal=1.4, restless=3.3)
OF_RELATIONS = Margins(usual=(1.3, 2.0, 2.5), ideal=1.0, restless=20.0)
OF_POINTS = Margins(usual=(1.5, 2.5, 3.0), ideal=1.5, restless=25.0)


def of_a_model(unseen: Floats, count: int) -> Floats:
    """For the residuals of a model of the plant, which hold at any operating point.

    Any one symptom may wander more than the log shows, which tells most among few.
    """
    usual = np.quantile(unseen, 0.99, axis=1) * (1 + _WANDER / max(count, _FEW))
    rare = np.quantile(lasting(unseen), 0.9999, axis=1) * (unseen.shape[1] > _LONG_LOG)
    return np.asarray(np.maximum(_LASTING_MARGIN * np.maximum(usual, rare), 1.0))
