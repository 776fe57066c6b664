"""A baseline model: one way for a plant to be healthy, and the Mahalanobis distance from it.

K kinds of residual, H horizons, N symptoms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.knowledge import (
    CHANGES,
    HORIZONS,
    MIDDLE,
    RELATIONS,
    STILL_THERE,
    Knowledge,
)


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


class Scores(NamedTuple):
    """Each is the largest over the kinds of residual. Over 1 is abnormal."""

    worst: float  # of any horizon
    latest: float  # of this step alone
    middle: float


@dataclass(frozen=True)
class Baseline:
    centre: Floats  # (K, N)
    whitening: Floats  # (K, H, N, N)
    limits: Floats  # (K, H), of the features' squared length
    lasting: Floats | None = None  # of `Levels`

    @classmethod
    def fitted(cls, knowledge: Knowledge, phase: int) -> "Baseline":
        if (cls, phase) not in knowledge.derived:
            knowledge.derived[cls, phase] = cls._of(knowledge, phase)
        fitted: Baseline = knowledge.derived[cls, phase]
        return fitted

    @classmethod
    def _of(cls, knowledge: Knowledge, phase: int) -> "Baseline":
        own = knowledge.centre, knowledge.whitening, knowledge.limits
        centre, whitening, limits = (array[phase, None] for array in own)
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
    def unexplained(self) -> Floats:
        """(N, N): times the relations, it gives each less what the others imply."""
        precision = self.precision[RELATIONS]
        unexplained: Floats = precision / precision.diagonal()[:, None]
        return unexplained

    @cached_property
    def directions(self) -> Floats:
        """(K, H, N, N): row i is the way in which symptom i by itself moves the features."""
        return _unit_rows(self.whitening)

    @cached_property
    def later_directions(self) -> Floats:
        """(H, N, N): and the way in which a bias that has lasted moves those of the changes."""
        own = self.whitening[CHANGES]
        return _unit_rows(own if self.lasting is None else self.lasting @ own)

    @cached_property
    def _limits(self) -> list[list[float]]:
        return list(self.limits.tolist())

    def departures(
        self, residuals: Floats, discount: Callable[[Floats], Floats] | None = None
    ) -> Floats:
        """One step's residuals (K, N) from the centre, with any that are missing completed."""
        departures: Floats = residuals - self.centre
        if not math.isfinite(np.vdot(departures, departures)):
            missing = ~np.isfinite(departures)
            for kind in np.flatnonzero(missing.any(axis=1)).tolist():
                departures[kind] = completed(departures[kind], missing[kind], self.precision[kind])
        return discount(departures) if discount else departures

    def scores(self, means: Floats) -> Scores:
        """Of one step's running means (K, H, N), as `measured` gives them for many steps."""
        features = means[:, :, None] @ self.whitening
        lengths = (features @ features.swapaxes(2, 3)).reshape(-1, len(HORIZONS)).tolist()
        latest = middle = 0.0
        for (first, second, _), limits in zip(lengths, self._limits, strict=True):
            latest, middle = max(latest, first / limits[0]), max(middle, second / limits[1])
        worst = max(latest, middle)
        for kind, (_, _, longest) in enumerate(lengths):
            if longest > worst * (limit := self._limits[kind][-1]):
                shorter = means[kind, MIDDLE].dot(self.whitening[kind, -1])
                shared = max(float(shorter.dot(features[kind, -1, 0])) / STILL_THERE, 0.0)
                worst = max(worst, min(longest, shared * shared / longest) / limit)
        return Scores(worst, latest, middle)

    def features(self, means: Floats) -> Floats:
        features: Floats = (means[..., None, :] @ self.whitening)[..., 0, :]
        return features
