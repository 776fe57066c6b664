"""Limits for the next year, from the lengths (H, rows) of features on rows that a fit did not see.

Cross-validation tells what another stretch of the same log would give. The future is further off
than that, so each limit has a margin, and a direction in which the plant wandered has more.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from firmware_py.core.arrays import Floats
from tools.fit.diagnosis.settings import FitSettings, Margins
from tools.fit.diagnosis.spread import FOLDS, lasting

_FREAK_STEPS = 11  # the rows that go with an upset
_FEW, _LONG_LOG = 8, 5000


def ideal_limit(count: int) -> float:
    """What so many Gaussian features would pass once in a thousand steps."""
    return float(chdtri(count, 1e-3))


def of_a_log(unseen: Floats, count: int, margins: Margins, settings: FitSettings) -> Floats:
    tops = [np.quantile(fifth, 0.99, axis=1) for fifth in np.array_split(unseen, FOLDS, axis=1)]
    freaks = (unseen > settings.freak_ratio * np.median(tops, axis=0)[:, None]).any(axis=0)
    freaks = maximum_filter1d(freaks, _FREAK_STEPS)
    kept = unseen if freaks.mean() > 0.5 else unseen[:, ~freaks]
    usual = np.quantile(kept, 0.99, axis=1) * margins.usual
    return np.asarray(np.maximum(usual, margins.ideal * ideal_limit(count)))


def of_a_model(unseen: Floats, count: int, settings: FitSettings) -> Floats:
    """For the residuals of a model of the plant, which hold at any operating point.

    Any one symptom may wander more than the log shows, which tells most among few.
    """
    usual = np.quantile(unseen, 0.99, axis=1) * (1 + settings.model_wander / max(count, _FEW))
    rare = np.quantile(lasting(unseen), 0.9999, axis=1) * (unseen.shape[1] > _LONG_LOG)
    return np.asarray(np.maximum(settings.lasting_margin * np.maximum(usual, rare), 1.0))
