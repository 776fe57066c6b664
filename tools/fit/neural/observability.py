"""Which states the readings cannot reveal, and so no learning from the sensors can correct.

The model's EKF is run under the log's inputs with the readings and without them. A state whose
variance is much the same either way is known from the model alone.
"""

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.models.assumed import AssumedModel
from firmware_py.models.extended import ExtendedFilter
from tools.fit.neural.pilot import Rows, run_extended

_STEPS = 3000
_UNREVEALED = 0.5  # of the variance is left


def unrevealed(model: AssumedModel, rows: Rows) -> Mask:
    rows, joint = rows[:_STEPS], model.with_parameters_as_states()
    readings = np.stack([rows.readings, np.full_like(rows.readings, np.nan)], axis=1)
    both = ExtendedFilter(joint, None, _twice(joint.step_sd), _twice(joint.reading_sd))
    _, sd, _ = run_extended(both, Rows(rows.inputs[:, None], readings, rows.states))
    seeing, blind = np.mean(sd[len(sd) // 2 :, :, : len(model.states)] ** 2, axis=0)
    hidden: Mask = seeing > _UNREVEALED * blind
    return hidden


def least_sd(model: AssumedModel, hidden: Mask) -> Floats:
    """The floor under each band. It is what the model admits to not knowing at the start.

    A model that declares how well it knows its constants needs none: they widen its bands.
    """
    if model.constants or model.parameters:
        return np.zeros(len(hidden))
    return np.where(hidden, model.start_sd, 0.0)


def _twice(values: Floats) -> Floats:
    return np.array([values, values])
