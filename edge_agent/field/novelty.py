"""Whether a value that was read is good by its quality tag, and whether it is a new result.

An instrument repeats one result until it has the next. Counted at each poll, it would pass for
several that agree. When in doubt a result is not counted: one lost costs less than one doubled.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from edge_agent.field.source import GOOD, Reading, Readings
from edge_agent.site.tags import SourceTag


@dataclass(slots=True)
class _Result:
    """The last one counted, or found at the start."""

    value: float
    time: float
    counter: float  # as read before the value
    counter_after: float  # and after it; if they differ, the value may belong to either
    interrupted: bool = False  # the counter has been out of sight since


class Novelty:
    def __init__(self, tags: Mapping[str, SourceTag], period: float, resumed: bool) -> None:
        """`resumed` says that an earlier run may have counted what the source holds at first."""
        self._tags, self._period, self._resumed = tags, period, resumed
        self._results: dict[str, _Result] = {}

    def counter_moved(self, name: str, counter: Reading) -> bool:
        last = self._results.get(name)
        return counter.quality == GOOD and (last is None or counter.value != last.counter)

    def qualify(
        self, name: str, found: Readings, time: float, counter_after: Reading | None = None
    ) -> Reading:
        """`counter_after` is for a counter that was not read at one moment with its value."""
        tag, reading = self._tags[name], found[name]
        counter = found[tag.new_counter] if tag.new_counter else reading
        after = counter_after or counter
        if (last := self._results.get(name)) and counter.quality != GOOD:
            last.interrupted = True
        if reading.quality != GOOD:
            return reading
        if tag.quality:
            flag = found[tag.quality]
            if flag.quality != GOOD or flag.value not in tag.quality_good:
                return Reading("flagged")
        if not tag.held or not reading.new:
            return reading
        for witness in (counter, after):
            if witness.quality != GOOD:
                return Reading(witness.quality)
        result = _Result(reading.value, time, counter.value, after.value)
        if last is None:  # what is there at the start is of unknown age, unless a period bounds it
            new = bool(tag.new_period) and not self._resumed
        elif tag.new_counter:
            new = _counted_on(last, result)
        else:
            hold = tag.new_period - self._period / 2 if tag.new_period else math.inf
            new = result.value != last.value or abs(time - last.time) >= hold
        if new or last is None or result.counter != last.counter:
            self._results[name] = result
        else:
            last.interrupted = False
        return reading._replace(new=new)


def _counted_on(last: _Result, result: _Result) -> bool:
    same_value = result.value == last.value
    if result.counter == last.counter or (result.counter == last.counter_after and same_value):
        return False
    # A device that restarts counts from the start again, and may keep its last result or lose it.
    # A counter that wraps, or a bit that toggles, falls too, but does so in plain sight.
    restarted = result.counter < last.counter and (
        last.interrupted or (same_value and last.counter > 1)
    )
    return not restarted
