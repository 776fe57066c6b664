"""The paper's three particle filters (section 3) as one algorithm.

A particle is a mode and a Gaussian. Each step makes candidates, weighs them by the readings, and
selects as many as there are particles. The filters differ only in their candidates:

- look-ahead: every particle in every mode, so that selection has seen the readings (Figure 4);
- Rao-Blackwellised: every particle in one mode, drawn from the switching probabilities;
- plain: the same, with the state drawn too, so that its Gaussian is a point (Figure 3).

The paper selects in proportion to the weights. A change of mode is rare and takes some steps to
show, so few of its candidates would live to prove themselves. We select by the weights' square
roots and let each particle carry the rest, which is as unbiased; `as_printed` turns that off.

A Gaussian is kept as one column, its mean and then its covariance. Prediction is linear in that,
so one product with a matrix made at construction predicts all particles in all modes.
"""

import math
from typing import Literal

import numpy as np

from firmware_py.core.arrays import Floats, Integers, Mask, running_sums, some
from firmware_py.core.draws import Draws
from firmware_py.core.estimator import Estimate, Prediction, Signals
from firmware_py.core.gaussian import Gaussian, diagonal, log_density, repeated, square_root
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.switching.model import SwitchingModel

Method = Literal["look-ahead", "rao-blackwellised", "plain"]
_LEAST_LOG = -200.0  # of a weight beside the best; much less would be a denormal, and slow


def _on_columns(matrices: Floats) -> Floats:
    """For each M, what takes a column (mean, covariance) to (M mean, M covariance M')."""
    count, height, width = matrices.shape
    operators = np.zeros((count, height + height**2, width + width**2))
    for operator, matrix in zip(operators, matrices, strict=True):
        operator[:height, :width], operator[height:, width:] = matrix, np.kron(matrix, matrix)
    return operators


def _columns(means: Floats, covariances: Floats) -> Floats:
    return np.concatenate([means.T, covariances.T.reshape(-1, len(means))])


def _gaussians(columns: Floats, size: int) -> Gaussian:
    return Gaussian(columns[:size].T, columns[size:].reshape(size, size, -1).T)


