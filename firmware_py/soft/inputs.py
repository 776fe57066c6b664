"""A soft sensor's inputs, made fit to use: in sd from their means, with the dead ones estimated.

An input is dead if it has given no value for longer than it usually waits, has not moved for far
longer than it ever rested, reads what it cannot be, or fails the test against the others. Two
things then say what it would read: the live inputs, by their correlation with it, and its last
value, which counts for less as it ages. What both leave in doubt, times the input's influence, is
added to the estimate's variance.
"""

import math
from collections.abc import Mapping
from operator import lt, ne

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.report import STATUS_NAMES, UNTRAINED, Status
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.sensors.limits import SensorLimits
from firmware_py.soft.cross_check import CrossCheck
from firmware_py.soft.settings import DEFAULTS, Settings
from firmware_py.soft.statistics import InputStatistics

INCONSISTENT = "inconsistent"
_NEVER = -(10**12)


def least_doubt(promised: float, inputs: int, settings: Settings) -> float:
    """The variance for the loss of an input that seemed not to matter."""
    return promised * (settings.least_doubt + 1 / inputs)


class Inputs:
    """`limits` may narrow what an input can read, and let it rest for longer, or for ever."""

    _KEPT = Kept(
        clock="_clock", last="_last", seen_at="_seen_at", moved_at="_moved_at", outside="_outside",
        untrained="_untrained",
    )  # fmt: skip

    def __init__(
        self,
        statistics: InputStatistics,
        promised: float,
        limits: Mapping[str, SensorLimits] | None = None,
        settings: Settings = DEFAULTS,
    ) -> None:
        self._statistics, self._settings, size = statistics, settings, len(statistics.names)
        own = [(limits or {}).get(name, SensorLimits()) for name in statistics.names]
        lows, highs = [sensor.low for sensor in own], [sensor.high for sensor in own]
        possible = settings.impossible_spans * (statistics.high - statistics.low)
        self._lowest = np.maximum(statistics.low - possible, lows)
        self._highest = np.minimum(statistics.high + possible, highs)
        harmless = _harmless_excess(statistics, promised, settings)
        self._trained_low = np.maximum(statistics.low - harmless, lows)
        self._trained_high = np.minimum(statistics.high + harmless, highs)
        self._usual_low = np.maximum(self._lowest, self._trained_low).tolist()
        self._usual_high = np.minimum(self._highest, self._trained_high).tolist()
        stuck_after = np.array([sensor.stuck_after or np.inf for sensor in own])
        self._rest_steps = np.maximum(statistics.rest_steps, stuck_after)
        self._least_doubt = least_doubt(promised, size, settings)
        limit = statistics.residual_limit
        self._check = None if limit is None else CrossCheck(statistics, limit, promised, settings)
        self._clock = 0  # counts the steps that were taken, so that a gap kills no input
        self._last = statistics.centre.copy()
        self._seen_at, self._moved_at = np.full(size, _NEVER), np.full(size, _NEVER)
        self._outside, self._untrained = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=bool)
        self._regression: tuple[bytes, Floats, Floats] = (b"", np.zeros(0), np.zeros(0))
        self._well_until = 0.0  # all was well, and none can count as frozen before this step

    def step(self, given: Floats) -> tuple[Floats, Floats, float]:
        """From values with NaN for none: the inputs in sd, the live ones as read, and a variance.

        The second has the mean of each dead input, and the variance is what those add to the
        estimate's.
        """
        statistics, listed = self._statistics, given.tolist()
        self._clock += 1
        usual = all(map(lt, self._usual_low, listed)) and all(map(lt, listed, self._usual_high))
        if usual:
            if all(map(ne, listed, self._last.tolist())):
                self._moved_at.fill(self._clock)
            else:
                self._moved_at[given != self._last] = self._clock
            self._seen_at.fill(self._clock)
            self._last = given.astype(float)
        else:
            fresh = (given > self._lowest) & (given < self._highest)
            self._moved_at[fresh & (given != self._last)] = self._clock
            self._seen_at[fresh] = self._clock
            self._last = np.where(fresh, given, self._last)
        values = (self._last - statistics.centre) / statistics.scale
        well = usual and self._clock < self._well_until
        if well and (not self._check or self._check.all_agree(values)):
            return values, self._last, 0.0
        dead = self._test(given, values)
        if not some(dead):
            return values, self._last, 0.0
        blind = self._estimate_dead(values, dead)
        return values, np.where(dead, statistics.centre, self._last), blind

    def _test(self, given: Floats, values: Floats) -> Mask:
        """Which are dead."""
        dead: Mask = (self._clock - self._seen_at > self._statistics.wait_steps) | self._frozen()
        if self._check:
            self._check.step(values, dead)
            dead |= self._check.distrusted
        far = (given <= self._trained_low) | (given >= self._trained_high)
        if some(far) or some(self._outside):
            patience = self._settings.patience
            self._outside = np.clip(
                self._outside + np.where(far, 1, -1 * (given == given)), 0, patience
            )
            self._untrained = (self._untrained | (self._outside == patience)) & (self._outside > 0)
        well = not (some(dead) or some(self._outside))
        self._well_until = float((self._moved_at + self._rest_steps).min()) if well else 0.0
        return dead

    def _frozen(self) -> Mask:
        frozen: Mask = self._seen_at - self._moved_at >= self._rest_steps
        return frozen

    def _estimate_dead(self, values: Floats, dead: Mask) -> float:
        """Replace them in `values`, and return the variance that this adds to the estimate."""
        statistics = self._statistics
        weights, covariance = self._from_the_living(dead)
        heard_at = np.where(self._frozen(), self._moved_at, self._seen_at)
        if self._check:
            heard_at[self._check.distrusted] = _NEVER
        aged = 2 * (1 - statistics.persistence[dead]) * (self._clock - heard_at[dead])
        kept = np.exp(-aged / covariance.diagonal() / 2)  # of what only its last value knew
        values[dead] += (1 - kept) * (weights.dot(values[~dead]) - values[dead])
        lost = 1 - kept * kept
        influence = statistics.influence[dead] * np.sqrt(lost)
        return float(influence.dot(covariance).dot(influence) + self._least_doubt * lost.sum())

    def _from_the_living(self, dead: Mask) -> tuple[Floats, Floats]:
        """The regression of the dead on the rest, and its covariance. The last one is cached."""
        if self._regression[0] != dead.tobytes():
            correlation, live = self._statistics.correlation, ~dead
            shared = correlation[np.ix_(live, dead)]
            weights = np.linalg.solve(correlation[np.ix_(live, live)], shared).T.astype(float)
            left = correlation[np.ix_(dead, dead)] - weights @ shared
            self._regression = dead.tobytes(), weights, left
        return self._regression[1:]

    def alarms(self) -> list[Alarm]:
        """The monitor has the one for an input that gives no values."""
        if self._clock < self._well_until:
            return []
        statistics, frozen, alarms = self._statistics, self._frozen(), []
        failed = self._check.failed if self._check else np.zeros_like(frozen)
        for i in (frozen | failed | self._untrained).nonzero()[0].tolist():
            name = statistics.names[i]
            if frozen[i]:
                detail = f"the input {name} is frozen, and is estimated from the others"
                alarms.append(Alarm(name, STATUS_NAMES[Status.STUCK], detail))
            if failed[i]:
                detail = f"the input {name} disagrees with the others, and is estimated from them"
                alarms.append(Alarm(name, INCONSISTENT, detail))
            elif self._untrained[i]:
                fitted = f"{statistics.low[i]:.4g} to {statistics.high[i]:.4g}"
                detail = f"{name} is far outside what the model was fitted on, {fitted}"
                alarms.append(Alarm(name, UNTRAINED, detail))
        return alarms

    def snapshot(self) -> Snapshot:
        return {
            **self._KEPT.take(self),
            **nest(check=self._check.snapshot() if self._check else {}),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
        if self._check:
            self._check.restore(part(snapshot, "check"))
        self._well_until = 0.0


def _harmless_excess(statistics: InputStatistics, promised: float, settings: Settings) -> Floats:
    """How far each input may go beyond its fitted range before that matters to the estimate."""
    span = statistics.high - statistics.low
    error = settings.extrapolation_error * np.abs(statistics.influence) + 1e-100  # for each sd
    mattering = settings.untrained_matters_sd * math.sqrt(promised) / error * statistics.scale
    return np.clip(
        mattering, settings.untrained_spans * span, settings.always_untrained_spans * span
    )
