"""Picks what a diagnosis looks at from the step of any estimator."""

from collections.abc import Sequence

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import Estimate, Signals


class Symptoms:
    """A reading is set against its prediction. An output is set against the estimator's
    simulation if it runs one, and otherwise against zero, which leaves its healthy mean to learn.
    """

    def __init__(self, names: Sequence[str], signals: Signals) -> None:
        known = (*signals.readings, *signals.outputs)
        if strangers := [name for name in names if name not in known]:
            raise ValueError(f"the estimator has no reading or output '{strangers[0]}'")
        self._places = np.array([known.index(name) for name in names], dtype=np.int64)

    def __call__(self, readings: Floats, predicted: Floats, estimate: Estimate) -> Floats:
        """Two rows: the residuals, and what was expected."""
        simulated = 0.0 * estimate.mean if estimate.reference is None else estimate.reference
        expected = np.concatenate((predicted, simulated))[self._places]
        values = np.concatenate((readings, estimate.mean))[self._places]
        return np.array([values - expected, expected])
