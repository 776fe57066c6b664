"""One step of the filter (eqs. 2 to 10), and its derivative. Training and the gateway share it.

Each network gives a correction, so with all weights at zero the filter is the assumed model alone.
A missing reading is replaced by its prediction. Values are in scales; see `Design`.
"""

import functools
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.models.assumed import AssumedModel
from firmware_py.neural.design import Design, Perceptrons, framed
from firmware_py.neural.perceptron import Pass


class Memory(NamedTuple):
    """The estimate and the tapped delays, newest first. Each is (..., lanes, width)."""

    state: Floats
    readings: Floats
    inputs: Floats
    state_errors: Floats
    output_errors: Floats
    innovations: Floats


class Predicted(NamedTuple):
    state: Floats
    readings: Floats
    inputs: Floats  # the taps, with this step's
    state_pass: Pass
    output_pass: Pass
    jacobian: Floats | None  # of the model's states and then readings, by the last estimate


class Updated(NamedTuple):
    memory: Memory
    update_pass: Pass
    usable: Mask


@functools.lru_cache(maxsize=8)
def _ones(lanes: tuple[int, ...]) -> Floats:
    return np.ones((*lanes, 1))


def _joined(*parts: Floats) -> Floats:
    return np.concatenate(parts, axis=-1)


def _shifted(taps: Floats, newest: Floats) -> Floats:
    return _joined(newest, taps)[..., : taps.shape[-1]]


def _unshifted(slope: Floats, width: int) -> tuple[Floats, Floats]:
    """A slope by shifted taps, as slopes by the newest value and by the taps before."""
    return slope[..., :width], _joined(slope[..., width:], np.zeros_like(slope[..., :width]))


class Recursion:
    def __init__(self, design: Design, model: AssumedModel, weights: Floats) -> None:
        self.design, self.model, self.networks = design, model, design.networks(weights)
        self._frame = np.hstack([design.state_frame[:2], design.reading_frame[:2]])
        self._centre, self._scale = design.state_frame[:2]
        self._low, self._high = framed(design.state_frame[2:], design.state_frame)
        self._ratios = self._scale / self._frame[1][:, None]

    def start(self, inputs: Floats, states: Floats | None = None) -> Memory:
        """As after a long rest at these inputs. Both arguments are in their own units."""
        design, taps = self.design, self.design.taps
        states = self.model.start(inputs) + design.start_shift if states is None else states
        states = np.clip(states, *design.state_frame[2:])
        readings = np.tile(framed(self.model.observe(states, inputs), design.reading_frame), taps)
        state = framed(states, design.state_frame)
        held = np.tile(framed(inputs, design.input_frame), design.input_taps)
        return Memory(
            state=state,
            readings=readings,
            inputs=held,
            state_errors=np.tile(np.zeros_like(state), taps),
            output_errors=np.zeros_like(readings),
            innovations=np.zeros_like(readings),
        )

    def predict(self, memory: Memory, inputs: Floats, with_jacobian: bool = False) -> Predicted:
        """`inputs` are in their own units."""
        design, model, count = self.design, self.model, len(self._scale)
        states, u, jacobian = memory.state * self._scale + self._centre, inputs, None
        if with_jacobian:
            states, u = model.around(states, inputs)
        stepped = model.step(states, u)
        modelled = _joined(stepped, model.observe(stepped, u))
        if with_jacobian:
            modelled, jacobian = model.slopes(modelled)
            jacobian = jacobian * self._ratios
        modelled = framed(modelled, self._frame)
        state, readings = modelled[..., :count], modelled[..., count:]
        taps = _shifted(memory.inputs, framed(inputs, design.input_frame))
        shared = (memory.readings, taps, _ones(state.shape[:-1]))
        state_pass = self.networks.state.forward(_joined(state, memory.state_errors, *shared))
        output_pass = self.networks.output.forward(_joined(readings, memory.output_errors, *shared))
        return Predicted(
            state + design.state_size * state_pass.result,
            readings + design.output_size * output_pass.result,
            taps,
            state_pass,
            output_pass,
            jacobian,
        )

    def update(self, memory: Memory, ahead: Predicted, readings: Floats, usable: Mask) -> Updated:
        design = self.design
        seen = np.where(usable, readings, ahead.readings)
        taps = _shifted(memory.readings, seen)
        innovations = _shifted(memory.innovations, (seen - ahead.readings) / design.innovation_size)
        one = ahead.state_pass.given[..., -1:]
        done = self.networks.update.forward(_joined(ahead.state, taps, innovations, one))
        state = ahead.state + design.update_size * done.result
        after = Memory(
            np.minimum(np.maximum(state, self._low), self._high),
            taps,
            ahead.inputs,
            _shifted(memory.state_errors, ahead.state_pass.result),
            _shifted(memory.output_errors, ahead.output_pass.result),
            innovations,
        )
        return Updated(after, done, usable)

    def backward(
        self,
        ahead: Predicted,
        after: Updated,
        later: Memory,
        by_readings: Floats,
        into: Perceptrons,
    ) -> Memory:
        """Through one whole step. `later` is a cost's slope by the memory after it, and
        `by_readings` by its predicted readings. Returns the slope by the memory before it.
        """
        design, nets = self.design, self.networks
        n, m, wide = len(design.states), len(design.readings), later.readings.shape[-1]
        by_state = later.state * self._is_free(after.memory.state)
        given = nets.update.backward(after.update_pass, by_state * design.update_size, into.update)
        by_state = by_state + given[..., :n]
        by_seen, taps = _unshifted(later.readings + given[..., n : n + wide], m)
        by_innovation, innovations = _unshifted(later.innovations + given[..., n + wide : -1], m)
        by_readings = by_readings + np.where(
            after.usable, -by_innovation / design.innovation_size, by_seen
        )
        by_model, errors = [], []
        for which, done, slope, size, fed_back in (
            (0, ahead.state_pass, by_state, design.state_size, later.state_errors),
            (1, ahead.output_pass, by_readings, design.output_size, later.output_errors),
        ):
            width, end = len(size), len(size) + fed_back.shape[-1]
            newest, older = _unshifted(fed_back, width)
            given = nets[which].backward(done, slope * size + newest, into[which])
            by_model.append(slope + given[..., :width])
            errors.append(older + given[..., width:end])
            taps = taps + given[..., end : end + wide]
        assert ahead.jacobian is not None
        before = (_joined(*by_model)[..., None, :] @ ahead.jacobian)[..., 0, :]
        return Memory(before, taps, later.inputs, errors[0], errors[1], innovations)

    def online_gradient(
        self,
        passes: tuple[Pass, Pass, Pass],
        jacobian: Floats,
        by_readings: Floats,
        estimate: Floats,
        into: Perceptrons,
    ) -> None:
        """Eqs. 14 to 16, for one lane. The output pass and the Jacobian are this step's; the state
        and update passes are the last step's, which made `estimate`.
        """
        design, nets, n = self.design, self.networks, len(self._scale)
        given = nets.output.backward(passes[1], by_readings * design.output_size, into.output)
        by_state = (by_readings + given[:, : len(design.readings)]).dot(jacobian[n:])
        by_state *= self._is_free(estimate)
        given = nets.update.backward(passes[2], by_state * design.update_size, into.update)
        nets.state.backward(passes[0], (by_state + given[:, :n]) * design.state_size, into.state)

    def _is_free(self, state: Floats) -> Mask:
        free: Mask = (state > self._low) & (state < self._high)
        return free
