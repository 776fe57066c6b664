"""When an asset steps: the grid of its own period, laid over cycles or rows that may jitter."""

import math

from firmware_py.core.snapshot import Kept

_EARLY = 0.25  # share of a period by which a row may come early and still count
_UNEVEN_STEPS = 10  # a longer wait is a gap, after which the rows may have another phase
_UNKNOWN_GAP_S = 3600.0  # assumed when the clock has gone back, so that the time away is unknown


class StepGrid:
    KEPT = Kept(stepped_at="_stepped_at", offered_at="_offered_at")

    def __init__(self, period: float, keeps_phase: bool) -> None:
        """With `keeps_phase` the steps add up to the time that passed, however uneven the rows."""
        self._period, self._keeps_phase = period, keeps_phase
        self._stepped_at = math.nan
        self._offered_at = -math.inf

    def has_gone_back(self, time: float) -> bool:
        """Whether the clock was set back unseen, which leaves every age unknown."""
        return time - self._stepped_at < -self._period

    def steps_to(self, time: float) -> int:
        """How many periods have ended since the last step; 0 means that no step is due."""
        period = self._period
        if time - self._stepped_at == period:  # as nearly always
            self._stepped_at = self._offered_at = time
            return 1
        elapsed = 1.0 if math.isnan(self._stepped_at) else (time - self._stepped_at) / period
        if self.has_gone_back(time):
            elapsed = max(_UNKNOWN_GAP_S / period, 2.0)
        # Rows may jitter, but one that comes early is not taken if the next will be nearer.
        early = min(_EARLY, abs(time - self._offered_at) / period / 2)
        self._offered_at = time
        steps = max(0, math.floor(elapsed + early))
        on_grid = steps == 1 or (1 < steps <= _UNEVEN_STEPS and self._keeps_phase)
        if on_grid and not math.isnan(self._stepped_at):
            self._stepped_at += steps * period
        elif steps:
            self._stepped_at = time
        return steps

    def shift_clock(self, seconds: float) -> None:
        self._stepped_at += seconds
        self._offered_at += seconds
