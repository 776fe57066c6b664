"""Which faults, at which sizes, explain one step's features."""

import math
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats, Integers
from firmware_py.core.gaussian import log_density
from firmware_py.diagnosis.knowledge import Knowledge
from firmware_py.diagnosis.settings import DEFAULTS, Settings


def excess(length: Floats | float, count: int) -> Floats:
    """Of a squared length of features, the part that is not noise."""
    return np.asarray(np.maximum(length - count / 2, length / 4))


class Explanation(NamedTuple):
    chances: Floats  # for each fault; all 0 if nothing fits, and 1 for each of several at once
    sizes: Floats


class Patterns:
    """Those of one phase."""

    def __init__(self, knowledge: Knowledge, phase: int, settings: Settings = DEFAULTS) -> None:
        self._settings = settings
        own = np.flatnonzero(knowledge.owners.reshape(-1, 2)[:, 0] == phase)
        self._faults, self.count = len(knowledge.faults), len(own)
        if not self.count:
            return
        self._owners, self._sizes = knowledge.owners[own, 1], knowledge.sizes[own]
        self._means, self._axes = knowledge.means[own], knowledge.axes[own]
        self._spreads, self._rest = knowledge.spreads[own], knowledge.rest[own]
        self._limits, self._gram = knowledge.misfit_limits[own], self._means @ self._means.T
        self._along = (self._axes @ self._means[..., None])[..., 0]
        self._others = self._means.shape[1] - self._spreads.shape[1]
        self._energy = self._gram.diagonal() + self._spreads.sum(1) + self._others * self._rest
        self._healthy = knowledge.limits[phase]
        if knowledge.levels:
            self._healthy = np.append(self._healthy, knowledge.levels.limits[0])
        self._scores = self._score(self._means)  # of each pattern alone, at its usual size

    def _score(self, features: Floats) -> Floats:
        """Of each row. Health is under 1."""
        lengths = (features.reshape(len(features), len(self._healthy), -1) ** 2).sum(axis=-1)
        scores: Floats = (lengths / self._healthy).max(axis=1)
        return scores

    def _leaves_health(self, features: Floats, fault: Floats) -> bool:
        """A fault adds to whatever the plant was off by, which no pattern has learned."""
        whole, left = self._score(np.array([features, features - fault]))
        return bool(left < min(1.0, self._settings.most_left * whole))

    def fits(self, features: Floats) -> tuple[Floats, Floats, Floats]:
        """For each pattern: the log-likelihood, the misfit a feature, and the scale.

        The scale is the one that gives the features their length. Were it free, a wide enough
        pattern would fit anything.
        """
        length, count = features @ features, len(features)
        scales = np.sqrt(excess(length, count) / self._energy)
        squares = (self._axes @ features - scales[:, None] * self._along) ** 2
        whole = length - 2 * scales * (self._means @ features) + scales**2 * self._gram.diagonal()
        variances, other = 1 + scales[:, None] ** 2 * self._spreads, 1 + scales**2 * self._rest
        misfits = (squares / variances).sum(axis=1) + np.maximum(whole - squares.sum(1), 0) / other
        tail = self._settings.tail
        costs = (tail + count) * np.log1p(misfits / tail)
        costs += (np.log(scales) / self._settings.size_sd) ** 2
        costs += np.log(variances).sum(axis=1) + self._others * np.log(other)
        return -0.5 * costs, misfits / count, scales

    def explain(self, features: Floats) -> Explanation:
        chances, sizes = np.zeros((2, self._faults))
        if not self.count:
            return Explanation(chances, sizes)
        likelihoods, misfits, scales = self.fits(features)
        top = likelihoods.argmax()
        fitted = scales[top] * self._means[top]
        if misfits[top] <= self._limits[top] or self._leaves_health(features, fitted):
            weights = np.exp(self._settings.temper * (likelihoods - likelihoods[top])) + 1e-200
            chances += np.bincount(self._owners, weights, self._faults)
            totals = np.bincount(self._owners, weights * scales * self._sizes, self._faults)
            return Explanation(chances / chances.sum(), totals / np.maximum(chances, 1e-300))
        sets = np.transpose(np.triu_indices(self.count, 1))
        for _ in range(2):  # pairs, and then the best pair with each third
            if not (found := self._best_set(sets, features)):
                break
            members, scales, misfit = found
            if misfit <= self._limits[members].min():
                # One too faint to raise an alarm alone is likelier the other's wake than a fault.
                alone = scales**2 * self._scores[members]
                shown = alone >= min(alone.max(), 1.0)
                chances[self._owners[members[shown]]] = 1.0
                sizes[self._owners[members[shown]]] = (scales * self._sizes[members])[shown]
                break
            sets = np.array([[*members, third] for third in range(self.count)])
        return Explanation(chances, sizes)

    def _best_set(self, sets: Integers, features: Floats) -> tuple[Integers, Floats, float] | None:
        """Faults at once add. Least squares sizes every set; the closest few are judged in full."""
        sets = sets[(np.diff(np.sort(self._owners[sets]), axis=1) > 0).all(axis=1)]
        inner, gram = (self._means @ features)[sets], self._gram[sets[..., None], sets[:, None]]
        scales = np.linalg.solve(gram + 1e-6 * np.eye(sets.shape[1]), inner[..., None])[..., 0]
        lengths = np.sqrt(self._gram.diagonal())[sets]
        cosines = gram / lengths[..., None] / lengths[:, None]
        apart = (np.abs(cosines - np.eye(sets.shape[1])) < self._settings.most_overlap).all(
            axis=(1, 2)
        )
        least, most = self._settings.set_scales
        valid = np.flatnonzero(((scales > least) & (scales < most)).all(1) & apart)
        if not len(valid):
            return None
        close = valid[np.argsort(-(scales * inner).sum(axis=1)[valid])[: self._settings.sets_tried]]
        sets, scales, count = sets[close], scales[close], len(features)
        roots = self._axes[sets] * (scales[..., None] * np.sqrt(self._spreads[sets]))[..., None]
        roots = roots.reshape(len(sets), -1, count)
        even = 1 + (scales**2 * self._rest[sets]).sum(axis=1)
        covariance = roots.swapaxes(1, 2) @ roots + even[:, None, None] * np.eye(count)
        left = features - (scales[..., None] * self._means[sets]).sum(axis=1)
        best = int(log_density(left, covariance).argmax())
        misfit = left[best] @ np.linalg.solve(covariance[best], left[best]) / count
        return (sets[best], scales[best], float(misfit)) if math.isfinite(misfit) else None
