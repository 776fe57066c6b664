"""Chooses dead times, order, number of modes and kind of switching, on validation rows."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.ndimage import uniform_filter1d

from firmware_py.core.arrays import Floats, Integers
from firmware_py.switching.model import MOST_STATES
from tools.fit.switching import regimes as stage
from tools.fit.switching import settings
from tools.fit.switching.data import Data, Regimes, Regressors, Structure
from tools.fit.switching.free_run import excused, free_errors


@dataclass(frozen=True)
class ScoredRegimes:
    regimes: Regimes
    shares: Floats  # (all steps, modes)
    score: float  # lower is better


class Search:
    """Fits on the rows before `cut`, and scores on the rest. `labels` are modes from 0, or -1."""

    def __init__(self, data: Data, cut: int, labels: Integers | None) -> None:
        self._data, self._cut, self._labels = data, cut, labels
        self.tried: list[ScoredRegimes] = []
        self._line_free: Floats | None = None
        self.line = self._linear()
        if labels is None:  # labelled regimes are the user's, however they run free
            self._line_free = free_errors(
                Regressors(data, self.line.regimes.structure), self.line.regimes
            )

    def best(self, modes: int | None) -> ScoredRegimes:
        line = self.line
        if self._labels is not None:
            shares = 1.0 * (self._labels[:, None] == np.arange(self._labels.max() + 1))
            plain, gated = (self._try(self._loosened(line), shares, g, 0) for g in (False, True))
            return self._reshaped(
                gated if gated.score < plain.score - settings.TUNED.worth_of_structure else plain, 0
            )
        best, misses = line, 0
        for count in [modes] if modes else range(2, settings.TUNED.most_modes_tried + 1):
            if count == 1 or (not modes and not self._affordable(line.regimes.structure, count)):
                break
            found = self._discover(line, count, best)
            if modes or found.score < best.score - settings.TUNED.worth_of_structure:
                best, misses = found, 0
            elif (misses := misses + 1) == 2:
                break
        return best if best is line else self._reshaped(best, 12)

    def _affordable(self, structure: Structure, modes: int) -> bool:
        states = structure.order * self._data.outputs.shape[1]
        size = states + structure.taps * self._data.inputs.shape[1] + 1
        return bool(
            states <= MOST_STATES and modes * size * settings.TUNED.rows_a_coefficient <= self._cut
        )

    def _try(self, structure: Structure, shares: Floats, gated: bool, rounds: int) -> ScoredRegimes:
        regressors = Regressors(self._data.first(self._cut), structure)
        regimes = stage.from_labels(regressors, shares[: self._cut], gated)
        if rounds:
            regimes = stage.improved(regressors, regimes, rounds)[0]
        return self._scored(regimes, shares if not rounds else None)

    def _scored(self, regimes: Regimes, shares: Floats | None = None) -> ScoredRegimes:
        """Half by the error of the prediction, and half by how well it knows its own error.

        To that comes its free run beside the one-mode model's, which weighs most where it is worse.
        """
        whole = Regressors(self._data, regimes.structure)
        rows = whole.known & (np.arange(len(whole.y)) >= self._cut)
        if not rows.any():
            return ScoredRegimes(regimes, np.ones((len(rows), 1)), np.inf)
        by_mode = (whole.y - whole.x @ regimes.coefficients)[:, rows]
        if len(by_mode) == 1:
            errors, after = by_mode[0], np.ones((len(rows), 1))
            white = np.linalg.solve(root := np.linalg.cholesky(regimes.noise[0]), errors.T)
            surprise = 0.5 * (white**2).sum(axis=0).mean() + np.log(root.diagonal()).sum()
        else:
            beliefs = stage.infer(whole, regimes)
            errors, after = np.einsum("tk,kto->to", beliefs.before[rows], by_mode), beliefs.after
            surprise = -beliefs.log_likelihoods[rows].mean()
        size = 0.5 * np.log((errors**2).mean(axis=0) + stage.NOISE_FLOOR).mean()
        score = float(size + surprise / errors.shape[1]) / 2
        if self._line_free is not None:
            excess = np.log(free_errors(whole, regimes) / self._line_free)
            score += settings.TUNED.free_share * excess.mean() + max(
                excess.max() - excused(regimes), 0.0
            )
        trial = ScoredRegimes(regimes, after if shares is None else shares, score)
        self.tried.append(trial)
        return trial

    def _linear(self) -> ScoredRegimes:
        """One mode. Dead times are found input by input, with few taps so that they stand out."""
        one, inputs = np.ones((len(self._data.inputs), 1)), self._data.inputs.shape[1]
        order = max(1, min(3, MOST_STATES // self._data.outputs.shape[1]))
        structure, train = Structure(order, 2, (0,) * inputs), self._data.first(self._cut)

        def misfit(dead: tuple[int, ...]) -> float:
            regressors = Regressors(train, replace(structure, dead=dead))
            return float(
                np.linalg.slogdet(stage.least_squares(regressors, one[: self._cut]).noise[0])[1]
            )

        for source in range(inputs):
            old = structure.dead
            options = [
                (*old[:source], d, *old[source + 1 :])
                for d in range(min(settings.TUNED.longest_dead_steps, self._cut // 20) + 1)
            ]
            misfits = np.array([misfit(dead) for dead in options])
            clear = (misfits[0] - misfits.min()) * self._cut > 15  # more than the best of chance
            structure = replace(structure, dead=options[int(misfits.argmin()) if clear else 0])
        shapes = [
            Structure(order, taps, tuple(max(0, dead - early) for dead in structure.dead))
            for order, taps, early in itertools.product(
                settings.TUNED.orders, settings.TUNED.taps, (0, 1, 3)
            )
            if early < taps
        ]
        shapes = [shape for shape in dict.fromkeys(shapes) if self._affordable(shape, 1)] or shapes[
            :1
        ]
        trials = [self._try(shape, one, False, 0) for shape in shapes]
        least = min(trial.score for trial in trials)
        good = [
            trial for trial in trials if trial.score <= least + settings.TUNED.worth_of_structure
        ]
        self.tried = [min(good, key=lambda trial: trial.regimes.coefficients.size)]
        return self.tried[0]

    def _loosened(self, line: ScoredRegimes) -> Structure:
        """Lets each mode have a dead time from half the line's to twice it."""
        structure = line.regimes.structure
        early = (min(structure.dead) + 1) // 2
        dead = tuple(steps - early for steps in structure.dead)
        return replace(structure, dead=dead, slack=min(3 * early, 16))

    def _discover(self, line: ScoredRegimes, modes: int, previous: ScoredRegimes) -> ScoredRegimes:
        """A few rounds from each way of dividing the rows, and more for the best of each kind."""
        structure = self._loosened(line)
        regressors, kinds = Regressors(self._data.first(self._cut), structure), []
        for gated in (False, True):
            starts = [
                stage.improved(
                    regressors, stage.from_labels(regressors, shares[: self._cut], gated), 3
                )
                for shares in self._divisions(line, modes, previous, gated)
            ]
            regimes = max(starts, key=lambda start: start[1].log_likelihoods.sum())[0]
            kinds.append(self._scored(stage.improved(regressors, regimes, 15)[0]))
        return kinds[int(kinds[1].score < kinds[0].score - settings.TUNED.worth_of_structure)]

    def _divisions(
        self, line: ScoredRegimes, modes: int, previous: ScoredRegimes, gated: bool
    ) -> Iterator[Floats]:
        regressors = Regressors(self._data, line.regimes.structure)

        def clustered(features: Floats, count: int) -> Floats:
            features = features.reshape(len(features), -1)
            order = np.argsort(
                features[:, 0]
                if features.shape[1] == 1
                else features @ np.linalg.svd(features, full_matrices=False)[2][0]
            )
            seeds = np.array([features[part].mean(axis=0) for part in np.array_split(order, count)])
            with warnings.catch_warnings():
                warnings.simplefilter(
                    "ignore"
                )  # about an empty cluster, which the priors cope with
                labels = kmeans2(features, seeds, minit="matrix")[1]
            shares: Floats = 0.98 * (labels[:, None] == np.arange(count)) + 0.02 / count
            return shares

        # What the inputs do not explain, over a while, is what a hidden regime leaves behind.
        unexplained = (
            regressors.y
            - regressors.x[:, regressors.states :]
            @ np.linalg.lstsq(regressors.x[:, regressors.states :], regressors.y, rcond=None)[0]
        )
        if gated:
            yield clustered(
                regressors.x[:, regressors.states : regressors.states + self._data.inputs.shape[1]],
                modes,
            )
            yield clustered(regressors.x[:, : regressors.y.shape[1]], modes)
        else:
            yield clustered(uniform_filter1d(unexplained, 25, axis=0), modes)
        if previous.shares.shape[1] == modes - 1:
            coefficients = previous.regimes.coefficients
            known = Regressors(self._data, previous.regimes.structure)
            errors = (known.y - known.x @ coefficients) * known.known[:, None]
            worst = int((previous.shares.T * (errors**2).sum(axis=2)).sum(axis=1).argmax())
            side = uniform_filter1d(errors[worst].sum(axis=1), 1 if gated else 15) > 0
            shares = np.column_stack([previous.shares, previous.shares[:, worst] * side])
            shares[:, worst] *= ~side
            yield shares

    def _reshaped(self, best: ScoredRegimes, rounds: int) -> ScoredRegimes:
        """With the regimes known, another order may serve better. Go on while one does."""
        seen = {best.regimes.structure}
        for _ in range(4):
            now, modes = best.regimes.structure, len(best.regimes.shifts)
            steps = ((1, 0), (0, max(1, now.taps // 2)), (-1, 0), (0, -max(1, now.taps // 3)))
            shapes = [replace(now, order=now.order + a, taps=now.taps + b) for a, b in steps]
            shapes = [
                s
                for s in shapes
                if s not in seen and s.order and s.taps and self._affordable(s, modes)
            ]
            seen.update(shapes)
            trials = [
                self._try(s, best.shares, best.regimes.gate is not None, rounds // 2)
                for s in shapes
            ]

            def cost(trial: ScoredRegimes, now: Structure = now) -> float:
                shape = trial.regimes.structure
                return trial.score + settings.TUNED.worth_of_structure / 2 * float(
                    np.sign(shape.order + shape.taps - now.order - now.taps)
                )

            if (found := min([best, *trials], key=cost)) is best:
                break
            best = found
        return best
