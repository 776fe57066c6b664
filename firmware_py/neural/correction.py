"""A regression on the recent past of every signal, which corrects the networks' estimate.

Where references are plentiful, least squares fits a smooth static relation more exactly than
gradient descent through time does. Stacked on the filter, it takes up what the networks left.
Its terms are each signal's last values and three exponentially weighted means, with their roots and
squares, and the estimate itself. Signals are held to the range that training saw.
"""

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.neural.design import CORRECTION_MEANS, CORRECTION_TAPS, Design, framed
from firmware_py.neural.recursion import Memory

_MARGIN = 0.05  # of the trained range, on each side
_RATES = 1 / np.array(CORRECTION_MEANS)[:, None]


class Correction:
    """`lanes` are the leading axes of the memory that it is given."""

    _KEPT = Kept(past="_past")

    def __init__(self, design: Design, lanes: tuple[int, ...]) -> None:
        self._weights, self._counts = design.correction, (len(design.inputs), len(design.readings))
        self._bounds = framed(design.state_frame[2:], design.state_frame)
        frame = np.hstack([design.input_frame, design.reading_frame])
        low, high = framed(frame[2:], frame)
        span = np.where(high > low, high - low, 1.0)
        self._low, self._span = low - _MARGIN * span, (1 + 2 * _MARGIN) * span
        self._past = np.full((*lanes, CORRECTION_TAPS + len(_RATES), len(span)), np.nan)

    def remember(self, memory: Memory) -> None:
        """Call it after each update."""
        (inputs, readings), past, taps = self._counts, self._past, CORRECTION_TAPS
        newest = np.concatenate([memory.inputs[..., :inputs], memory.readings[..., :readings]], -1)
        newest = np.clip((newest - self._low) / self._span, 0.0, 1.0)[..., None, :]
        if np.isnan(past.flat[0]):
            past[:] = newest
        past[..., :taps, :] = np.concatenate([newest, past[..., : taps - 1, :]], axis=-2)
        past[..., taps:, :] += _RATES * (newest - past[..., taps:, :])

    def terms(self, state: Floats) -> Floats:
        past = self._past.reshape(*state.shape[:-1], -1)
        one = np.ones_like(state[..., :1])
        return np.concatenate([past, np.sqrt(past), past * past, state, one], axis=-1)

    def applied(self, state: Floats) -> Floats:
        """In scales, as the memory has it."""
        if self._weights is None or np.isnan(self._past.flat[0]):
            return state
        corrected: Floats = np.clip(state + self.terms(state) @ self._weights, *self._bounds)
        return corrected

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