class SwitchingFilter:
    """Estimates each output without its noise, then `probability.MODE` for each mode."""

    _DRAWS = Kept(count="count")
    _KEPT = Kept(
        particles="_particles",
        modes="_modes",
        shares="_shares",
        inputs="_inputs",
        probabilities="probabilities",
        started="_started",
        repairs="_repairs",
    )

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

        observe = self._observe = _on_columns(model.observation)
        advance = _on_columns(model.transition)
        sensors = _columns(np.zeros((modes, self._outputs)), model.sensor_noise)
        fixed = _columns(model.offset, model.process_noise)
        # A candidate is a particle's prediction above the readings' that follows from it. These
        # give it from the particle, from nothing and from the inputs, as (its height, modes, ...).
        self._foresee = np.concatenate([advance, observe @ advance], axis=1).swapaxes(0, 1).copy()
        self._fixed = np.vstack([fixed, np.einsum("krw,wk->rk", observe, fixed) + sensors])
        gain = model.history_gain().reshape(modes, states, -1)
        driven = np.zeros((*self._fixed.shape, gain.shape[2]))
        driven[:states] = gain.swapaxes(0, 1)
        driven[self._width : self._width + self._outputs] = (model.observation @ gain).swapaxes(
            0, 1
        )
        self._driven = driven.reshape(self._fixed.size, -1)
        self._noise_roots = square_root(model.process_noise)
        self._ladder = np.arange(particles, dtype=float)
        self._all_modes: Integers = np.arange(modes).repeat(particles)
        self._one_sensor_model = (
            not np.ptp(observe, axis=0).any() and not np.ptp(sensors, axis=1).any()
        )

        self._draws = Draws(seed)
        self._particles = np.tile(
            _columns(model.initial_mean[None], model.initial_covariance[None]), particles
        )
        self._modes: Integers = np.arange(particles) * modes // particles
        self._shares = np.ones(particles)  # their weights, up to a factor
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
        constant = self._driven.dot(self._inputs.ravel()) + self._fixed.ravel()
        odds = self._switching().T.take(self._modes, axis=1)
        # Mode by mode. Particle by particle, evenly spaced marks would all fall on one mode.
        every = self._foresee.reshape(-1, self._width).dot(self._particles)
        every += constant[:, None]
        self._candidates = every.reshape(len(self._fixed), -1)
        if self._method == "look-ahead":
            self._odds, self._candidate_modes = (odds * self._shares).ravel(), self._all_modes
            return
        modes = self._draw_modes(odds.T)
        drawn = modes * len(modes) + np.arange(len(modes))
        self._candidates = self._candidates.take(drawn, axis=1)
        self._odds, self._candidate_modes = self._shares, modes
        if self._method == "plain" and self._started:
            self._draw_states(modes)

    def likeliest(self, readings: Floats, usable: Mask) -> Prediction:
        """The prediction of the mode that these readings point to."""
        weights = np.bincount(self._candidate_modes, self._weights(readings, usable.nonzero()[0]))
        return self._moments(self._odds * (self._candidate_modes == weights.argmax()))

    def update(self, readings: Floats, usable: Mask) -> None:
        used = usable.nonzero()[0]
        weights = self._weights(readings, used)
        totals = np.bincount(self._candidate_modes, weights, self._size[0])
        total = sum(totals.tolist())
        self.probabilities = totals / total
        chances = weights if self._as_printed else np.sqrt(weights)
        running = running_sums(chances)
        # One draw, evenly spaced: of all unbiased selections this has the least variance.
        marks = (self._ladder + self._draws.one()) * (running.item(-1) / len(self._ladder))
        chosen = running[:-1].searchsorted(marks, "right")
        self._modes = self._candidate_modes.take(chosen)
        self._particles = self._candidates[: self._width].take(chosen, axis=1)
        if not self._as_printed:
            self._shares = chances.take(chosen) / math.sqrt(total)
        if len(used) and (self._method != "plain" or not self._started):
            self._correct(readings, used)
        # Points drawn from a wide prior would all miss, so the plain filter starts as the rest do.
        self._started |= self._method != "plain" or bool(len(used))

    def estimate(self) -> Estimate:
        size, probabilities = self._outputs, self.probabilities
        if self._one_sensor_model:
            seen = self._observe[0] @ self._particles
        else:
            seen = np.einsum("prw,wp->rp", self._observe[self._modes], self._particles)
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
        return Gaussian(*_mixed(self._particles, self._shares, self._size[1]))

    def _switching(self) -> Floats:
        model = self.model
        if not self._started:
            return np.full_like(model.switching, 1 / len(model.modes))
        if (gate := model.gate) is None:
            return model.switching
        recent = self._inputs[: gate.inputs.shape[1]].ravel()
        score = gate.states @ (self._particles[: self._size[1]] @ self._shares / self._shares.sum())
        score += gate.offset
        score += gate.inputs.reshape(len(score), -1) @ recent
        odds = model.switching * np.exp(np.maximum(score - score.max(), -600))
        shares: Floats = odds / odds.sum(axis=1, keepdims=True)
        return shares

    def _draw_modes(self, odds: Floats) -> Integers:
        below: Integers = (
            running_sums(odds)[:, :-1] <= self._draws.uniform(len(odds))[:, None]
        ).sum(axis=1)
        return below

    def _draw_states(self, modes: Integers) -> None:
        states = self._size[1]
        beliefs = _gaussians(self._candidates[: self._width], states)
        # Particles have a spread of their own only after the start or a gap.
        spread = some(self._particles[states:])
        roots = square_root(beliefs.covariance) if spread else self._noise_roots[modes]
        points = beliefs.mean + (roots @ self._draws.normal(len(modes), states)[..., None])[..., 0]
        readings = (self.model.observation[modes] @ points[..., None])[..., 0]
        self._candidates[:states], self._candidates[states : self._width] = points.T, 0.0
        self._candidates[self._width :] = _columns(readings, self.model.sensor_noise[modes])

    def _moments(self, weights: Floats) -> Prediction:
        # A plant between two regimes offsets a lone sensor's innovations just as a bias would.
        moments = _mixed(self._candidates[self._width :], weights, self._outputs)
        return Prediction(*moments, steady=self._outputs > 1)

    def _weights(self, readings: Floats, used: Integers) -> Floats:
        """Up to a factor. Likelihoods go through logarithms and have a floor, so none is 0."""
        if not len(used):
            return self._odds
        expected = _gaussians(self._candidates[self._width :], self._outputs)
        mean, covariance = expected.mean, expected.covariance
        if len(used) < self._outputs:
            readings, mean, covariance = (
                readings[used],
                mean[:, used],
                covariance[:, used[:, None], used],
            )
        logs = log_density(readings - mean, covariance)
        logs -= logs.item(logs.argmax())
        weights = np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)
        weights *= self._odds
        return weights

    def _correct(self, readings: Floats, used: Integers) -> None:
        modes = 0 if self._one_sensor_model else self._modes
        observation, noise = self.model.observation[modes], self.model.sensor_noise[modes]
        if len(used) < self._outputs:
            readings, observation = readings[used], observation[..., used, :]
            noise = noise[..., used[:, None], used]
        beliefs = _gaussians(self._particles, self._size[1])
        beliefs.update(observation, noise, readings)
        self._particles = _columns(beliefs.mean, beliefs.covariance)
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
            repeated(*pair, steps)
            for pair in zip(model.transition, model.process_noise, strict=True)
        ]
        transition, accumulate, noise = (
            np.array(arrays)[self._modes] for arrays in zip(*parts, strict=True)
        )
        beliefs = _gaussians(self._particles, self._size[1])
        beliefs.predict(transition, noise, (accumulate @ held[self._modes, :, None])[..., 0])
        self._particles = _columns(beliefs.mean, beliefs.covariance)

    def snapshot(self) -> Snapshot:
        return nest(own=self._KEPT.take(self), draws=self._DRAWS.take(self._draws))

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        self._DRAWS.put(self._draws, part(snapshot, "draws"))


def _mixed(columns: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """The mean and covariance of a mixture."""
    weights = weights / weights.sum()
    average = columns @ weights
    apart = columns[:size] - average[:size, None]
    return average[:size], average[size:].reshape(size, size) + (apart * weights) @ apart.T
