"""The small lines in the lists of assets, as coordinates in a box of 100 by 100."""

from collections.abc import Sequence
from typing import NamedTuple

from tools.fleet.db.headline import Headline

_ABOVE_LIMIT = 1.2  # a score's scale always shows its limit of 1


class Sparkline(NamedTuple):
    points: str
    limit: float | None  # the height of a score's limit
    start: float
    end: float
    low: float
    high: float


def sparkline(headline: Headline, beside: Sequence[Headline] = ()) -> Sparkline | None:
    """On the same scales as those `beside` it that it can be compared with by eye."""
    if len(headline.points) < 2:
        return None
    alike = [headline, *(other for other in beside if _are_alike(headline, other))]
    times, values = zip(*(point for line in alike for point in line.points), strict=True)
    start, end, low, high = min(times), max(times), min(values), max(values)
    if headline.scored:
        low, high = min(low, 0.0), max(high, _ABOVE_LIMIT)

    def height(value: float) -> float:
        return 95 - 90 * (value - low) / (high - low) if high > low else 50.0

    points = " ".join(
        f"{100 * (time - start) / ((end - start) or 1):.1f},{height(value):.0f}"
        for time, value in headline.points
    )
    limit = round(height(1.0)) if headline.scored else None
    return Sparkline(points, limit, start, end, low, high)


def _are_alike(one: Headline, other: Headline) -> bool:
    """All scores have one meaning. Estimates are of one quantity only if they are of one model."""
    if one.scored or other.scored:
        return one.scored and other.scored
    return one.model is not None and one.model == other.model
