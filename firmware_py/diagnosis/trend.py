"""Whether the distance from the fitted baseline is growing.

A fault may grow over an hour or a year. So the logarithm of the distance has a fast and a slow
EWMA, whose memories lengthen with the time for which the plant has been in trouble.
"""

import math
from typing import Literal

from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.settings import DEFAULTS, Settings

_DIRECTIONS: tuple[Literal["steady", "rising", "falling"], ...] = ("steady", "rising", "falling")
_FAST_STEPS, _FAST_SHARE, _SLOWER = 6.0, 1 / 16, 4.0  # the memories; the share is of the age
_OLDEST = 20_000  # steps, past which the memories lengthen no more
_FLOOR, _CEILING = 0.25, 1e12  # scores. Under the first there is only a healthy plant's noise


class Trend:
    """Levels are the logarithms of scores."""

    _KEPT = Kept(
        level="level",
        slow="_slow",
        sign="_sign",
        age="_age",
        onset="_onset",
        peak="_peak",
        peak_age="_peak_age",
    )

    def __init__(self, patience: int, settings: Settings = DEFAULTS) -> None:
        """So many steps with no new high show that even a slow fault has settled."""
        self._patience, self._settings = patience, settings
        self._rising, self._steady = map(math.log, (settings.rising_ratio, settings.steady_ratio))
        self._new_high = math.log(settings.new_high_ratio)
        self.level = self._slow = math.log(_FLOOR)
        self._sign = 0
        self._age = 0  # steps of trouble
        self._onset = self._peak = self.level  # the worst as the trouble set in, and since
        self._peak_age = 0

    @property
    def direction(self) -> Literal["steady", "rising", "falling"]:
        return _DIRECTIONS[self._sign]

    def observe(self, score: float, troubled: bool) -> None:
        """`troubled` is whether an alarm stands, or the plant is being relearned."""
        self._age = self._age + 1 if troubled else 0
        level = math.log(min(score, _CEILING)) if score > _FLOOR else math.log(_FLOOR)
        memory = max(_FAST_STEPS, _FAST_SHARE * min(self._age, _OLDEST))
        self.level += (level - self.level) / memory
        self._slow += (level - self._slow) / (_SLOWER * memory)
        gap = self.level - self._slow
        if not troubled:
            self._sign = 0
        elif abs(gap) > self._rising:
            self._sign = 1 if gap > 0 else -1
        elif gap * self._sign < self._steady:
            self._sign = 0
        if self._age <= self._settings.onset_steps:
            self._onset = self._peak = max(self.level, self._onset) if troubled else self.level
            self._peak_age = self._age
            if self._age == self._settings.onset_steps:  # a step that is over is no trend
                self._slow = self.level
        elif self.level > self._peak + self._new_high * min(self._patience / self._age, 1.0):
            self._peak, self._peak_age = self.level, self._age

    @property
    def is_young(self) -> bool:
        """Whether the trouble is too new to tell a step from the start of a climb."""
        return self._age <= self._settings.young_steps

    @property
    def is_rising(self) -> bool:
        """Whether it climbs now, and not only as the averages take in a sudden change."""
        return self._sign > 0 and self._age > self._settings.onset_steps

    @property
    def is_growing(self) -> bool:
        """Whether the trouble has grown since it set in, and has neither settled nor been mended.

        Wear pauses. So it has settled only after no new high for twice as long as it took to grow,
        or for as long as its patience.
        """
        settings = self._settings
        grown = self._peak - self._onset > math.log(settings.grown_ratio)
        mended = self._peak - self.level > math.log(settings.recovered_ratio)
        settled = self._age - self._peak_age > min(2 * self._peak_age, self._patience)
        return grown and not mended and not settled

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
