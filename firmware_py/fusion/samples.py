"""Late samples in the fusion filter: each is written into the row of the moment it was drawn.

The newest are noted, with what each added to its row. To take them again, that is taken out of the
rows, which lie in the history or by then in the archive, and the belief is rebuilt.

A model with a common error was fitted on few samples, and the weather may change. So its band is
widened while the samples that are used lie farther out than the model expects.
"""

from collections.abc import Callable

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import JOURNAL, LateSample
from firmware_py.core.gaussian import Gaussian
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.fusion.archive import Archive
from firmware_py.fusion.history import History
from firmware_py.fusion.model import FusionModel
from firmware_py.fusion.rows import OF_THE_LAB, STEPS, Rows

_TOO_OLD = -1  # in place of a row's number


class LateSamples:
    """It changes `belief`, the filter's own, in place. `step_variance` is the plant's in a step."""

    _KEPT = Kept(
        noted="noted",
        numbers="_numbers",
        variances="_variances",
        before="_before",
        band="_band",
        bands_before="_bands_before",
    )

    def __init__(
        self,
        model: FusionModel,
        quantity: Floats,
        rows: Rows,
        history: History,
        belief: Gaussian,
        step_variance: float,
    ) -> None:
        assert model.reference
        self._reference, self._quantity = model.reference, quantity
        self._shared, self._settings = model.common_error, model.settings
        self._step_variance = step_variance
        self._rows, self._history, self._belief = rows, history, belief
        self._archive = Archive(rows, len(belief.mean))
        self.noted = 0
        # Of each noted sample, the oldest first: its row, its variance there, and the lab's columns
        # of that row before it came.
        self._numbers = np.full(JOURNAL, _TOO_OLD)
        self._variances, self._before = np.zeros(JOURNAL), np.zeros((JOURNAL, 3))
        self._band = np.array([1.0, 0.0])  # the EWMA of squared innovations, and their number
        self._bands_before = np.zeros((JOURNAL, 2))
        self._again: int | None = None  # the place of the sample that is being taken again
        self._stale = False  # whether the history's beliefs have yet to follow a changed row
        self._as_new = self.snapshot()

    @property
    def widening(self) -> float:
        """The factor on the model's variance that the samples have shown to be needed."""
        return float(self._band[0])

    def make_room(self) -> None:
        """Call before a row is begun, which may overwrite one."""
        if 0 <= (number := self._archive.next_row) == self._history.next_overwritten:
            self._archive.take(self._history.row(number), self._numbers.tolist())

    def note(self, sample: LateSample) -> None:
        if not self._history.count:
            number, variance = _TOO_OLD, 0.0
        else:
            number, variance = self._locate(sample) or (_TOO_OLD, 0.0)
            if self._archive.next_row < 0:
                oldest = self._history.oldest
                self._archive.start(self._history.marked(oldest), oldest)
        before = np.zeros(3) if number == _TOO_OLD else self._lab_columns(number)
        self._numbers = np.append(self._numbers[1:], number)
        self._variances = np.append(self._variances[1:], variance)
        self._before = np.vstack([self._before[1:], before])
        self._bands_before = np.vstack([self._bands_before[1:], self._band])
        self.noted = min(self.noted + 1, JOURNAL)

    def redo(self, count: int, offer: Callable[[int], None]) -> None:
        places = [p for p in range(JOURNAL - count, JOURNAL) if self._numbers[p] != _TOO_OLD]
        for place in reversed(places):
            self._lab_columns(self._numbers.item(place))[:] = self._before[place]
        self._stale, self._band = bool(places), self._bands_before[JOURNAL - count].copy()
        try:
            for place in range(JOURNAL - count, JOURNAL):
                self._again, self._bands_before[place] = place, self._band
                if place in places:
                    self._before[place] = self._lab_columns(self._numbers.item(place))
                offer(place - (JOURNAL - count))
        finally:
            self._again = None
        self._catch_up()

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        if (found := self._locate(sample)) is None:
            return None
        mean, variance = self._quantity_after(found[0])
        return mean, (variance + found[1]) * self.widening

    def absorb(self, sample: LateSample, doubt: float) -> None:
        if (found := self._locate(sample)) is None:
            raise ValueError("the sample was drawn outside the kept history")
        number, variance = found
        if self._shared and not doubt:
            mean, own = self._quantity_after(number)
            self._learn_band((sample.value - mean) ** 2 / (own + variance))
        self._lab_columns(number)[:] += doubt, 1 / variance, sample.value / variance
        if self._again is None:
            first = self._history.mark_before(number)
            self._replay(self._history.marked(first), first)

    def _quantity_after(self, number: int) -> tuple[float, float]:
        """Its mean and variance, given that row and those before it."""
        first = self._archive.next_row
        if number < first or self._stale:
            then = self._archive.belief(number)
        else:
            first = self._history.mark_before(number)
            then = self._history.marked(first)
        for later in range(first, number + 1):
            self._rows.apply(then, self._history.row(later))
        quantity = self._quantity
        return float(quantity.dot(then.mean)), float(quantity.dot(then.covariance).dot(quantity))

    def _learn_band(self, square: float) -> None:
        settings, (level, count) = self._settings, self._band.tolist()
        square = min(square, settings.band_widest_square * level)
        memory = settings.band_rising_memory if square > level else settings.band_memory
        memory = min(count + 1 + settings.band_prior_results, memory)
        self._band = np.array([max(level + (square - level) / memory, 1.0), count + 1])

    def _catch_up(self) -> None:
        if self._stale:
            self._stale, first = False, self._archive.next_row
            self._replay(self._archive.belief(first), first)

    def _replay(self, belief: Gaussian, first: int) -> None:
        """From the belief before row `first` to the present."""
        self._belief.mean, self._belief.covariance = belief.mean, belief.covariance
        for number in range(first, self._history.count):
            self._history.mark(number, self._belief)
            self._rows.apply(self._belief, self._history.row(number))

    def _lab_columns(self, number: int) -> Floats:
        if number < self._archive.next_row:
            return self._archive.lab_columns(number)
        return self._history.row(number)[OF_THE_LAB]

    def _locate(self, sample: LateSample) -> tuple[int, float] | None:
        """The sample's row and its variance there, which is larger if it was drawn in a gap."""
        if (place := self._again) is not None:
            number = self._numbers.item(place)
            return None if number == _TOO_OLD else (number, self._variances.item(place))
        # A result that came in a stop has waited for this step, which is not the lab's delay.
        waited = max(self._history.latest.item(STEPS) - 1, 0)
        if not -0.5 <= sample.age_steps <= self._reference.max_delay_steps + waited + 0.5:
            return None
        if (nearest := self._history.nearest(sample.age_steps)) is None:
            return None
        unseen = self._shared.noise_variance if self._shared else 0.0
        return nearest[0], self._reference.variance + unseen + nearest[1] * self._step_variance

    def snapshot(self) -> Snapshot:
        return {**self._KEPT.take(self), **nest(archive=self._archive.snapshot())}

    def restore(self, snapshot: Snapshot) -> None:
        """Release 0.2 noted no samples, so its snapshot has no such part."""
        snapshot = snapshot or self._as_new
        self._KEPT.put(self, snapshot)
        self._archive.restore(part(snapshot, "archive"))
