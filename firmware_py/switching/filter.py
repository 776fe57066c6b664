"""The paper's three particle filters (section 3) as one algorithm.

A particle is a mode and a Gaussian. Each step makes candidates, weighs them by the readings, and
selects as many as there are particles. The filters differ only in their candidates:

- look-ahead: every particle in every mode, so that selection has seen the readings (Figure 4);
- Rao-Blackwellised: every particle in one mode, drawn from the switching probabilities;
- plain: the same, with the state drawn too, so that its Gaussian is a point (Figure 3).

The paper selects in proportion to the weights. A change of mode is rare and takes some steps to
show, so few of its candidates would live to prove themselves. We select by the weights' square
roots and let each particle carry the rest, which is as unbiased; `as_printed` turns that off.

A Gaussian is kept as one row, its mean and then its covariance. Prediction is linear in that row,
so one product with a matrix made at construction predicts all particles in all modes.
"""

import math
from typing import Literal

import numpy as np

from firmware_py.arrays import Floats, Integers, Mask, Snapshot, nest, part, put, some, take
from firmware_py.draws import Draws
from firmware_py.estimator import Estimate, Prediction, Signals
from firmware_py.gaussian import Gaussian, diagonal, log_density, repeated, square_root
from firmware_py.switching.model import SwitchingModel

Method = Literal["look-ahead", "rao-blackwellised", "plain"]
_LEAST_LOG = -200.0  # of a weight beside the best; much less would be a denormal, and slow


def _on_rows(matrices: Floats) -> Floats:
    """For each M, the matrix that takes a row (mean, covariance) to (M mean, M covariance M')."""
    count, height, width = matrices.shape
    operators = np.zeros((count, width + width**2, height + height**2))
    for operator, matrix in zip(operators, matrices, strict=True):
        operator[:width, :height], operator[width:, height:] = matrix.T, np.kron(matrix, matrix).T
    return operators


def _row(mean: Floats, covariance: Floats) -> Floats:
    return np.concatenate([mean, covariance.reshape(*mean.shape[:-1], -1)], axis=-1)


def _gaussian(rows: Floats, size: int) -> Gaussian:
    return Gaussian(rows[..., :size], rows[..., size:].reshape(*rows.shape[:-1], size, size))


