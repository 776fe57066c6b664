"""Where the plant is going if its inputs stay as they are, and when it will cross a limit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import Gaussian, diagonal
from firmware_py.core.snapshot import Kept, Snapshot
from firmware_py.dbn.plan import Knowns
from firmware_py.dbn.slices import Slices


@dataclass(frozen=True)
class Forecast:
    """Row k is k + 1 steps ahead."""

    names: tuple[str, ...]
    mean: Floats  # (steps, names)
    sd: Floats

    def steps_until(
        self, name: str, low: float = -math.inf, high: float = math.inf
    ) -> tuple[float, float]:
        """Until the band of 2 sd leaves the limits, and until the mean does; inf for never."""
        mean, sd = (array[:, self.names.index(name)] for array in (self.mean, self.sd))
        crossed = [(mean - margin <= low) | (mean + margin >= high) for margin in (2 * sd, 0.0)]
        soonest, likely = (
            float(steps.argmax() + 1) if steps.any() else math.inf for steps in crossed
        )
        return soonest, likely


@dataclass(frozen=True)
class Outlook:
    """A forecast that is kept up as the filter runs. `limits` has (low, high) for each variable."""

    steps: int
    limits: Mapping[str, tuple[float, float]]
    pace: int = 10  # steps of it that are worked out in each step of the filter
    step_s: float = 1.0  # the time to a limit is given in these


def look_ahead(
    slices: Slices, belief: Gaussian, knowns: Knowns, names: Sequence[str], steps: int
) -> tuple[Gaussian, Floats]:
    """The belief so many steps on, and the (mean, sd) of each name at each step."""
    places, path = [slices.names.index(name) for name in names], np.empty((steps, 2, len(names)))
    for row in path:
        joint = slices.advance(belief, knowns)
        row[0], row[1] = joint.mean[0, places], np.sqrt(diagonal(joint.covariance)[0, places])
        belief = slices.carried(joint)
    return belief, path


class RollingForecast:
    """Works a little at each step, so that no cycle is long, then starts from the present."""

    _KEPT = Kept(
        mean="_mean",
        covariance="_covariance",
        path="_path",
        done="_done",
        age="_age",
        result="_result",
    )

    def __init__(self, slices: Slices, outlook: Outlook) -> None:
        self._slices, self._outlook, self._names = slices, outlook, tuple(outlook.limits)
        self.outputs = tuple(
            f"{kind}.{n}" for kind in ("forecast", "time_to_limit") for n in self._names
        )
        self._mean, self._covariance = (
            np.zeros((1, slices.size)),
            np.zeros((1, slices.size, slices.size)),
        )
        self._path = np.zeros((outlook.steps, 2, len(self._names)))
        self._result = np.full((4, len(self._names)), np.nan)  # mean, sd; soonest, likely
        self._done = self._age = 0

    def step(self, present: Gaussian, knowns: Knowns) -> None:
        outlook, self._age = self._outlook, self._age + 1
        belief = Gaussian(self._mean, self._covariance) if self._done else present
        # The first is made at once, so that there never is an estimate without it.
        steps = min(
            outlook.steps - self._done,
            outlook.steps if np.isnan(self._result).any() else outlook.pace,
        )
        belief, self._path[self._done : self._done + steps] = look_ahead(
            self._slices, belief, knowns, self._names, steps
        )
        self._mean, self._covariance = belief.mean.copy(), belief.covariance.copy()
        began, self._done = self._done // outlook.pace, (self._done + steps) % outlook.steps
        if not self._done:
            whole = Forecast(self._names, self._path[:, 0], self._path[:, 1])
            times = [whole.steps_until(name, *limits) for name, limits in outlook.limits.items()]
            self._result, self._age = np.vstack([self._path[-1], np.transpose(times)]), began

    def figures(self) -> tuple[Floats, Floats]:
        """The value and sd of each output. A limit that is not reached gives the horizon."""
        outlook = self._outlook
        soonest, likely = np.clip(self._result[2:] - self._age, 0, outlook.steps) * outlook.step_s
        return np.append(self._result[0], likely), np.append(
            self._result[1], (likely - soonest) / 2
        )

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)
