"""The test of each input against the others, by sensor reconstruction.

The method is that of Dunia, Qin, Edgar and McAvoy, "Identification of faulty sensors using
principal component analysis" (1996), with the whole correlation matrix as its model. An input's
residual is its distance from its regression on the others. One failed sensor raises many
residuals, so an input is blamed only if replacing it by its reconstruction mends them all.

Each input is measured from its own recent level, an EWMA. Relations between a plant's signals
drift with the seasons, and the lab corrects a slow drift; it is a sudden change that does harm.
An input of which the others know little is never blamed, as its jump may be an operator's doing.

A failed input returns when it agrees again. It also returns if it has long read plausible values
that would move the estimate little, as a pressure drop does after its filter has been changed.
"""

from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.soft.settings import Settings
from firmware_py.soft.statistics import InputStatistics

_NOBODY = -1


@dataclass(frozen=True)
class Reconstruction:
    """Of each input, from those of the others that are live."""

    weights: Floats  # (inputs, inputs)
    variance: Floats  # of its error


def reconstruction(correlation: Floats, live: Mask) -> Reconstruction:
    precision = np.zeros_like(correlation)
    precision[np.ix_(live, live)] = np.linalg.inv(correlation[np.ix_(live, live)])
    weights = correlation @ precision
    variance = correlation.diagonal() - (weights * correlation).sum(axis=1)
    variance[live] = 1 / precision.diagonal()[live]
    weights[live] = np.eye(len(live))[live] - precision[live] * variance[live, None]
    return Reconstruction(weights, variance)


class CrossCheck:
    _KEPT = Kept(
        failed="failed", level="_level", agreed="_agreed", suspect="_suspect", count="_count",
        good="_good", plausible="_plausible", growth="_growth",
    )  # fmt: skip

    def __init__(
        self, statistics: InputStatistics, limit: Floats, promised: float, settings: Settings
    ) -> None:
        size, margin = len(limit), settings.plausible_spans * (statistics.high - statistics.low)
        self._low = (statistics.low - margin - statistics.centre) / statistics.scale
        self._high = (statistics.high + margin - statistics.centre) / statistics.scale
        self._harmless = settings.harmless_sd * promised**0.5 / (abs(statistics.influence) + 1e-100)
        self._settled_after = max(
            settings.settled_share * statistics.level_steps, 2 * settings.return_after
        )
        self._correlation, self._fitted, self._settings = statistics.correlation, limit, settings
        self._gain = np.full(size, 1 / statistics.level_steps)
        self._level = np.zeros(size) if statistics.level is None else statistics.level.copy()
        self._whole = reconstruction(self._correlation, np.ones(size, dtype=bool))
        self._growth = np.ones(size)
        self._set_limits()
        self.failed = np.zeros(size, dtype=bool)
        self._agreed = self._level.copy()  # the inputs when they last all agreed
        self._suspect, self._count = _NOBODY, 0  # and for how many steps in a row
        self._good = np.zeros(size, dtype=np.int64)  # steps for which a failed one has agreed
        self._plausible = np.zeros(size, dtype=np.int64)  # or has been plausible and harmless

    def _set_limits(self) -> None:
        self._limit = limit = self._fitted * self._growth
        self._scaled = (np.eye(len(limit)) - self._whole.weights) / limit[:, None]
        self._partial = b"", self._whole, limit  # the last that was needed, with its limits

    @property
    def distrusted(self) -> Mask:
        """The failed inputs and the suspect, whose wrong values would linger in the lags."""
        distrusted, suspect = self.failed.copy(), self._suspect
        if suspect != _NOBODY and self._whole.variance[suspect] < self._settings.little_unexplained:
            distrusted[suspect] = True
        return distrusted

    def all_agree(self, values: Floats) -> bool:
        """The quick way through a step at which all are live. If it says no, call `step`."""
        moved = values - self._level
        residuals = sorted(self._scaled.dot(moved).tolist())
        if self._count or residuals[-1] > 1 or residuals[0] < -1:
            return False
        moved *= self._gain
        self._level += moved
        self._agreed = values
        return True

    def step(self, values: Floats, absent: Mask) -> None:
        """`values` are in sd, and those that are `absent` mean nothing."""
        live = ~(absent | self.failed)
        model, limit = self._model(live)
        moved = values - self._level
        implied = model.weights.dot(moved)
        residuals = moved - implied
        returned = some(self.failed) and self._test_for_return(values, residuals, limit, absent)
        residuals *= live
        if not some(np.abs(residuals) > limit):
            self._suspect, self._count, self._agreed = _NOBODY, 0, values.copy()
        elif (suspect := self._isolate(values, residuals, live)) == _NOBODY:
            self._suspect, self._count = _NOBODY, 0
        else:
            self._count = self._count + 1 if suspect == self._suspect else 1
            self._suspect, live[suspect] = suspect, False
            if self._count >= self._settings.inconsistent_after:
                self.failed[suspect], self._suspect, self._count = True, _NOBODY, 0
        self._level += self._gain * np.where(live, moved, implied)
        if returned:
            self._set_limits()

    def _model(self, live: Mask) -> tuple[Reconstruction, Floats]:
        """With fewer inputs to go by, a reconstruction is poorer and its limit is wider."""
        if self._partial[0] != live.tobytes():
            model = reconstruction(self._correlation, live)
            lost = np.maximum(model.variance - self._whole.variance, 0.0)
            limit = np.sqrt(self._limit**2 + self._settings.lost_witness_sd**2 * lost)
            self._partial = live.tobytes(), model, limit
        return self._partial[1:]

    def _isolate(self, values: Floats, residuals: Floats, live: Mask) -> int:
        """The one input whose failure explains the residuals, if there is one."""
        _, model, limit = self._partial
        beyond = np.flatnonzero(np.abs(residuals) > limit)
        left = residuals[:, None] + model.weights[:, beyond] * residuals[beyond]
        left[beyond, np.arange(len(beyond))] = 0.0
        explaining = beyond[(np.abs(left) <= limit[:, None])[live].all(axis=0)]
        explaining = explaining[model.variance[explaining] < self._settings.most_unexplained]
        if not len(explaining) or 2 * (np.count_nonzero(self.failed) + 1) > len(live):
            return _NOBODY  # the plant itself has changed
        if self._suspect in explaining:
            return self._suspect
        # Twins explain a residual equally well. The one that failed is the one that jumped.
        jumps = (values - self._agreed)[explaining] / residuals[explaining]
        return int(explaining[jumps.argmax()]) if jumps.max() > self._settings.own_jump else _NOBODY

    def _test_for_return(
        self, values: Floats, residuals: Floats, limit: Floats, absent: Mask
    ) -> bool:
        settings, sizes = self._settings, np.abs(residuals)
        agrees = self.failed & (sizes < settings.return_share * limit)
        in_range = (values > self._low) & (values < self._high)
        plausible = self.failed & in_range & (sizes < self._harmless)
        self._good = np.where(absent, self._good, np.where(agrees, self._good + 1, 0))
        counted = np.where(plausible, self._plausible + 1, 0)
        self._plausible = np.where(absent, self._plausible, counted)
        settled = self._plausible >= self._settled_after
        self._level[settled] += residuals[settled]
        agreed = self._good >= settings.return_after
        grown = np.minimum(self._growth * settings.limit_growth, settings.most_limit_growth)
        self._growth, back = np.where(agreed, grown, self._growth), settled | agreed
        self.failed = self.failed & ~back
        self._good[back] = self._plausible[back] = 0
        return some(back)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        self._set_limits()
