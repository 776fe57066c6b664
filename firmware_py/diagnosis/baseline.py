"""A baseline model: one way for a plant to be healthy, and the Mahalanobis distance from it.

K kinds of residual, H horizons, N symptoms.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.knowledge import CHANGES, Knowledge, measured


def completed(residuals: Floats, missing: Mask, precision: Floats) -> Floats:
    """Rows with what is missing put where the rest expect it. A zero would stand out among them."""
    whole = np.where(missing, 0.0, residuals)
    if missing.all():
        return whole
    pull = precision[missing] @ whole.T
    whole.T[missing] = -np.linalg.solve(precision[missing][:, missing], pull)
    return whole


def _unit_rows(rows: Floats) -> Floats:
    units: Floats = rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)
    return units


@dataclass(frozen=True)
class Baseline:
    centre: Floats  # (K, N)
    whitening: Floats  # (K, H, N, N)
    limits: Floats  # (K, H), of the features' squared length
    lasting: Floats | None = None  # of `Levels`

    @classmethod
    def fitted(cls, knowledge: Knowledge, phase: int) -> "Baseline":
        own = knowledge.centre, knowledge.whitening, knowledge.limits
        centre, whitening, limits = (each[phase, None] for each in own)
        if levels := knowledge.levels:
            centre = np.pad(centre, ((0, 2), (0, 0)))
            whitening = np.concatenate((whitening, levels.whitening))
            limits = np.concatenate((limits, levels.limits))
        return cls(centre, whitening, limits, levels.lasting if levels else None)

    @cached_property
    def precision(self) -> Floats:
        """(K, N, N), of one step's residuals."""
        root = self.whitening[:, 0]
        precision: Floats = root @ root.swapaxes(1, 2)
        return precision

    @cached_property
    def directions(self) -> Floats:
        """(K, H, N, N): row i is the way in which symptom i by itself moves the features."""
        return _unit_rows(self.whitening)

    @cached_property
    def later_directions(self) -> Floats:
        """(H, N, N): and the way in which a bias that has lasted moves those of the changes."""
        own = self.whitening[CHANGES]
        return _unit_rows(own if self.lasting is None else self.lasting @ own)

    def departures(self, residuals: Floats) -> Floats:
        """One step's residuals (K, N) from the centre, with any that are missing completed."""
        departures: Floats = residuals - self.centre
        if not math.isfinite(departures.sum()):
            missing = ~np.isfinite(departures)
            for kind in np.flatnonzero(missing.any(axis=1)).tolist():
                departures[kind] = completed(departures[kind], missing[kind], self.precision[kind])
        return departures

    def scores(self, means: Floats) -> Floats:
        """Of one step's running means (K, H, N), for each kind and horizon. Over 1 is abnormal."""
        scores: Floats = measured(means[..., None, :], self.whitening)[1][..., 0] / self.limits
        return scores

    def features(self, means: Floats) -> Floats:
        features: Floats = (means[..., None, :] @ self.whitening)[..., 0, :]
        return features
