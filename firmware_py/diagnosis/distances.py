"""The score and the drift: how far the plant is from the nearest baseline, and from the fitted one.

It also holds the relearning, which adds a baseline, and the watch that keeps that honest.
"""

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.diagnosis.baseline import Scores
from firmware_py.diagnosis.baselines import FEWEST_STEPS, Baselines
from firmware_py.diagnosis.coverage import Coverage
from firmware_py.diagnosis.drift import Drift
from firmware_py.diagnosis.knowledge import Knowledge
from firmware_py.diagnosis.settings import Settings
from firmware_py.diagnosis.trend import Trend
from firmware_py.diagnosis.worsening import Worsening

_MOST_STEPS = 10**9
_NO_VIEWS = np.zeros(0)


class Distances:
    """`margin` multiplies every limit."""

    def __init__(self, knowledge: Knowledge, margin: float, settings: Settings) -> None:
        self._margin, levels = margin, knowledge.levels
        self.baselines = Baselines(knowledge, settings)
        self.coverage = None
        if levels and len(levels.views):
            self.coverage = Coverage(levels, knowledge.rows, settings)
        share, bounds = settings.relearning_share, settings.relearning_steps
        self._usual_learning = int(np.clip(share * knowledge.rows, *bounds))  # steps
        self.drift = Drift(self.baselines.fitted_means)
        self.trend = Trend(self._usual_learning, settings)
        self.worsening = Worsening(self.trend, settings)

    @property
    def learning(self) -> bool:
        return self.baselines.steps_left > 0

    def relearn(self, steps: int | None, alarmed: bool) -> None:
        """`alarmed` is whether an alarm stands. Raises ValueError."""
        if self.learning:
            raise ValueError("it is learning already; revert stops that")
        steps = self._usual_learning if steps is None else steps
        if not FEWEST_STEPS <= steps <= _MOST_STEPS:
            raise ValueError(
                f"learning takes from {FEWEST_STEPS} to {_MOST_STEPS:,} of the asset's periods"
            )
        self.worsening.begin(alarmed)
        self.drift.part_from(self.baselines.fitted_means)
        self.baselines.begin(steps)

    def revert(self) -> None:
        """Raises ValueError."""
        self.baselines.revert()
        self.worsening.forget()

    def start_afresh(self) -> None:
        self.baselines.start_afresh()
        self.drift.start_afresh()

    def forget_isolated(self) -> None:
        """The score's evidence so far came from a tag that is now out. The drift keeps it."""
        self.drift.part_from(self.baselines.fitted_means)
        self.baselines.start_afresh()

    def score(self, phase: int, residuals: Floats) -> Scores:
        """Take in one step's residuals (K, N)."""
        discount = self.coverage.discount if self.coverage else None
        return self.baselines.observe(phase, residuals, discount)

    def follow(
        self,
        phase: int,
        residuals: Floats,
        unisolated: Floats | None,
        scores: Scores | None,
        score: float,
        troubled: bool,
    ) -> None:
        """Move the drift and its trend on. `scores` are this step's, and None while learning.

        `unisolated` are the residuals with any isolated tags left in.
        """
        drift = self.drift
        drift.apart = scores is None or unisolated is not None or self.baselines.count > 0
        if scores is None or drift.apart:
            discount = self.coverage.fitted_discount if self.coverage else None
            whole = residuals if unisolated is None else unisolated
            if drift.is_blind(self.baselines.fitted[phase], whole):
                return
            scores = drift.observe(self.baselines.fitted[phase], whole, discount)
            score = scores.worst / self._margin
        drift.value = score
        self.trend.observe(scores.middle / self._margin, troubled)

    def learn(self, phase: int, residuals: Floats) -> None:
        earlier = self.baselines.count
        self.worsening.observe_learning()
        self.baselines.learn(phase, residuals, self.coverage.viewed if self.coverage else _NO_VIEWS)
        if not self.learning:
            self.worsening.finish(earlier)

    def watch(self) -> None:
        """Whether the plant has gone on past what was accepted at a relearn."""
        if self.baselines.count:
            self.worsening.observe(self.baselines.active, self.baselines.count)

    def with_every_tag(self, phase: int) -> float:
        """The score, were no tag isolated."""
        return self.drift.from_nearest(self.baselines.every(phase)) / self._margin

    def resume(self) -> None:
        """After the parts have been restored."""
        for which in range(1, self.baselines.count + 1):
            self.worsening.adopt(which, self.baselines.distance_of(which) / self._margin)
