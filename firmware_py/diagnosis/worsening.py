"""Keeps `relearn` from hiding a machine that is failing.

An operator vouches for the plant as it is, and not for where it is heading. So each learned
baseline comes with the distance from the fitted one that was accepted, and an alarm stands while
the plant is well beyond that. If the plant was still getting worse at the command, the alarm
stands from then until it has settled or been mended. A trouble that was too new to judge at the
command is judged during the learning.

A plant that has once outgrown what was accepted is trusted less: its alarm is slower to end, and
comes back sooner.

Levels are the logarithms of scores against the fitted baseline, as `Trend.level` is.
"""

import math

import numpy as np

from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.baselines import MOST_LEARNED
from firmware_py.diagnosis.settings import DEFAULTS, Settings
from firmware_py.diagnosis.trend import Trend


class Worsening:
    _KEPT = Kept(
        beyond="_beyond",
        growing="_growing",
        ended_alarm="_ended_alarm",
        outgrown="_outgrown",
        accepted="_accepted",
        at_command="_at_command",
        seen="_seen",
        sums="_sums",
        excess="_excess",
    )

    def __init__(self, trend: Trend, settings: Settings = DEFAULTS) -> None:
        self._trend, self._settings = trend, settings
        self._beyond = False  # of the level that was accepted
        self._growing = False  # and not settled since the command
        self._ended_alarm = False  # whether an alarm stood at the command
        self._outgrown = False  # whether it has been beyond, since the last learning
        self._accepted = np.full(MOST_LEARNED, np.nan)  # with each learned baseline, oldest first
        self._at_command = 0.0
        self._excess = 0.0  # over the accepted level, smoothed
        self._seen, self._sums = 0, np.zeros(2)  # steps of learning; their levels, and the squares

    @property
    def standing(self) -> bool:
        return self._beyond or self._growing

    @property
    def _getting_worse(self) -> bool:
        return self._trend.is_growing or self._trend.is_rising

    def begin(self, alarmed: bool) -> None:
        """At the command to relearn."""
        self._at_command, self._ended_alarm = self._trend.level, alarmed
        self._growing, self._beyond, self._outgrown = self._getting_worse, False, False
        self._seen, self._sums[:] = 0, 0.0

    def observe_learning(self) -> None:
        level = self._trend.level
        self._seen += 1
        if self._seen <= self._settings.onset_steps:  # a new duty may begin with the command
            self._at_command = max(self._at_command, level)
            self._sums[:] = self._seen * level, self._seen * level**2
        else:
            self._sums += level, level**2
        if self._ended_alarm and self._trend.is_young and self._trend.is_growing:
            self._growing = True
        self._judge(level, self._at_command, self._settings.worse_while_learning)

    def finish(self, earlier: int) -> None:
        """The learning has added a baseline to so many `earlier` ones."""
        if earlier == MOST_LEARNED:
            self._accepted[:-1], earlier = self._accepted[1:], earlier - 1
        mean, square = self._sums / max(self._seen, 1)
        usual_top = mean + math.sqrt(max(square - mean**2, 0.0))
        self._accepted[earlier] = min(usual_top, self._at_command) if self.standing else usual_top
        self._excess = float(self._trend.level - self._accepted[earlier]) if self.standing else 0.0

    def observe(self, active: int, count: int) -> None:
        """`active` is the baseline that the plant is nearest to: 0, or one of `count` learned."""
        settings, which = self._settings, count if self.standing or not active else active
        accepted, ratio = self._accepted.item(which - 1), settings.worse_after_learning
        excess = self._trend.level - accepted if active or self.standing else 0.0
        # A passage from one baseline to another must not tell as much as a lasting rise.
        bounded = min(excess, 2 * (self._limit(accepted, ratio) - accepted))
        self._excess += (bounded - self._excess) / settings.worsening_steps
        after_repair = excess + math.log(settings.recovered_ratio) / 2
        self._excess = min(self._excess, after_repair)
        self._judge(accepted + self._excess, accepted, ratio)
        self._outgrown = self._outgrown or self._beyond

    def adopt(self, which: int, score: float) -> None:
        """Release 0.2 stored no level with a learned baseline, so that of its centre stands in."""
        if math.isnan(self._accepted[which - 1]):
            self._accepted[which - 1] = math.log(
                self._settings.worse_after_learning * max(score, 1)
            )

    def forget(self) -> None:
        self._beyond = self._growing = self._outgrown = False

    def _limit(self, accepted: float, ratio: float) -> float:
        farther = math.exp(accepted / 2) + self._settings.least_worsening
        return max(accepted + math.log(ratio), 2 * math.log(farther), 0.0)

    def _judge(self, level: float, accepted: float, ratio: float) -> None:
        self._growing = self._growing and self._getting_worse
        limit = self._limit(accepted, ratio)
        bar = (accepted + limit) / 2 if self._beyond else limit
        if self._outgrown and bar > 0:  # a level under 0 is the fitted health
            bar = max((accepted + bar) / 2, 0.0)
        self._beyond = bool(level > bar)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
