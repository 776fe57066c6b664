"""The plain linear rivals as models of one mode, so that a fit can ship one that it cannot beat."""

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.switching.model import MOST_STATES
from tools.fit.linear import Arx, fit_arx, lag_on_inputs
from tools.fit.moments import filled, known_rms, tapped
from tools.fit.switching import settings
from tools.fit.switching.data import Data, Regimes, Structure
from tools.fit.switching.regimes import NOISE_FLOOR

_MOST_ORDER = 8  # as for the ARX rival of every other fit
_LONG_DEAD_STEPS, _EARLY_STEPS = 20, 3  # the taps reach over a shorter dead time by themselves


def plain_model(data: Data, dead: tuple[int, ...], on_free_run: bool) -> Regimes:
    """Each output by itself: an ARX model, or a ridge regression on lagged inputs."""
    dead = tuple((steps - _EARLY_STEPS) * (steps > _LONG_DEAD_STEPS) for steps in dead)
    columns = zip(data.inputs.T, dead, strict=True)
    inputs = np.hstack([tapped(column[:, None], 1, delay) for column, delay in columns])
    width, fit = data.outputs.shape[1], _ridge_as_arx if on_free_run else fit_arx
    parts = [
        fit(inputs, output, min(MOST_STATES // width, _MOST_ORDER)) for output in data.outputs.T
    ]
    order, taps = max(len(part.past) for part in parts), max(len(part.gains) for part in parts)
    coefficients, errors = np.zeros((order * width + taps * len(dead) + 1, width)), []
    for i, (arx, output) in enumerate(zip(parts, data.outputs.T, strict=True)):
        coefficients[i : len(arx.past) * width : width, i] = arx.past
        coefficients[order * width : order * width + arx.gains.size, i] = arx.gains.ravel()
        coefficients[-1, i] = arx.offset
        errors.append(output - arx.one_step(inputs, filled(output, settings.TUNED.bridged_steps)))
    return Regimes(
        structure=Structure(order, taps, dead),
        coefficients=coefficients[None],
        shifts=np.zeros(1, dtype=np.int64),
        noise=np.diag(known_rms(np.transpose(errors)[order:]) ** 2 + NOISE_FLOOR)[None],
        switching=np.ones((1, 1)),
    )


def _ridge_as_arx(inputs: Floats, output: Floats, most_order: int) -> Arx:
    """The regression, plus noise with a memory.

    With the lag's pole k, taps B and the noise's polynomial D, that is
    D (1 - k/z) y = D B u + white noise, which runs free exactly as the regression does.
    """
    lag = lag_on_inputs(inputs, output)
    memory = _noise_polynomial(output - lag.states[:, 0], most_order - 1)
    taps = lag.weights[:-1, 0].reshape(-1, inputs.shape[1])
    gains = np.transpose([np.convolve(tap_gains, memory) for tap_gains in taps.T])
    return Arx(-np.convolve(memory, [1, -lag.keep])[1:], gains, lag.weights[-1, 0] * memory.sum())


def _noise_polynomial(errors: Floats, most_order: int) -> Floats:
    """The stable autoregression that Schwarz prefers, as [1, -a...]."""
    past = tapped(filled(errors, settings.TUNED.bridged_steps)[:, None], most_order + 1, delay=1)
    known = ~np.isnan(past.sum(axis=1) + errors)
    rows, found = int(known.sum()), [(np.inf, np.ones(1))]
    for order in range(most_order + 1 if rows > 10 * most_order else 0):
        weights = np.linalg.lstsq(past[known, :order], errors[known], rcond=None)[0]
        memory, left = np.append(1.0, -weights), errors - past[:, :order] @ weights
        if np.abs(np.roots(memory)).max(initial=0.0) < 1 - 1 / len(errors):
            misfit = rows * np.log(np.mean(left[known] ** 2) + NOISE_FLOOR)
            found.append((misfit + order * np.log(rows), memory))
    return min(found, key=lambda scored: scored[0])[1]
