"""The numbers under which a log is likeliest, by Fisher scoring from several starts.

The cost of a value is half its squared innovation plus the log of its predicted sd. Without the
second term a wider band would always win. Numbers are searched as places on stretched axes, on
which a unit is about a factor of e and no bound can be crossed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats
from tools.common.terminal import with_progress
from tools.fit.dbn import settings
from tools.fit.dbn.bank import BankRun

Trial = Callable[[Floats], BankRun]  # from places (members, numbers)
_FAN = [(more, share) for more in (1, 10, 100, 1e3, 1e4) for share in (0.7, 0.2)]  # damping, length


@dataclass(frozen=True)
class Unknown:
    """A number to fit. Its place is 0 at `start`. `sd` is how well it was known, if at all."""

    name: str
    start: float
    low: float = -math.inf
    high: float = math.inf
    sd: float | None = None

    def value(self, place: float) -> float:
        start, low, high = self.start, self.low, self.high
        if math.isfinite(low) and math.isfinite(high):
            share = min(max((start - low) / (high - low), 1e-3), 1 - 1e-3)
            return low + (high - low) / (1 + (1 / share - 1) * math.exp(-place))
        if math.isfinite(low):
            return low + (start - low or 1e-3) * math.exp(place)
        if math.isfinite(high):
            return high - (high - start or 1e-3) * math.exp(-place)
        knee = abs(start) / 10 or 1.0  # a logarithm far from zero, and a line through it
        return knee * math.sinh(math.asinh(start / knee) + place)

    def slope(self, place: float) -> float:
        return (
            self.value(place + settings.TUNED.nudge) - self.value(place - settings.TUNED.nudge)
        ) / (2 * settings.TUNED.nudge)

    @property
    def prior_sd(self) -> float:
        return (
            min(self.sd / self.slope(0.0), settings.TUNED.vague_sd)
            if self.sd
            else settings.TUNED.vague_sd
        )


@dataclass(frozen=True)
class Point:
    """A place, and the cost about it. The information is the log's alone, without the prior's."""

    place: Floats
    cost: float
    gradient: Floats
    information: Floats
    scatter: Floats  # of the gradient over blocks of rows; the information, if the model is right
    run: BankRun  # at the place, and then a nudge along each axis
    damping: float = 1e-3
    settled: bool = False


def costs(run: BankRun) -> Floats:
    """Of each value."""
    size = np.abs(run.innovations)
    tail = settings.TUNED.wild_sd**2 * np.log(np.maximum(size / settings.TUNED.wild_sd, 1.0))
    row_costs: Floats = np.minimum(size, settings.TUNED.wild_sd) ** 2 / 2 + tail + run.log_sd
    return row_costs


def slopes(values: Floats) -> Floats:
    """Along each axis, of any array of a point's `run`."""
    found: Floats = (values[1:] - values[0]) / settings.TUNED.nudge
    return found


