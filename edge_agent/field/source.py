"""What every source of tags is to the poller, and what they all keep track of."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple, Protocol

from edge_agent.field.status import DeviceStatus
from edge_agent.site.devices import LARGEST_FLOAT32
from edge_agent.site.tags import SourceTag

GOOD = "good"
_DOWN_AFTER = 3  # polls in a row in which nothing could be read
_NAMED_TAGS = 5


class Reading(NamedTuple):
    """The value counts only if the quality is good; else it is NaN, or there for people."""

    quality: str
    value: float = math.nan
    new: bool = False


Readings = dict[str, Reading]


def checked(tag: SourceTag, value: float | None) -> Reading:
    """The reading of a value that is already scaled."""
    if value is None or not math.isfinite(value):
        return Reading("missing")
    if tag.valid and not tag.valid[0] <= value <= tag.valid[1]:
        return Reading("invalid")
    return Reading(GOOD, value, True)


def scaled(tag: SourceTag, raw: float | None) -> Reading:
    """The reading of a number as a source that has types of its own gives it."""
    limits = () if tag.missing == () else (-LARGEST_FLOAT32, LARGEST_FLOAT32)
    if raw is None or any(_is_sentinel(raw, code) for code in (*limits, *(tag.missing or ()))):
        return Reading("missing")
    return checked(tag, raw * tag.scale + tag.offset)


def _is_sentinel(raw: float, sentinel: float) -> bool:
    """One that is not a small whole number may have been through a 32-bit float."""
    exact = sentinel == int(sentinel) and abs(sentinel) < 2**64
    return raw == sentinel if exact else math.isclose(raw, sentinel, rel_tol=1e-6)


def backed_off(period: float, misses: int, longest: float) -> float:
    """The wait before the next try, which doubles from the second miss in a row."""
    return max(period, min(period * 2.0 ** min(misses - 1, 30), longest))


class Health:
    """How a source's polls have gone. A problem's words stay the same while it stands."""

    def __init__(self) -> None:
        self.failures = 0  # polls in a row in which nothing could be read
        self.silences = 0  # polls in a row that got no answer at all
        self.problem = ""
        self._polls = self._errors = 0
        self._clock_misses = 0  # reads in a row of the clock tag that drew no answer
        self._last_error = ""
        self._lost: dict[str, int] = {}  # polls in a row in which each tag could not be had
        self._told: object = None

    def note(self, error: str) -> None:
        self._errors += 1
        self._last_error = error

    def polled(self, *, answered: bool, succeeded: bool, lost: Collection[str] = ()) -> None:
        """`lost` are the tags that the source would not give, as against having no value for."""
        self._polls += 1
        self.failures = 0 if succeeded else self.failures + 1
        self.silences = 0 if answered else self.silences + 1
        self._lost = {tag: self._lost.get(tag, 0) + 1 for tag in lost}
        self._word_problem()

    def clock_read(self, *, answered: bool) -> None:
        """The clock tag is read between polls, and while it cannot be there are no polls."""
        self._clock_misses = 0 if answered else self._clock_misses + 1
        self._word_problem()

    def resume(self) -> None:
        """Its source has been opened anew. It is asked at once, and is down until it answers."""
        self.failures, self.silences = max(self.failures, self._clock_misses), 0
        self._clock_misses = 0

    def _word_problem(self) -> None:
        lasting = sorted(tag for tag, polls in self._lost.items() if polls >= _DOWN_AFTER)
        if (told := (self.up, self.up and lasting)) == self._told:
            return
        self._told, self.problem = told, ""
        if not self.up:
            self.problem = f"cannot be read: {self._last_error}"
        elif lasting:
            more = len(lasting) - _NAMED_TAGS
            names = ", ".join(lasting[:_NAMED_TAGS]) + (f" and {more} more" if more > 0 else "")
            self.problem = f"does not give {names}: {self._last_error}"

    @property
    def up(self) -> bool:
        return max(self.failures, self._clock_misses) < _DOWN_AFTER

    def status(self) -> DeviceStatus:
        return DeviceStatus(self.up, self._polls, self._errors, self._last_error)


class Source(Protocol):
    """Only its line's thread calls it, so it may block."""

    health: Health

    def poll(self, time: float) -> Iterator[Readings]:
        """Read every tag, and tell `health` how that went.

        It yields between requests, so that the line can be used for something more urgent. What
        it yields together reaches the same cycle.
        """

    def expects_silence(self) -> bool:
        """Whether its next request is likely to cost the line a timeout."""

    def close(self) -> None:
        """Let go of the connection. A later poll makes another."""
