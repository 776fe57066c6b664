"""An asset's summaries over a span of its gateway's time, thinned to what a chart can show."""

import itertools
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Summary
from tools.fleet.db.payloads import stored
from tools.fleet.db.schema import assets, summaries

Span = tuple[float, float]
_POINTS, _MOST_TRACES = 600, 1000


class Series(msgspec.Struct):
    """`low` and `high` are the band of 2 sd. A null marks a time with no summaries."""

    time: list[float]
    value: list[float | None]
    low: list[float | None]
    high: list[float | None]


class Traces:
    """Named lines, of one point a slot: the slot's mean, in the widest band that it had."""

    class Point(NamedTuple):
        value: float
        low: float
        high: float

    def __init__(self) -> None:
        self.points: dict[str, dict[float, Traces.Point]] = {}  # by the time of the slot

    def add(self, time: float, figures: Iterable[tuple[str, float | None, float]]) -> None:
        """Each figure is a name, a value and half the width of its band."""
        found: dict[str, list[tuple[float, float, float]]] = {}
        for name, value, half in figures:
            if value is not None and math.isfinite(abs(value) + half):
                found.setdefault(name, []).append((value, value - half, value + half))
        for name, own in found.items():
            if name in self.points or len(self.points) < _MOST_TRACES:
                values, lows, highs = zip(*own, strict=True)
                point = self.Point(sum(values) / len(values), min(lows), max(highs))
                self.points.setdefault(name, {})[time] = point

    def series(self, name: str, times: list[float]) -> Series:
        own, nothing = self.points.get(name, {}), (None, None, None)
        points = [own.get(time, nothing) for time in times]
        return Series(times, *([point[part] for point in points] for part in range(3)))


def span_of(
    connection: sql.Connection, gateway: int, asset: str, hours: float, end: float | None
) -> Span:
    """With no `end`, up to the asset's latest summary."""
    if end is None:
        own = assets.c.gateway == gateway, assets.c.name == asset.replace("\0", "")
        end = connection.scalar(sql.select(assets.c.time).where(*own)) or 0.0
    return end - 3600 * hours, end


def summaries_of(
    connection: sql.Connection, gateway: int, asset: str, span: Span, limit: int | None = None
) -> Iterator[Summary]:
    own = summaries.c.gateway == gateway, summaries.c.asset == asset.replace("\0", "")
    query = sql.select(summaries.c.payload).where(*own, summaries.c.time.between(*span))
    for payload in connection.scalars(
        query.order_by(summaries.c.time).limit(limit).execution_options(yield_per=500)
    ):
        if summary := stored(payload, Summary):
            yield summary


def slots(found: Iterable[Summary], end: float) -> Iterator[list[Summary]]:
    """At most 600 equal spans, from the first summary to the end."""
    first = math.inf

    def slot(summary: Summary) -> int:
        nonlocal first
        first = min(first, summary.time)
        return int((summary.time - first) / (end - first + 1e-3) * _POINTS)

    return (list(own) for _, own in itertools.groupby(found, slot))


def estimates_in(slot: Sequence[Summary]) -> Iterator[tuple[str, float, float]]:
    return ((name, v.last, 2 * v.sd) for summary in slot for name, v in summary.values.items())


def with_holes(times: Sequence[float]) -> list[float]:
    """A time is put in each wait that is much longer than those near it, where a line must break.

    The waits before and after are judged apart, since the period of summaries may have changed.
    """
    waits, holes = [after - before for before, after in itertools.pairwise(times)], []
    for i, wait in enumerate(waits):
        sides = [side for side in (waits[max(i - 3, 0) : i][::-1], waits[i + 1 : i + 4]) if side]
        long = all(wait > 4 * statistics.median_low(side) for side in sides)
        repeated = any(math.isclose(wait, side[0], rel_tol=0.1) for side in sides)
        if len(waits) > 2 and long and not repeated:
            holes.append(times[i] + wait / 2)
    return sorted([*times, *holes])


def history(connection: sql.Connection, gateway: int, asset: str, span: Span) -> dict[str, Series]:
    traces = Traces()
    for slot in slots(summaries_of(connection, gateway, asset, span), span[1]):
        traces.add(slot[-1].time, estimates_in(slot))
    return {name: traces.series(name, with_holes(list(own))) for name, own in traces.points.items()}
