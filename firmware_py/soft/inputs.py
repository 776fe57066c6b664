"""A soft sensor's inputs, made fit to use: in sd from their means, with the dead ones estimated.

An input is dead if it has given no value for longer than it usually waits, has not moved for far
longer than it ever rested, or reads what it cannot be. Two things then say what it would read: the
live inputs, by their correlation with it, and its last value, which counts for less as it ages.
What both leave in doubt, times the input's influence, is added to the estimate's variance.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats, Mask, some
from firmware_py.core.report import STATUS_NAMES, UNTRAINED, Status
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.sensors.limits import SensorLimits

# In spans of an input's fitted range, beyond each end of it
_UNTRAINED_SPANS, _IMPOSSIBLE_SPANS = 0.5, 3.0
_EXTRAPOLATION = 0.5  # the share of an effect outside the fitted range that may be wrong
_GETTING_USED = 0.2
_PATIENCE = 10  # steps outside the range before an alarm, and inside it before that clears
_LEAST_DOUBT = 0.05  # of the promised variance, for a dead input that seemed not to matter
_NEVER = -(10**12)


@dataclass(frozen=True)
class InputHabits:
    """What the fitted log showed of each input. The first four arrays are in its own unit."""

    names: tuple[str, ...]
    centre: Floats
    scale: Floats
    low: Floats
    high: Floats
    correlation: Floats  # (inputs, inputs), with an inverse
    persistence: Floats  # its correlation from one step to the next
    wait_steps: Floats  # for which a value stands when no new one comes
    rest_steps: Floats  # for which it may repeat a value
    influence: Floats  # on the estimate, for one sd

    def check(self) -> None:
        """Raises ValueError."""
        size = len(self.names)
        each = (self.centre, self.scale, self.low, self.high, self.persistence, self.influence)
        each += (self.wait_steps, self.rest_steps)  # type: ignore[assignment]
        if (
            not size
            or {a.shape for a in each} != {(size,)}
            or self.correlation.shape != (size, size)
        ):
            raise ValueError("its arrays do not fit its inputs")
        if not (self.scale > 0).all() or not (abs(self.persistence - 0.5) < 0.5).all():
            raise ValueError("each input's scale must be above 0, and its persistence under 1")


class Inputs:
    """`limits` may narrow what an input can read, and let it rest for longer, or for ever."""

    _KEPT = Kept(
        clock="_clock", last="_last", seen_at="_seen_at", moved_at="_moved_at", outside="_outside",
        untrained="_untrained", low="_low", high="_high",
    )  # fmt: skip

    def __init__(
        self, habits: InputHabits, promised: float, limits: Mapping[str, SensorLimits] | None = None
    ) -> None:
        self._habits, size = habits, len(habits.names)
        own = [(limits or {}).get(name, SensorLimits()) for name in habits.names]
        span = habits.high - habits.low
        self._lowest = np.maximum(habits.low - _IMPOSSIBLE_SPANS * span, [a.low for a in own])
        self._highest = np.minimum(habits.high + _IMPOSSIBLE_SPANS * span, [a.high for a in own])
        self._trained_low = np.maximum(habits.low - _UNTRAINED_SPANS * span, self._lowest)
        self._trained_high = np.minimum(habits.high + _UNTRAINED_SPANS * span, self._highest)
        self._low, self._high = habits.low.copy(), habits.high.copy()
        stuck_after = np.array([each.stuck_after or np.inf for each in own])
        self._rest_steps = np.maximum(habits.rest_steps, stuck_after)
        self._least_doubt = promised * (_LEAST_DOUBT + 1 / size)
        self._unsure = (_EXTRAPOLATION * habits.influence) ** 2 + self._least_doubt
        self._clock = 0  # counts the steps that were taken, so that a gap kills no input
        self._last = habits.centre.copy()
        self._seen_at, self._moved_at = np.full(size, _NEVER), np.full(size, _NEVER)
        self._outside, self._untrained = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=bool)
        self._regression: tuple[bytes, Floats, Floats] = (b"", np.zeros(0), np.zeros(0))

    def step(self, given: Floats) -> tuple[Floats, float, float]:
        """From values with NaN for none: the inputs in sd, and two variances of the estimate.

        The first is for the dead inputs, and the second for those outside the known range.
        """
        habits = self._habits
        self._clock += 1
        fresh = (given > self._lowest) & (given < self._highest)
        np.copyto(self._moved_at, self._clock, where=fresh & (given != self._last))
        np.copyto(self._seen_at, self._clock, where=fresh)
        np.copyto(self._last, given, where=fresh)
        values, blind, strange = (self._last - habits.centre) / habits.scale, 0.0, 0.0
        dead = (self._clock - self._seen_at > habits.wait_steps) | self._frozen()
        if some((given <= self._trained_low) | (given >= self._trained_high)) or some(
            self._outside
        ):
            self._count_outside(given)
        if some(outside := (self._last > self._high) | (self._last < self._low)):
            beyond = np.maximum(self._last - self._high, self._low - self._last) / habits.scale
            strange = float(self._unsure.dot(beyond * beyond * (outside & ~dead)))
        if some(dead):
            blind = self._estimate_dead(values, dead)
        return values, blind, strange

    def get_used(self) -> None:
        """A lab result has been taken in, so the known range grows towards where the inputs are."""
        self._low += _GETTING_USED * np.minimum(self._last - self._low, 0.0)
        self._high += _GETTING_USED * np.maximum(self._last - self._high, 0.0)

    def _frozen(self) -> Mask:
        frozen: Mask = self._seen_at - self._moved_at >= self._rest_steps
        return frozen

    def _estimate_dead(self, values: Floats, dead: Mask) -> float:
        """Replace them in `values`, and return the variance that this adds to the estimate."""
        habits = self._habits
        weights, covariance = self._from_the_living(dead)
        heard_at = np.where(self._frozen(), self._moved_at, self._seen_at)[dead]
        aged = 2 * (1 - habits.persistence[dead]) * (self._clock - heard_at)
        kept = np.exp(-aged / covariance.diagonal() / 2)  # of what only its last value knew
        values[dead] += (1 - kept) * (weights.dot(values[~dead]) - values[dead])
        lost = 1 - kept * kept
        influence = habits.influence[dead] * np.sqrt(lost)
        return float(influence.dot(covariance).dot(influence) + self._least_doubt * lost.sum())

    def _from_the_living(self, dead: Mask) -> tuple[Floats, Floats]:
        """The regression of the dead on the rest, and its covariance. The last one is cached."""
        if self._regression[0] != dead.tobytes():
            correlation, live = self._habits.correlation, ~dead
            shared = correlation[np.ix_(live, dead)]
            weights = np.linalg.solve(correlation[np.ix_(live, live)], shared).T.astype(float)
            left = correlation[np.ix_(dead, dead)] - weights @ shared
            self._regression = dead.tobytes(), weights, left
        return self._regression[1:]

    def _count_outside(self, given: Floats) -> None:
        inside = (given > self._trained_low) & (given < self._trained_high)
        change = np.where(inside, -1, given == given)
        self._outside = np.minimum(np.maximum(self._outside + change, 0), _PATIENCE)
        self._untrained = (self._untrained | (self._outside == _PATIENCE)) & (self._outside > 0)

    def alarms(self) -> list[Alarm]:
        """The monitor has the one for an input that gives no values."""
        habits, frozen, alarms = self._habits, self._frozen(), []
        for i in (frozen | self._untrained).nonzero()[0].tolist():
            name = habits.names[i]
            if frozen[i]:
                detail = f"the input {name} is frozen, and is estimated from the others"
                alarms.append(Alarm(name, STATUS_NAMES[Status.STUCK], detail))
            if self._untrained[i]:
                fitted = f"{habits.low[i]:.4g} to {habits.high[i]:.4g}"
                detail = f"{name} is far outside what the model was fitted on, {fitted}"
                alarms.append(Alarm(name, UNTRAINED, detail))
        return alarms

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
