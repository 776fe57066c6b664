"""The past beyond the history's rows, condensed so that a lab result can still be withdrawn.

Any number of Kalman steps can be condensed into one map from the belief before them to the belief
after them, and two such maps compose into a third (Särkkä and García-Fernández 2021, "Temporal
parallelization of Bayesian smoothers"). The archive keeps one map for each stretch between two
recent samples, and the samples apart from the maps. Months between samples cost no more memory
than minutes, and the present belief can be rebuilt with any of those samples changed.
"""

import copy
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import JOURNAL
from firmware_py.core.gaussian import Gaussian, inverse, symmetric
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.fusion.rows import OF_THE_LAB, Rows

_NO_ROW = -1


@dataclass(slots=True)
class Stretch(Gaussian):
    """Given the state x before it, the state after it is N(`mean` + `reach` x, `covariance`).

    Its readings say of x what `information` and `evidence` do: a log likelihood of
    evidence . x - x' information x / 2. The first stretch has no `reach`, and so is a belief.
    """

    reach: Floats = field(kw_only=True)
    information: Floats = field(kw_only=True)
    evidence: Floats = field(kw_only=True)
    end: int = _NO_ROW  # the number of its last row, once it is closed
    lab: Floats = field(default_factory=lambda: np.zeros(3))  # of that row, not yet applied

    @classmethod
    def empty(cls, states: int) -> "Stretch":
        vector, matrix = np.zeros(states), np.zeros((states, states))
        return cls(vector, matrix, reach=np.eye(states), information=matrix, evidence=vector)

    def predict(self, transition: Floats, noise: Floats, drive: Floats | None = None) -> None:
        Gaussian.predict(self, transition, noise, drive)
        self.reach = transition.dot(self.reach)

    def update(self, observation: Floats, noise: Floats, readings: Floats) -> None:
        cross, seen = observation.dot(self.covariance), observation.dot(self.reach)
        precision = inverse(cross.dot(observation.T) + noise)
        gain, weighted = cross.T.dot(precision), seen.T.dot(precision)
        innovation = readings - observation.dot(self.mean)
        self.information = self.information + weighted.dot(seen)
        self.evidence = self.evidence + weighted.dot(innovation)
        self.mean = self.mean + gain.dot(innovation)
        self.reach = self.reach - gain.dot(seen)
        reduced = self.covariance - gain.dot(cross)  # and Joseph's form, as in `Gaussian`
        reduced += (gain.dot(noise) - reduced.dot(observation.T)).dot(gain.T)
        self.covariance = symmetric(reduced)

    def then(self, later: "Stretch") -> "Stretch":
        """Both stretches as one, which ends as the later one does."""
        shrink = np.linalg.inv(np.eye(len(self.mean)) + self.covariance @ later.information)
        onward, back = later.reach @ shrink, (shrink @ self.reach).T
        surprise = later.evidence - later.information @ self.mean
        return Stretch(
            later.mean + later.reach @ self.mean + onward @ self.covariance @ surprise,
            later.covariance + symmetric(onward @ self.covariance @ later.reach.T),
            reach=onward @ self.reach,
            information=self.information + symmetric(back @ later.information @ self.reach),
            evidence=self.evidence + back @ surprise,
            end=later.end,
            lab=later.lab,
        )


_STRETCH = Kept(
    **{name: name for name in ("mean", "covariance", "reach", "information", "evidence", "lab")},
    end="end",
)


class Archive:
    """It holds every row before `next_row`, which is negative until it is started."""

    def __init__(self, rows: Rows, states: int) -> None:
        self._rows, self._states = rows, states
        self._stretches = [Stretch.empty(states)]  # the last is open
        self.next_row = _NO_ROW

    def start(self, belief: Gaussian, next_row: int) -> None:
        first = self._stretches[0]
        first.mean, first.covariance, first.reach = belief.mean, belief.covariance, 0 * first.reach
        self.next_row = next_row

    def take(self, row: Floats, noted: Collection[int]) -> None:
        """Take the next row. `noted` has the numbers of those whose samples may yet change."""
        last, number = self._stretches[-1], self.next_row
        self.next_row += 1
        if number not in noted:
            self._rows.apply(last, row)
            return
        last.end, last.lab, row = number, row[OF_THE_LAB].copy(), row.copy()
        row[OF_THE_LAB] = 0.0
        self._rows.apply(last, row)
        self._stretches.append(Stretch.empty(self._states))
        if len(self._stretches) > JOURNAL + 1:
            i = next(i for i, stretch in enumerate(self._stretches) if stretch.end not in noted)
            self._stretches[i : i + 2] = [self._joined(*self._stretches[i : i + 2])]

    def lab_columns(self, number: int) -> Floats:
        """Those of a noted row, for the caller to change."""
        return next(stretch.lab for stretch in self._stretches if stretch.end == number)

    def belief(self, number: int) -> Gaussian:
        """After a noted row, or else after the newest row that it holds."""
        whole = self._stretches[0]
        for stretch in self._stretches[1:]:
            if whole.end == number:
                break
            whole = self._joined(whole, stretch)
        belief = Gaussian(whole.mean, whole.covariance)
        self._rows.apply_lab(belief, whole.lab)
        return belief

    def _joined(self, earlier: Stretch, later: Stretch) -> Stretch:
        earlier = copy.copy(earlier)
        self._rows.apply_lab(earlier, earlier.lab)
        return earlier.then(later)

    def snapshot(self) -> Snapshot:
        spare = [Stretch.empty(self._states)] * (JOURNAL + 1 - len(self._stretches))
        return {
            **_STRETCH.take_each([*self._stretches, *spare]),
            "next_row": np.array(self.next_row),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.next_row = int(snapshot["next_row"])
        closed = np.count_nonzero(snapshot["end"] != _NO_ROW)
        self._stretches = [Stretch.empty(self._states) for _ in range(closed + 1)]
        for i, stretch in enumerate(self._stretches):
            _STRETCH.put(stretch, {key: a[i] for key, a in snapshot.items() if key != "next_row"})
