"""How well the healthy log covered the present inputs, and how far that widens the limits.

An input's excess is 0 where the log had many rows, and 1 a little past the last that it had. A
model that is extrapolated is first wrong about the level of signals that move together, and only
later about their close relations. So the limits widen with the excess along each principal
direction as far as that direction varied, and steeply in all directions as the excess passes 1.

A file of version 2 has no dense range. Its limits hold up to the edge, and nothing holds past it.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.knowledge import Levels
from firmware_py.diagnosis.settings import DEFAULTS, Settings

_NARROWEST = 1e-30  # of a constant input's leeway
_FARTHEST, _WILDEST = 3.0, 1e3  # of an excess that lingers, and of any


@dataclass(frozen=True, slots=True)
class Discount:
    """Shrinks residuals (..., N) along the principal directions, which widens their limits."""

    into: Floats
    factors: Floats
    back: Floats

    def __call__(self, residuals: Floats) -> Floats:
        shrunk: Floats = (residuals.dot(self.into) * self.factors).dot(self.back)
        return shrunk


class Extrapolation:
    """What follows from the fit alone. It takes one step's inputs, or the rows of a log."""

    def __init__(self, levels: Levels, settings: Settings = DEFAULTS) -> None:
        self._settings = settings
        familiar = levels.familiar.reshape(2, -1)
        self.dense = familiar if levels.dense is None else levels.dense.reshape(2, -1)
        leeway = 1.0 if levels.dense is None else np.abs(familiar - self.dense)
        self._outward = np.array([[-1.0], [1.0]]) / np.maximum(leeway, _NARROWEST)
        root = levels.whitening[0, 0] * levels.spread[:, None]
        precisions, ways = np.linalg.eigh(root @ root.T)
        self._variances = 1 / np.maximum(precisions, 1.0)
        self._into, self._back = ways / levels.spread[:, None], ways.T * levels.spread

    def excesses(self, viewed: Floats, dense: Floats) -> Floats:
        """(..., 2, V): below and above the range `dense`, of the views (..., V) of the inputs."""
        excesses: Floats = (viewed[..., None, :] - dense) * self._outward
        return excesses

    def discount(self, excess: Floats | float) -> Discount:
        """For an excess from 0, or for a column of them."""
        settings, excess = self._settings, np.minimum(excess, _WILDEST)
        everywhere = 1 + settings.edge_widening * excess**settings.edge_power
        widening = everywhere + settings.level_widening * excess * self._variances
        return Discount(self._into, widening**-0.5, self._back)

    def discount_of_log(self, viewed: Floats) -> Discount:
        """For the rows (steps, V) of a log, as `Coverage` would give them one by one."""
        excess = self.excesses(viewed, self.dense).max(axis=(1, 2), initial=0.0)
        fading = self._settings.excess_fading * np.arange(len(excess))
        lingering = np.maximum.accumulate(np.minimum(excess, _FARTHEST) + fading) - fading
        return self.discount(np.maximum(excess, lingering)[:, None])


class Coverage:
    """The inputs of a running plant, beside those of the fit and of any relearning."""

    _KEPT = Kept(
        share="share", advised="_advised", recent="_recent", fitted_recent="_fitted_recent"
    )

    def __init__(self, levels: Levels, rows: int, settings: Settings = DEFAULTS) -> None:
        self._views, self._settings = levels.views, settings
        self._extrapolation = Extrapolation(levels, settings)
        self.gradual = levels.dense is not None
        self._memory = max(settings.sparse_steps, settings.sparse_memory * rows)
        self.viewed = np.zeros(len(levels.views))
        self.unfamiliar = False
        self.discount: Discount | None = None
        self.fitted_discount: Discount | None = None  # as if nothing had been relearned
        self.share = 0.0  # of recent steps, at inputs that were rare
        self._advised = False
        self._recent = self._fitted_recent = 0.0  # excesses
        self._excesses = np.zeros((2, len(levels.views)))

    def observe(self, inputs: Floats, relearned: Floats | None, under_way: bool) -> None:
        """`relearned` is the range (2, V) of the views while the plant was relearned.

        An episode that is `under_way` was not caused by the inputs, which must not end it.
        """
        self.viewed = viewed = self._views.dot(inputs)
        own = self._extrapolation
        self._excesses = own.excesses(viewed, own.dense)
        excess = fitted_excess = max(self._excesses.ravel().tolist())
        if relearned is not None and excess > 0:
            low, high = np.fmin(own.dense[0], relearned[0]), np.fmax(own.dense[1], relearned[1])
            self._excesses = own.excesses(viewed, np.array([low, high]))
            excess = max(self._excesses.ravel().tolist())
        self.unfamiliar = excess > self.gradual
        sparse = self.unfamiliar or excess > self._settings.sparse_excess
        self.share += (sparse - self.share) / self._memory
        if self.gradual:
            self._recent = excess = self._lingering(self._recent, excess)
            self._fitted_recent = fitted_excess = self._lingering(
                self._fitted_recent, fitted_excess
            )
            self.discount = self.fitted_discount = self._discount(excess, under_way)
            if fitted_excess != excess:
                self.fitted_discount = self._discount(fitted_excess, under_way)

    def _lingering(self, before: float, excess: float) -> float:
        """A plant lags its inputs, so it is not back as soon as they are."""
        return max(excess, min(before, _FARTHEST) - self._settings.excess_fading, 0.0)

    def _discount(self, excess: float, under_way: bool) -> Discount | None:
        if excess <= 0:
            return None
        return self._extrapolation.discount(min(excess, 1.0) if under_way else excess)

    @property
    def rarest(self) -> int:
        """The input that is farthest out."""
        return int(np.abs(self._views[self._excesses.max(axis=0).argmax()]).argmax())

    def needs_refit(self) -> bool:
        """True once, each time that the share has become large."""
        was_advised, level = self._advised, self._settings.refit_share
        self._advised = self.share > (level / 2 if was_advised else level)
        return self._advised and not was_advised

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
