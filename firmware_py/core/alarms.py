"""What any part may have to tell: a condition that stands, or a thing that happened."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Alarm:
    """A condition that stands. `source` and `reason` identify it; `detail` is for people."""

    source: str
    reason: str
    detail: str


@dataclass(frozen=True, slots=True)
class Notice:
    """Something that happened once."""

    kind: str
    detail: str
    reason: str | None = None
