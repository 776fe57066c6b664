"""A model's process noise from an ensemble (Olivier-Maget and others 2009, section 6.3)."""

from collections.abc import Iterable

import numpy as np

from firmware_py import AssumedModel
from firmware_py.core.arrays import Floats


def ensemble_step_sd(
    model: AssumedModel, runs: Iterable[tuple[Floats, Floats]]
) -> dict[str, float]:
    """The RMS of the model's error over one step, for the asset's `step_sd`.

    Each run is the true states and the inputs, a row a step, of a simulation whose constants were
    disturbed. A step in which the phase changes is left out, as the filter starts over there.
    """
    errors = []
    for states, inputs in runs:
        phases = [model.phase(row) if model.phases else 0 for row in inputs]
        missed = states[1:] - model.bounded(model.step(states[:-1], inputs[1:]))
        errors.append(missed[np.diff(phases) == 0])
    sd = np.sqrt(np.mean(np.concatenate(errors) ** 2, axis=0))
    return dict(zip(model.states, sd.tolist(), strict=True))
