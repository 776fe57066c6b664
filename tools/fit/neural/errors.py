"""Measures a trained filter's errors, from which it gets the sd that it publishes."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.models.assumed import AssumedModel
from firmware_py.neural import Design
from firmware_py.neural.correction import Correction
from firmware_py.neural.design import framed
from firmware_py.neural.filter import cold_doubt
from firmware_py.neural.recursion import Memory, Recursion
from tools.fit.moments import known_rms
from tools.fit.neural.pilot import Rows, cold_starts

SETTLING = 300  # steps
_DOUBTS, _FADES = 4.0 ** np.arange(8), 3.0 ** np.arange(10)  # tried for a cold start


def error_sd(errors: Floats, fallback: Floats) -> Floats:
    rms = known_rms(errors)
    return np.where(rms > 0, rms, fallback)


def measured(design: Design, model: AssumedModel, rows: Rows, real: Rows, cut: int) -> Design:
    """With the errors of a warm run on the rows from `cut`, and of cold starts all over the log.

    `real` are the log's own rows, where `rows` are simulated.
    """
    warm, held_out = np.arange(max(cut - SETTLING, 0), len(rows))[:, None], cut - len(rows)
    states, innovations = _run(design, model, rows[warm])
    if real is not rows:
        innovations = _run(design, model, real[warm])[1]
    state_sd = error_sd((states - rows.states[warm])[held_out:, 0], design.state_frame[1])
    lanes = rows[cold_starts(len(rows))]
    squares = ((_run(design, model, lanes)[0] - lanes.states) / state_sd) ** 2
    ages = np.arange(1, len(lanes) + 1)[:, None, None]

    def surprise(cold_start: tuple[float, float]) -> float:
        doubt = cold_doubt(cold_start, ages)
        return float(np.nansum(squares / doubt + np.log(doubt)))

    return dataclasses.replace(
        design,
        state_sd=state_sd,
        innovation_covariance=_second_moments(innovations[held_out:, 0], design),
        cold_start=min(itertools.product(_DOUBTS.tolist(), _FADES.tolist()), key=surprise),
    )


def published(design: Design, model: AssumedModel, lanes: Rows) -> tuple[Floats, Floats]:
    """From cold, the estimates and their sd, for rows (steps, lanes, width)."""
    states, ages = _run(design, model, lanes)[0], np.arange(1, len(lanes) + 1)[:, None, None]
    sd = design.state_sd * np.sqrt(cold_doubt(design.cold_start, ages))
    return states, np.broadcast_to(sd, states.shape)


def memories(design: Design, model: AssumedModel, lanes: Rows) -> Iterator[tuple[Floats, Memory]]:
    """From cold, each step's innovations and the memory after it, in scales."""
    recursion = Recursion(design, model, design.weights)
    memory, scaled = recursion.start(lanes.inputs[0]), framed(lanes.readings, design.reading_frame)
    for inputs, readings in zip(lanes.inputs, scaled, strict=True):
        ahead = recursion.predict(memory, inputs)
        memory = recursion.update(memory, ahead, readings, ~np.isnan(readings)).memory
        yield readings - ahead.readings, memory


def _run(design: Design, model: AssumedModel, lanes: Rows) -> tuple[Floats, Floats]:
    """From cold: the estimates and the innovations, in their own units."""
    correction, states, errors = Correction(design, lanes.inputs.shape[1:-1]), [], []
    for innovations, memory in memories(design, model, lanes):
        if design.correction is not None:
            correction.remember(memory)
        states.append(correction.applied(memory.state))
        errors.append(innovations)
    estimates = np.array(states) * design.state_frame[1] + design.state_frame[0]
    return estimates, np.array(errors) * design.reading_frame[1]


def _second_moments(errors: Floats, design: Design) -> Floats:
    sd = error_sd(errors, design.innovation_size * design.reading_frame[1])
    unit = np.nan_to_num(errors / sd)
    correlation = 0.95 * unit.T @ unit / len(unit)
    np.fill_diagonal(correlation, 1.0)
    covariance: Floats = correlation * sd * sd[:, None]
    return covariance
