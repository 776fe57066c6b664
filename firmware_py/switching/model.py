"""The jump Markov linear Gaussian model of section 2.2, with offsets and dead times for each mode.

    x(t) = transition x(t-1) + sum over taps j of input_gain[j] u(t - dead_steps - j) + offset + w
    y(t) = observation x(t) + v

A tap with no dead time does the work of the paper's G.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.core.gaussian import repaired

MOST_STATES, MOST_MODES, MOST_HISTORY = 24, 20, 1000


@dataclass(frozen=True)
class Gate:
    """Makes switching depend on the operating point: each mode's odds are multiplied by
    exp(states . last estimate of x + inputs . recent inputs + offset).
    """

    states: Floats  # (modes, states)
    inputs: Floats  # (modes, steps back from 0, inputs)
    offset: Floats  # (modes,)


@dataclass(frozen=True)
class SwitchingModel:
    """Raises ValueError if its parts do not fit together."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    modes: tuple[str, ...]
    switching: Floats  # (modes, modes): from a row to a column
    transition: Floats  # (modes, states, states)
    input_gain: Floats  # (modes, taps, states, inputs)
    dead_steps: Integers  # (modes, inputs)
    offset: Floats  # (modes, states)
    process_noise: Floats  # (modes, states, states)
    observation: Floats  # (modes, outputs, states)
    sensor_noise: Floats  # (modes, outputs, outputs)
    initial_mean: Floats  # (states,)
    initial_covariance: Floats  # (states, states)
    gate: Gate | None = None

    def __post_init__(self) -> None:
        k, n, m, u = len(self.modes), len(self.initial_mean), len(self.outputs), len(self.inputs)
        if not (1 <= k <= MOST_MODES and 1 <= n <= MOST_STATES and m):
            raise ValueError(
                f"it needs outputs, 1 to {MOST_MODES} modes and 1 to {MOST_STATES} states"
            )
        taps = self.input_gain.shape[1] if self.input_gain.ndim > 1 else 0
        shapes = {
            "switching": (k, k), "transition": (k, n, n), "input_gain": (k, taps, n, u),
            "dead_steps": (k, u), "offset": (k, n), "process_noise": (k, n, n),
            "observation": (k, m, n), "sensor_noise": (k, m, m), "initial_covariance": (n, n),
        }  # fmt: skip
        arrays = {name: getattr(self, name) for name in shapes}
        if gate := self.gate:
            back = gate.inputs.shape[1] if gate.inputs.ndim > 1 else 0
            shapes |= {"gate.states": (k, n), "gate.inputs": (k, back, u), "gate.offset": (k,)}
            arrays |= {
                "gate.states": gate.states,
                "gate.inputs": gate.inputs,
                "gate.offset": gate.offset,
            }
        for name, array in arrays.items():
            if array.shape != shapes[name] or not np.isfinite(array).all():
                raise ValueError(f"{name} must be finite numbers of shape {shapes[name]}")
        if (self.switching < 0).any() or not np.allclose(self.switching.sum(axis=1), 1):
            raise ValueError("each row of switching must be probabilities that sum to 1")
        if (self.dead_steps < 0).any() or self.history > MOST_HISTORY:
            raise ValueError(f"dead_steps must be from 0 to {MOST_HISTORY}, taps included")
        if (self.sensor_noise.diagonal(0, 1, 2) <= 0).any():
            raise ValueError("sensor_noise must have variances above 0")
        for name in ("process_noise", "sensor_noise", "initial_covariance"):
            if repaired(arrays[name]) is not None:
                raise ValueError(f"{name} must have no negative eigenvalue")

    @property
    def history(self) -> int:
        """How many steps of inputs it needs, the present one included."""
        own = int(self.dead_steps.max(initial=0)) + self.input_gain.shape[1]
        return max(own, self.gate.inputs.shape[1] if self.gate else 0, 1)

    def history_gain(self) -> Floats:
        """(modes, states, history, inputs): the taps with each mode's dead times laid in."""
        modes, taps, states, inputs = self.input_gain.shape
        gain = np.zeros((modes, states, self.history, inputs))
        for (mode, column), dead in np.ndenumerate(self.dead_steps):
            gain[mode, :, dead : dead + taps, column] = self.input_gain[mode, :, :, column].T
        return gain

    def step_response(self, mode: int, source: str, output: str, steps: int) -> Floats:
        """Of one output in one mode, from the step at which the input is first read as changed."""
        drives = self.history_gain()[mode, :, :, self.inputs.index(source)].cumsum(axis=1)
        state, response = np.zeros(len(drives)), np.zeros(steps)
        for step in range(steps):
            state = self.transition[mode] @ state + drives[:, min(step, self.history - 1)]
            response[step] = self.observation[mode, self.outputs.index(output)] @ state
        return response
