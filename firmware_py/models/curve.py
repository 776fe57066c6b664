"""What a model's `observe` gets wrong, as learned from references, and the model put right.

The correction is linear in the states and inputs, with bends along the referenced states, at which
the gain of each input may bend too. What it still misses lasts, and a filter that took that for
white noise would average it away and be sure of a wrong state. So each corrected reading gets a
slow error of its own, as a further state. And where the curve fitted badly, or was never seen, the
reading counts for less.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.models.assumed import AssumedModel, State, wandering


@dataclass(frozen=True)
class Curve:
    bent: Integers  # the states along which it bends
    grid: Floats  # (bent, points): far below what was seen, its end, the bends, and so on up
    roughness: Floats  # (bent, points, readings): an sd by which it misses more than usual there
    input_centre: Floats
    weights: Floats  # (..., terms, readings); a leading axis gives each lane of a bank its own
    error_sd: Floats  # of each reading's slow error; 0 for none
    error_steps: float  # for how long that lasts

    @property
    def bends(self) -> int:
        return self.grid[:, 2:-2].size

    def further_sd(self, states: Floats) -> Floats:
        along = [
            [np.interp(states[..., state], grid, reading) for reading in roughness.T]
            for state, grid, roughness in zip(self.bent, self.grid, self.roughness, strict=True)
        ]
        roughest: Floats = np.moveaxis(np.max(along, axis=0), 0, -1)
        return roughest

    def terms(self, states: Floats, inputs: Floats) -> Floats:
        past = states[..., self.bent, None] - self.grid[:, 2:-2]
        bends = np.maximum(past, 0.0).reshape(*states.shape[:-1], -1)
        gains = (inputs - self.input_centre)[..., None] * bends[..., None, :]
        parts = bends, gains.reshape(*bends.shape[:-1], -1), states, inputs
        return np.concatenate([*parts, np.ones_like(states[..., :1])], axis=-1)

    def applied_to(self, model: AssumedModel) -> AssumedModel:
        """With the errors after its own states. Raises ValueError if it is for another model."""
        count, readings, erring = len(model.states), len(model.readings), self.error_sd.nonzero()[0]
        inputs, along = len(model.inputs), (len(self.bent), self.grid.shape[-1])
        if not (
            (self.grid.shape, self.roughness.shape) == (along, (*along, readings))
            and self.weights.shape[-2:] == ((self.bends + 1) * (inputs + 1) + count, readings)
            and (self.error_sd.shape, self.input_centre.shape) == ((readings,), (inputs,))
            and np.isin(self.bent, range(count)).all()
        ):
            raise ValueError("its curve does not fit the model")
        if not (np.isfinite(self.weights).all() and self.error_steps > 0):
            raise ValueError("its curve needs finite weights, and error_steps above 0")
        keep, step_share = wandering(1.0, self.error_steps)
        states = dict(model.declared)
        for i in erring:
            sd = self.error_sd[i]
            states[f"{model.readings[i]}.error"] = State(step_share * sd, sd)

        def observe(x: Any, u: Any) -> Any:
            own = x[:count].T
            found = model.observe(own, u.T) + self.terms(own, u.T) @ self.weights
            found[..., erring] += x[count:].T
            return found.T

        def derive(x: Any, u: Any) -> Any:
            return [*model.derive(x[:count].T, u.T).T, *x[count:]]

        return AssumedModel(
            states=states,
            inputs=model.inputs,
            readings=dict(zip(model.readings, model.reading_sd, strict=True)),
            step=lambda x, u: [*model.step(x[:count].T, u.T).T, *(keep * x[count:])],
            observe=observe,
            start=lambda u: [*model.start(u.T).T, *[0.0] * len(erring)],
            derive=derive if model.has_derived else None,
            constants=model.constants,
        )
