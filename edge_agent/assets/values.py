"""A value with its quality and age: the one account of how far a number may be believed.

Quality is ordered, so whatever is derived from several values takes the least quality and the
oldest time among them. Each user of a value asks for the quality that it needs:

    a controller           LIVE, or read within its own period
    another estimator      HELD or better, and new
    a register, a metric   COASTING or better
"""

import math
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import NamedTuple

from edge_agent.field.standing import standing_name


class Quality(IntEnum):
    BAD = 0  # an estimate with nothing behind it; what is made from it is bad at once
    MISSING = 1  # there is no good value now, which an estimator may bridge for a while
    COASTING = 2  # an estimate that goes on by its model, as its readings are overdue
    HELD = 3  # good, but some source has had no new reading when one was due
    LIVE = 4

    @property
    def usable(self) -> bool:
        return self >= Quality.COASTING


class QualifiedValue(NamedTuple):
    number: float
    quality: Quality
    read_at: float  # when the oldest reading behind it was new; -inf if that is not known


Standing = Mapping[str, QualifiedValue]
NO_VALUE = QualifiedValue(math.nan, Quality.MISSING, -math.inf)


class TagWatch:
    """Gives a quality and a time to the tags that come from a device or a log.

    A tag is live until its next value is due. After that it is held if its source still vouches
    for it. A log may not say so, and then the tag is missing.
    """

    def __init__(self, live_for_s: Mapping[str, float]) -> None:
        self._tags = [(tag, standing_name(tag), seconds) for tag, seconds in live_for_s.items()]
        self._vouched: set[str] = set()  # those whose source is known to say when they stand

    @property
    def tags(self) -> Collection[str]:
        return [tag for tag, _, _ in self._tags]

    def continue_from(self, old: "TagWatch") -> None:
        self._vouched |= old._vouched

    def observe(
        self, time: float, new: Mapping[str, float], standing: dict[str, QualifiedValue]
    ) -> None:
        for tag, vouching, live_for_s in self._tags:
            if vouching in new:
                self._vouched.add(tag)
            if tag in new:
                standing[tag] = QualifiedValue(new[tag], Quality.LIVE, time)
                continue
            number, _, read_at = standing.get(tag, NO_VALUE)
            on_time = 0 <= time - read_at < live_for_s
            if vouching in new:
                number, quality = new[vouching], Quality.LIVE if on_time else Quality.HELD
            elif tag in self._vouched:
                number, quality = math.nan, Quality.MISSING
            else:
                quality = Quality.LIVE if on_time else Quality.MISSING
            standing[tag] = QualifiedValue(number, quality, read_at)