class SwitchingFilter:
    """Estimates each output without its noise, then `probability.MODE` for each mode."""

    _STATE = ("_rows", "_modes", "_shares", "_inputs", "probabilities", "_started", "_repairs")

    def __init__(
        self,
        model: SwitchingModel,
        particles: int = 100,
        method: Method = "look-ahead",
        seed: int = 0,
        as_printed: bool = False,
    ) -> None:
        self.model, self._method, self._as_printed = model, method, as_printed
        names = (*model.outputs, *(f"probability.{mode}" for mode in model.modes))
        self.signals = Signals(model.inputs, model.outputs, names, modes=model.modes)
        modes, states = self._size = len(model.modes), len(model.initial_mean)
        self._outputs, self._width = len(model.outputs), states + states**2

        observe = self._observe = _on_rows(model.observation)
        advance = _on_rows(model.transition)
        # For each mode: a row's prediction, and the readings that this gives, side by side.
        self._foresee = np.concatenate([advance, advance @ observe], axis=2)
        fixed = _row(model.offset, model.process_noise)
        sensors = _row(np.zeros((modes, self._outputs)), model.sensor_noise)
        self._fixed = np.hstack([fixed, np.einsum("kw,kwr->kr", fixed, observe) + sensors])
        gain = model.history_gain().reshape(modes, states, -1)
        driven = np.zeros((*self._fixed.shape, gain.shape[2]))
        driven[:, :states] = gain
        driven[:, self._width : self._width + self._outputs] = model.observation @ gain
        self._driven = driven.reshape(self._fixed.size, -1)
        self._noise_roots = square_root(model.process_noise)
        self._ones = np.ones(particles)
        self._ladder = np.arange(particles) / particles
        self._one_sensor_model = (
            not np.ptp(observe, axis=0).any() and not np.ptp(sensors, axis=0).any()
        )

        self._draws = Draws(seed)
        self._rows = np.tile(_row(model.initial_mean, model.initial_covariance), (particles, 1))
        self._modes: Integers = np.arange(particles) * modes // particles
        self._shares = self._ones  # their weights, up to a factor
        self._inputs = np.zeros((model.history, len(model.inputs)))  # newest first
        self.probabilities = np.full(modes, 1 / modes)
        self._started = False
        self._repairs = 0

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        self.propose(inputs, steps)
        return self._moments(self._odds)

    def propose(self, inputs: Floats, steps: int = 1) -> None:
        """`predict`, for a caller that has no use for the prediction."""
        if not self._started:
            self._inputs[:] = inputs
        elif steps > 1:
            self._cross_gap(steps - 1)
        self._inputs[1:] = self._inputs[:-1]
        self._inputs[0] = inputs
        constant = self._fixed + (self._driven @ self._inputs.ravel()).reshape(self._fixed.shape)
        odds = self._switching().T.take(self._modes, axis=1)
        if self._method == "look-ahead":
            # Mode by mode. Particle by particle, evenly spaced marks would all fall on one mode.
            candidates = self._rows @ self._foresee + constant[:, None]
            self._candidates = candidates.reshape(odds.size, -1)
            self._odds = (odds * self._shares).ravel()
            self._candidate_modes = None
            return
        self._candidate_modes = modes = self._draw_modes(odds.T)
        self._candidates = (self._rows[:, None] @ self._foresee[modes])[:, 0] + constant[modes]
        self._odds = self._shares
        if self._method == "plain" and self._started:
            self._draw_states(modes)

    def likeliest(self, readings: Floats, usable: Mask) -> Prediction:
        """The prediction of the mode that these readings point to."""
        modes = self._modes_of(np.arange(len(self._odds)))
        weights = np.bincount(modes, self._weights(readings, usable.nonzero()[0]))
        return self._moments(self._odds * (modes == weights.argmax()))

    def update(self, readings: Floats, usable: Mask) -> None:
        used = usable.nonzero()[0]
        weights = self._weights(readings, used)
        chances = weights if self._as_printed else np.sqrt(weights)
        running = chances.cumsum()
        if self._candidate_modes is None:
            totals = weights.reshape(-1, len(self._modes)) @ self._ones
        else:
            totals = np.bincount(self._candidate_modes, weights, self._size[0]).astype(float)
        total = totals.sum()
        self.probabilities = totals / total
        # One draw, evenly spaced: of all unbiased selections this has the least variance.
        marks = (self._ladder + self._draws.one() / len(self._ladder)) * running[-1]
        chosen = running[:-1].searchsorted(marks, side="right")
        self._modes = self._modes_of(chosen)
        if not self._as_printed:
            self._shares = chances.take(chosen) / math.sqrt(total)
        self._rows = self._candidates.take(chosen, axis=0)[:, : self._width]
        if len(used) and (self._method != "plain" or not self._started):
            self._correct(readings, used)
        # Points drawn from a wide prior would all miss, so the plain filter starts as the rest do.
        self._started |= self._method != "plain" or bool(len(used))

    def estimate(self) -> Estimate:
        size, probabilities = self._outputs, self.probabilities
        if self._one_sensor_model:
            seen = self._rows @ self._observe[0]
        else:
            seen = (self._rows[:, None] @ self._observe[self._modes])[:, 0]
        mean, covariance = _mixed(seen, self._shares, size)
        variance = np.concatenate([diagonal(covariance), probabilities * (1 - probabilities)])
        return Estimate(
            np.concatenate([mean, probabilities]),
            np.sqrt(np.maximum(variance, 0.0)),
            self._repairs,
            int(probabilities.argmax()),
        )

    @property
    def state(self) -> Gaussian:
        """The mean and covariance of the state, over all modes."""
        return Gaussian(*_mixed(self._rows, self._shares, self._size[1]))

    def _switching(self) -> Floats:
        model = self.model
        if not self._started:
            return np.full_like(model.switching, 1 / len(model.modes))
        if (gate := model.gate) is None:
            return model.switching
        recent = self._inputs[: gate.inputs.shape[1]].ravel()
        score = gate.states @ (self._shares @ self._rows[:, : self._size[1]] / self._shares.sum())
        score += gate.offset
        score += gate.inputs.reshape(len(score), -1) @ recent
        odds = model.switching * np.exp(np.maximum(score - score.max(), -600))
        shares: Floats = odds / odds.sum(axis=1, keepdims=True)
        return shares

    def _modes_of(self, candidates: Integers) -> Integers:
        if self._candidate_modes is None:
            return candidates // len(self._ones)
        return self._candidate_modes[candidates]

    def _draw_modes(self, odds: Floats) -> Integers:
        below: Integers = (
            odds.cumsum(axis=1)[:, :-1] <= self._draws.uniform(len(odds))[:, None]
        ).sum(axis=1)
        return below

    def _draw_states(self, modes: Integers) -> None:
        states, candidates = self._size[1], self._candidates
        if some(self._rows[:, states:]):  # only after the start or a gap
            roots = square_root(_gaussian(candidates[:, : self._width], states).covariance)
        else:
            roots = self._noise_roots[modes]
        means = (
            candidates[:, :states]
            + (roots @ self._draws.normal(len(modes), states)[..., None])[..., 0]
        )
        readings = (self.model.observation[modes] @ means[..., None])[..., 0]
        candidates[:, :states], candidates[:, states : self._width] = means, 0.0
        candidates[:, self._width :] = _row(readings, self.model.sensor_noise[modes])

    def _moments(self, weights: Floats) -> Prediction:
        # A plant between two regimes offsets a lone sensor's innovations just as a bias would.
        moments = _mixed(self._candidates[:, self._width :], weights, self._outputs)
        return Prediction(*moments, steady=self._outputs > 1)

    def _weights(self, readings: Floats, used: Integers) -> Floats:
        """Up to a factor. Likelihoods go through logarithms and have a floor, so none is 0."""
        if not len(used):
            return self._odds
        expected = _gaussian(self._candidates[:, self._width :], self._outputs)
        mean, covariance = expected.mean, expected.covariance
        if len(used) < self._outputs:
            readings, mean, covariance = (
                readings[used],
                mean[:, used],
                covariance[:, used[:, None], used],
            )
        logs = log_density(readings - mean, covariance)
        weights: Floats = self._odds * np.exp(np.maximum(logs - logs.max(), _LEAST_LOG))
        return weights

    def _correct(self, readings: Floats, used: Integers) -> None:
        modes = 0 if self._one_sensor_model else self._modes
        observation, noise = self.model.observation[modes], self.model.sensor_noise[modes]
        if len(used) < self._outputs:
            readings, observation = readings[used], observation[..., used, :]
            noise = noise[..., used[:, None], used]
        beliefs = _gaussian(self._rows, self._size[1])
        beliefs.update(observation, noise, readings)
        self._rows = _row(beliefs.mean, beliefs.covariance)
        self._repairs += beliefs.repairs

    def _cross_gap(self, steps: int) -> None:
        """The inputs are taken as held, and each particle as in the mode drawn for its end."""
        model = self.model
        self._modes = self._draw_modes(
            np.linalg.matrix_power(self._switching(), steps)[self._modes]
        )
        self._inputs = self._inputs[np.maximum(np.arange(model.history) - steps, 0)]
        held = model.history_gain().sum(axis=2) @ self._inputs[0] + model.offset
        parts = [
            repeated(*each, steps)
            for each in zip(model.transition, model.process_noise, strict=True)
        ]
        transition, accumulate, noise = (
            np.array(each)[self._modes] for each in zip(*parts, strict=True)
        )
        beliefs = _gaussian(self._rows, self._size[1])
        beliefs.predict(transition, noise, (accumulate @ held[self._modes, :, None])[..., 0])
        self._rows = _row(beliefs.mean, beliefs.covariance)

    def snapshot(self) -> Snapshot:
        return nest(own=take(self, self._STATE), draws=take(self._draws, ("count",)))

    def restore(self, snapshot: Snapshot) -> None:
        put(self, self._STATE, part(snapshot, "own"))
        put(self._draws, ("count",), part(snapshot, "draws"))


def _mixed(rows: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """The mean and covariance of a mixture of Gaussian rows."""
    weights = weights / weights.sum()
    average = weights @ rows
    apart = rows[:, :size] - average[:size]
    return average[:size], average[size:].reshape(size, size) + (apart.T * weights) @ apart
