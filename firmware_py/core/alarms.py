"""What any part may have to tell: a condition that stands, or a thing that happened."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Priority = Literal["low", "medium", "high"]
PRIORITIES: tuple[Priority, ...] = ("low", "medium", "high")


def highest(priorities: Iterable[Priority | None]) -> Priority | None:
    return max(filter(None, priorities), key=PRIORITIES.index, default=None)


@dataclass(frozen=True, slots=True)
class Alarm:
    """A condition that stands. `source` and `reason` identify it; `detail` is for people."""

    source: str
    reason: str
    detail: str
    priority: Priority | None = None  # None leaves it to the asset


@dataclass(frozen=True, slots=True)
class Notice:
    """Something that happened once."""

    kind: str
    detail: str
    reason: str | None = None
