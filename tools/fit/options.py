"""What the user may ask of any fit. A field has the name of its flag."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

import msgspec

from edge_agent.common.errors import InputError
from edge_agent.site.file import Site, check_name
from edge_agent.site.running import RunningConfig
from tools.data.model import Model
from tools.data.selection import Moment, Selection, Span

_CONDITION = re.compile(r"\s*(?P<tag>.*?\S)\s*(?P<sign>[<>]=?)\s*(?P<level>[^<>=\s]+)\s*")


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """A family subclasses this, checks its own fields in `__post_init__`, and gives `tags`."""

    REFITS: ClassVar[str] = "asset"  # what `--site` must have, for a message

    name: str
    running: RunningConfig | None = None
    settle: float | None = None
    from_: Moment | None = None
    to: Moment | None = None
    leave_out: Sequence[Span] = ()
    range: tuple[float, float] | None = None  # of what the lab measures
    against: Site | None = None
    instances: str | None = None  # a pattern of the columns of like machines
    as_is: Sequence[str] = ()  # tags that are not to be taken as counters or angles

    def __post_init__(self) -> None:
        try:
            check_name(self.name, in_topic=True)
        except ValueError as error:
            raise InputError(f"--name: {error}") from None
        if self.settle is not None and self.running is None:
            raise InputError("--settle counts from each start, so it needs --running")

    def tags(self, base: Model | None = None) -> list[str]:
        """The columns that the fit is known to need before the log is read."""
        return []

    @property
    def selection(self) -> Selection:
        return Selection(self.from_, self.to, self.leave_out)

    def running_for(self, base: Model | None) -> RunningConfig | None:
        """The flags go before the table of the asset that is refitted."""
        own = base.asset.running if base else None
        if self.running is None:
            return own
        kept = own if own and own.tag == self.running.tag else self.running
        settle = kept.settle if self.settle is None else self.settle
        return msgspec.structs.replace(self.running, settle=settle, silent_after=kept.silent_after)


@dataclass(frozen=True, kw_only=True)
class LabOptions(FitOptions):
    """Of a fit that learns from lab results."""

    reference: str | None = None
    sampled_at: str | None = None
    delay: float | None = None  # of a result, if no tag says when its sample was drawn

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sampled_at and self.delay is not None:
            raise InputError("give --sampled-at or --delay, and not both")
        if (self.sampled_at or self.delay) and not self.reference:
            raise InputError(f"{'--delay' if self.delay else '--sampled-at'} needs --reference")

    def tags(self, base: Model | None = None) -> list[str]:
        return [tag for tag in (self.reference, self.sampled_at) if tag]


def check_distinct(tags: Sequence[str]) -> None:
    seen = set()
    for tag in tags:
        if tag in seen:
            raise InputError(f"fit: '{tag}' is named twice")
        seen.add(tag)


def check_whole(flag: str, number: object, least: int, most: int) -> None:
    if not isinstance(number, Integral) or not least <= int(number) <= most:
        raise InputError(f"{flag} needs a whole number from {least} to {most}")


def parse_condition(text: str) -> RunningConfig:
    """Such as 'fan>0.5'. Raises ValueError."""
    found = _CONDITION.fullmatch(text)
    level = _number(found["level"]) if found else math.nan
    if not found or not math.isfinite(level):
        raise ValueError(
            "needs a tag, > or <, and a number, in quotes so that the shell leaves it: 'fan>0.5'"
        )
    margin = 1e-9 * (abs(level) or 1.0) if "=" in found["sign"] else 0.0
    if found["sign"].startswith(">"):
        return RunningConfig(tag=found["tag"], above=level - margin)
    return RunningConfig(tag=found["tag"], below=level + margin)


def parse_range(text: str) -> tuple[float, float]:
    """LOW..HIGH, of which one end may be empty. Raises ValueError."""
    first, dots, last = (part.strip() for part in text.partition(".."))
    low, high = _number(first or "-inf"), _number(last or "inf")
    if not dots or not low < high or (math.isinf(low) and math.isinf(high)):
        raise ValueError("needs LOW..HIGH with the lower number first, such as 0..200")
    return low, high


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