class Search:
    """Each lane of the trial counts by its weight."""

    def __init__(
        self, unknowns: Sequence[Unknown], trial: Trial, weights: Sequence[float] = (1.0,)
    ) -> None:
        self._trial, self._weights = trial, np.array(weights)[:, None, None]
        self._prior = np.array([unknown.prior_sd for unknown in unknowns]) ** -2.0

    def starts(self, tried: int, kept: int) -> Floats:
        """The declared numbers, and the best of some drawn about them."""
        spread = np.minimum(self._prior**-0.5, 1.0)
        places = spread * np.random.default_rng(0).normal(size=(tried, len(spread)))
        places[0] = 0.0
        totals = self._costs(places)
        order = [0, *(1 + np.argsort(totals[1:]))]
        best: Floats = places[[i for i in order if totals[i] < np.inf][:kept]]
        return best

    def best(self, starts: Floats, label: str) -> Point | None:
        """All starts descend together, and soon only the best goes on. None if none can run."""
        points = [point for point in self._points(starts) if point] if len(starts) else []
        for done in with_progress(
            range(settings.TUNED.most_rounds), settings.TUNED.most_rounds, label
        ):
            points.sort(key=lambda point: point.cost)
            points = points[:1] if done >= settings.TUNED.rounds_to_prove else points
            if not (moving := [point for point in points if not point.settled]):
                break
            points = [point for point in points if point.settled] + self._moved(moving)
        return min(points, key=lambda point: point.cost, default=None)

    def covariance(self, point: Point) -> Floats:
        """Of the place. It is widened by as much as the rows fall short of being independent."""
        plain = np.linalg.inv(point.information + np.diag(self._prior))
        told = float(np.trace(plain @ point.information))
        excess = max(float(np.trace(plain @ point.scatter)) / told, 1.0) if told > 0 else 1.0
        return np.linalg.inv(point.information / excess + np.diag(self._prior))

    def _moved(self, points: list[Point]) -> list[Point]:
        """Where the usual step fails, a fan of more careful ones is tried in one run."""
        dampings = [point.damping for point in points]
        tried = self._points(np.array([p.place + self._move(p, p.damping) for p in points]))
        for i, point in enumerate(points):
            if (found := tried[i]) is None or found.cost >= point.cost:
                fan = [(max(point.damping, 0.1) * more, share) for more, share in _FAN]
                places = np.array([point.place + s * self._move(point, d) for d, s in fan])
                best = int((totals := self._costs(places)).argmin())
                dampings[i] = fan[best][0]
                tried[i] = self._points(places[[best]])[0] if totals[best] < point.cost else None
        return list(map(_next, points, tried, dampings))

    def _costs(self, places: Floats) -> Floats:
        totals = (costs(self._trial(places)) * self._weights).sum(axis=(1, 2, 3))
        found: Floats = np.nan_to_num(totals + places**2 @ self._prior / 2, nan=np.inf)
        return found

    def _move(self, point: Point, damping: float) -> Floats:
        """Levenberg's step, damped further until it is short enough to trust."""
        curvature = point.information + np.diag(self._prior)
        damping *= point.run.innovations[0].size / 100
        while True:
            move = -np.linalg.solve(curvature + damping * np.eye(len(curvature)), point.gradient)
            if np.abs(move).max() <= settings.TUNED.longest_move:
                return move
            damping *= 2

    def _points(self, places: Floats) -> list[Point | None]:
        count = places.shape[1] + 1
        around = places[:, None] + settings.TUNED.nudge * np.eye(count, count - 1, k=-1)
        run = self._trial(around.reshape(-1, count - 1))
        return [self._point(at, run[i * count : (i + 1) * count]) for i, at in enumerate(places)]

    def _point(self, place: Floats, run: BankRun) -> Point | None:
        row_costs = costs(run) * self._weights
        if not np.isfinite(row_costs).all():
            return None
        innovations, by_log_sd = run.innovations[0], slopes(run.log_sd)
        smooth = np.abs(by_log_sd) < settings.TUNED.steepest
        by_innovation, by_log_sd = smooth * slopes(run.innovations), smooth * by_log_sd
        tamed = settings.TUNED.wild_sd / np.maximum(np.abs(innovations), settings.TUNED.wild_sd)
        by_value = self._weights * (tamed**2 * innovations * by_innovation + by_log_sd)
        by_row, by_error = (
            by_value.sum(axis=(1, 3)),
            tamed * (by_innovation + innovations * by_log_sd),
        )
        by_error, by_log_sd = (
            (np.sqrt(self._weights) * a).reshape(len(place), -1) for a in (by_error, by_log_sd)
        )
        blocks = np.array(
            [b.sum(axis=1) for b in np.array_split(by_row, settings.TUNED.score_blocks, axis=1)]
        )
        blocks -= blocks.mean(axis=0)
        return Point(
            place=place,
            cost=float(row_costs[0].sum() + self._prior @ place**2 / 2),
            gradient=by_row.sum(axis=1) + self._prior * place,
            information=by_error @ by_error.T + 2 * by_log_sd @ by_log_sd.T,
            scatter=blocks.T @ blocks,
            run=run,
        )


def _next(before: Point, after: Point | None, damping: float) -> Point:
    if after is None:
        return replace(before, settled=True)
    enough = settings.TUNED.settled_gain * int(np.count_nonzero(before.run.log_sd[0]))
    return replace(after, damping=damping / 4, settled=before.cost - after.cost < enough)
