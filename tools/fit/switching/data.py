"""A log of inputs and outputs as the regressions of `fit switching` see it, and their result.

Each mode is y(t) = a . past outputs + b . delayed inputs + c + noise, on signals scaled to unit
variance. The state is the recent outputs, so it means the same in every mode and survives a switch.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask
from firmware_py.switching import Gate, SwitchingModel
from tools.data.grid import held
from tools.fit.moments import filled
from tools.fit.switching import settings


@dataclass(frozen=True)
class Data:
    """On the grid of the period. Inputs are held through their gaps; outputs have NaN."""

    inputs: Floats  # (steps, inputs)
    outputs: Floats  # (steps, outputs)
    centres: Floats  # inputs, then outputs
    scales: Floats

    @classmethod
    def scaled(cls, inputs: Floats, outputs: Floats) -> "Data":
        inputs = held(held(inputs)[::-1])[::-1]
        both = np.hstack([inputs, outputs])
        centres, scales = np.nanmean(both, axis=0), np.nanstd(both, axis=0)
        scales = np.where(np.nanmax(both, axis=0) > np.nanmin(both, axis=0), scales, 1.0)
        both = (both - centres) / scales
        return cls(both[:, : inputs.shape[1]], both[:, inputs.shape[1] :], centres, scales)

    def first(self, steps: int) -> "Data":
        return replace(self, inputs=self.inputs[:steps], outputs=self.outputs[:steps])


@dataclass(frozen=True)
class Structure:
    order: int  # past outputs
    taps: int  # of each input
    dead: tuple[int, ...]  # of each input, in the quickest mode that is considered
    slack: int = 0  # how many steps later than that a mode may be


def _past(values: Floats, steps: int) -> Floats:
    return values[np.maximum(np.arange(len(values)) - steps, 0)]


class Regressors:
    """The columns of `x`: past outputs, inputs over the taps and the slack, and a constant."""

    def __init__(self, data: Data, structure: Structure) -> None:
        self.data, self.structure = data, structure
        self.y = np.column_stack(
            [filled(column, settings.TUNED.bridged_steps) for column in data.outputs.T]
        )
        lagged = [_past(self.y, lag) for lag in range(1, structure.order + 1)]
        delayed = np.column_stack(
            [_past(u, dead) for u, dead in zip(data.inputs.T, structure.dead, strict=True)]
        )
        taps = [_past(delayed, tap) for tap in range(structure.taps + structure.slack)]
        x = np.column_stack([*lagged, *taps, np.ones(len(delayed))])
        self.known: Mask = ~np.isnan(x.sum(axis=1) + self.y.sum(axis=1))
        self.known &= ~np.isnan(data.outputs).all(axis=1)
        self.known[: structure.order] = False
        self.x, self.y = np.nan_to_num(x), np.nan_to_num(self.y)
        self.states = structure.order * data.outputs.shape[1]

    def columns(self, shift: int) -> Integers:
        """Those that a mode uses if its dead time is `shift` steps over the least."""
        width = self.data.inputs.shape[1]
        taps = self.states + width * shift + np.arange(width * self.structure.taps)
        return np.concatenate([np.arange(self.states), taps, [self.x.shape[1] - 1]])


@dataclass(frozen=True)
class Regimes:
    structure: Structure
    coefficients: Floats  # (modes, columns of x, outputs), zero where a mode has no tap
    shifts: Integers  # (modes,)
    noise: Floats  # (modes, outputs, outputs)
    switching: Floats  # (modes, modes)
    gate: Floats | None = None  # (modes, columns of x)
    sensor_variances: Floats | None = None  # (outputs,), once EM has parted them from `noise`

    def system(self) -> tuple[Floats, Floats]:
        """Each mode's transition and process noise."""
        modes, _, outputs = self.coefficients.shape
        states = self.structure.order * outputs
        transitions = np.tile(np.eye(states, k=-outputs), (modes, 1, 1))
        transitions[:, :outputs] = self.coefficients[:, :states].swapaxes(1, 2)
        noises = np.zeros((modes, states, states))
        noises[:, :outputs, :outputs] = self.noise
        return transitions, noises


def initial_covariance(order: int, outputs: int) -> Floats:
    """Anywhere in the log's range, and much the same over the last few steps."""
    return np.asarray(np.kron(25.0 + 0.01 * np.eye(order), np.eye(outputs)), dtype=float)


def to_model(
    regimes: Regimes, data: Data, inputs: list[str], outputs: list[str], modes: list[str]
) -> SwitchingModel:
    """In the log's own units."""
    structure, count, width = regimes.structure, len(regimes.shifts), len(inputs)
    u_centre, y_centre = np.split(data.centres, [width])
    u_scale, y_scale = np.split(data.scales, [width])
    centre, scale = np.tile(y_centre, structure.order), np.tile(y_scale, structure.order)
    states, (transitions, noises) = len(scale), regimes.system()
    transitions = transitions * scale[:, None] / scale

    def of_inputs(rows: Floats) -> Floats:
        """(modes, taps and slack, inputs, ...) from rows that follow the columns of x."""
        return rows[:, states:-1].reshape(count, -1, width, *rows.shape[2:])

    gains = np.zeros((count, structure.taps, states, width))
    for mode, (taps, shift) in enumerate(
        zip(of_inputs(regimes.coefficients), regimes.shifts, strict=True)
    ):
        own = taps[shift : shift + structure.taps].swapaxes(1, 2)
        gains[mode, :, : len(outputs)] = own * y_scale[:, None] / u_scale
    offset = centre - transitions @ centre - gains.sum(axis=1) @ u_centre
    offset[:, : len(outputs)] += regimes.coefficients[:, -1] * y_scale
    gate = None
    if regimes.gate is not None:
        taps = of_inputs(regimes.gate) / u_scale
        recent = np.zeros((count, max(structure.dead) + taps.shape[1], width))
        for source, dead in enumerate(structure.dead):
            recent[:, dead : dead + taps.shape[1], source] = taps[:, :, source]
        on_state = regimes.gate[:, :states] / scale
        gate = Gate(
            on_state, recent, regimes.gate[:, -1] - on_state @ centre - taps.sum(axis=1) @ u_centre
        )
    # Least squares takes the readings as exact, and puts all noise into the process.
    slight = 1e-3 * regimes.noise.diagonal(0, 1, 2).min(axis=0)
    variances = slight if regimes.sensor_variances is None else regimes.sensor_variances
    return SwitchingModel(
        inputs=tuple(inputs),
        outputs=tuple(outputs),
        modes=tuple(modes),
        switching=regimes.switching,
        transition=transitions,
        input_gain=gains,
        dead_steps=regimes.shifts[:, None] + np.array(structure.dead),
        offset=offset,
        process_noise=noises * np.outer(scale, scale),
        observation=np.tile(np.eye(len(outputs), states), (count, 1, 1)),
        sensor_noise=np.tile(np.diag(variances * y_scale**2), (count, 1, 1)),
        initial_mean=centre,
        initial_covariance=initial_covariance(structure.order, len(outputs))
        * np.outer(scale, scale),
        gate=gate,
    )
