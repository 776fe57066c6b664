"""The last few lab results, with all that is needed to unlearn them.

What a learner has learned is small but for its candidates. The small part is copied before each
result. The candidates have one second copy, which lags behind: it takes each lesson only when that
leaves the journal. Only that copy is stored, as the journal's lessons make the other from it.
"""

from collections.abc import Iterator

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import JOURNAL
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.soft.candidates import Candidates
from firmware_py.soft.lesson import Lesson
from firmware_py.soft.row import Layout

SAMPLE, ARRIVAL = 0, 1  # the two rows of an entry


class Journal:
    """Entries are numbered from 0 as they come. `slot` says where one is in the arrays."""

    _KEPT = Kept(count="count", rows="rows", clocks="clocks", lessons="_lessons")

    def __init__(self, layout: Layout, lagging: Candidates, learned: Snapshot) -> None:
        self._layout, self._lagging, self.count = layout, lagging, 0
        self.rows = np.zeros((JOURNAL, 2, layout.width))
        self.clocks = np.full((JOURNAL, 2), np.nan)  # NaN for a row that there was not
        self._lessons = np.full((JOURNAL, len(Lesson._fields)), np.nan)
        self._learned = {key: np.stack([array] * JOURNAL) for key, array in learned.items()}

    def __len__(self) -> int:
        return min(self.count, JOURNAL)

    def newest(self, count: int) -> list[int]:
        """The slots of so many entries, oldest first."""
        return [number % JOURNAL for number in range(self.count - count, self.count)]

    def add(self, live: Candidates) -> int:
        """Make room for an entry, and return its slot."""
        slot = self.count % JOURNAL
        if not self.count:
            self._lagging.restore(live.snapshot())
        elif self.count >= JOURNAL:
            self._teach(self._lagging, slot)
        self.count += 1
        self.clocks[slot] = np.nan
        return slot

    def begin(self, slot: int, learned: Snapshot) -> None:
        """The entry's result is about to be judged."""
        self._lessons[slot] = np.nan
        for key, array in learned.items():
            self._learned[key][slot] = array

    def record(self, slot: int, lesson: Lesson) -> None:
        self._lessons[slot] = lesson

    def rewind(self, live: Candidates, count: int) -> Snapshot:
        """Put `live` as it was before the newest `count` entries, and return the small part."""
        self._rebuild(live, len(self) - count)
        slot = self.newest(count)[0]
        return {key: np.array(array[slot]) for key, array in self._learned.items()}

    def _rebuild(self, live: Candidates, entries: int) -> None:
        live.restore(self._lagging.snapshot())
        for slot in self.newest(len(self))[:entries]:
            self._teach(live, slot)

    def rows_between(self, after: float, until: float) -> Iterator[tuple[Floats, float]]:
        for slot, which in np.argwhere((self.clocks > after) & (self.clocks <= until)).tolist():
            yield self.rows[slot, which], self.clocks.item(slot, which)

    def _teach(self, candidates: Candidates, slot: int) -> None:
        if not np.isnan(self._lessons[slot, 0]):
            regressors = self.rows[slot, SAMPLE, self._layout.regressors]
            candidates.learn(regressors, Lesson(*self._lessons[slot].tolist()))

    def snapshot(self, live: Candidates) -> Snapshot:
        """Of itself, and of the candidates as they were before its first entry."""
        learned = {key: array.copy() for key, array in self._learned.items()}
        own = {**self._KEPT.take(self), **nest(learned=learned)}
        return {**nest(journal=own), **(self._lagging if self.count else live).snapshot()}

    def restore(self, snapshot: Snapshot, live: Candidates) -> None:
        own = part(snapshot, "journal")
        self._KEPT.put(self, own)
        self._learned = {key: array.copy() for key, array in part(own, "learned").items()}
        self._lagging.restore(snapshot)
        self._rebuild(live, len(self))
