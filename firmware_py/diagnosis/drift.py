"""The distance from the fitted baseline, with every tag in, whatever has been relearned since."""

import numpy as np

from firmware_py.core.arrays import Floats, some
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.diagnosis.baseline import Baseline, Scores
from firmware_py.diagnosis.baselines import PACE
from firmware_py.diagnosis.contributions import along
from firmware_py.diagnosis.coverage import Discount
from firmware_py.diagnosis.knowledge import RELATIONS


class Drift:
    """Until a tag is isolated or a relearn begins, it is the score, and costs nothing more."""

    _KEPT = Kept(value="value", means="means", apart="apart", stale="_stale")

    def __init__(self, like: Floats) -> None:
        self.value = 0.0
        self.means = np.zeros_like(like)  # (K, H, N), about the fitted centre
        self.apart = False  # whether it keeps running means of its own
        self._stale = False  # whether they are from before a gap or a change of phase

    def start_afresh(self) -> None:
        """The means are kept until the next step is taken in, as they tell whether it is blind."""
        self._stale = True

    def part_from(self, means: Floats) -> None:
        """Go on alone from the score's running means, unless it has done so already."""
        if not self.apart:
            self.means[:], self.apart, self._stale = means, True, False

    def observe(self, fitted: Baseline, residuals: Floats, discount: Discount | None) -> Scores:
        """Take in one step's residuals (K, N)."""
        if self._stale:
            self.means[:], self._stale = 0.0, False
        self.means += PACE * (fitted.departures(residuals, discount)[:, None] - self.means)
        return fitted.scores(self.means)

    def is_blind(self, fitted: Baseline, residuals: Floats) -> bool:
        """Whether the tag that shows most of an abnormal drift has no reading now.

        A hot bearing may run off its thermometer's scale, and that is no recovery.
        """
        kind = min(RELATIONS, len(residuals) - 1)
        if self.value <= 1 or not some(missing := np.isnan(residuals[kind])):
            return False
        sizes = along(fitted.features(self.means)[kind, -1], fitted.directions[kind, -1])
        return bool(missing[np.abs(sizes).argmax()])

    def from_nearest(self, baselines: list[Baseline]) -> float:
        """The score with every tag in. The fitted baseline comes first."""
        shifts = [(baseline.centre - baselines[0].centre)[:, None] for baseline in baselines]
        pairs = zip(baselines, shifts, strict=True)
        return min(baseline.scores(self.means - shift).worst for baseline, shift in pairs)

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
