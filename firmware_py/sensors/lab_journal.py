"""The newest lab results as they were judged, so that they can be judged again."""

import math
from dataclasses import dataclass, fields

from firmware_py.core.estimator import JOURNAL, LateSample
from firmware_py.core.report import MISTAKES, Mistake, Status
from firmware_py.core.snapshot import Kept, Snapshot

_SAME_TIME = 0.0015  # seconds; events give the time of a sample to the millisecond


@dataclass(slots=True)
class JudgedResult:
    value: float = math.nan
    age_steps: float = math.nan  # when it came
    sampled_at: float = math.nan
    confirmed: bool = False
    came: int = 0  # by the gate's clock
    status: int = Status.MISSING.value  # which here means withdrawn, or a place not yet used
    mistake_code: int = 0  # the place in `MISTAKES`, counted from 1
    last_wild: float = 0.0  # this and the next two are the gate's own state before the result
    wild_in_a_row: int = 0
    held_in_a_row: int = 0

    @property
    def withdrawn(self) -> bool:
        return self.status == Status.MISSING

    @property
    def mistake(self) -> Mistake | None:
        return MISTAKES[self.mistake_code - 1] if self.mistake_code else None

    def sample(self, clock: int) -> LateSample:
        """With the age that it has at that clock."""
        age = self.age_steps + (clock - self.came)
        return LateSample(self.value, age, self.sampled_at, self.confirmed)


_KEPT = Kept(
    **{field.name: field.name for field in fields(JudgedResult)}
)  # so no field may be renamed


def is_time_of(said: float, sampled_at: float) -> bool:
    return abs(said - sampled_at) < _SAME_TIME


class LabJournal:
    def __init__(self) -> None:
        self.entries = [JudgedResult() for _ in range(JOURNAL)]  # the oldest first

    def add(self, entry: JudgedResult) -> None:
        self.entries = [*self.entries[1:], entry]

    def waiting(self) -> JudgedResult | None:
        """The newest result that waits to be confirmed, unless a later one has been used."""
        for entry in reversed(self.entries):
            if entry.status == Status.OK:
                break
            if entry.mistake_code and not entry.withdrawn:
                return entry
        return None

    def snapshot(self) -> Snapshot:
        return _KEPT.take_each(self.entries)

    def restore(self, snapshot: Snapshot) -> None:
        _KEPT.put_each(self.entries, snapshot)
