"""What a tag has whatever its source: a scale, a valid range, and a rule for what is new."""

from collections.abc import Mapping
from typing import Literal

from edge_agent.common.errors import nearest
from edge_agent.site.toml_file import Seconds, Table


class SourceTag(Table, frozen=True, kw_only=True):
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[int | float, ...] | None = None
    valid: tuple[float, float] | None = None
    quality: str | None = None
    quality_good: tuple[float, ...] = (1.0,)
    new: Literal["poll", "change"] = "poll"
    new_counter: str | None = None
    new_period: Seconds | None = None
    unit: str = ""
    description: str = ""
    writable: bool = False

    def __post_init__(self) -> None:
        if not self.scale:
            raise ValueError("scale cannot be 0")
        if self.valid and self.valid[0] > self.valid[1]:
            raise ValueError("valid must be [low, high]")
        if (self.new == "change") + bool(self.new_counter) + bool(self.new_period) > 1:
            raise ValueError("give only one of new, new_counter and new_period")
        if self.quality and not self.quality_good:
            raise ValueError("quality_good is empty, so no value could be good")

    @property
    def held(self) -> bool:
        """Whether the source repeats one result until it has the next."""
        return self.new == "change" or bool(self.new_counter or self.new_period)


def check_tags(tags: Mapping[str, SourceTag]) -> None:
    """Those that a tag names must be others of its device."""
    if not tags:
        raise ValueError("tags is empty")
    for name, tag in tags.items():
        for key in ("scale_factor", "quality", "new_counter"):
            other = getattr(tag, key, None)
            if other is not None and (other not in tags or other == name):
                others = (other for other in tags if other != name)
                raise ValueError(
                    f"tags.{name}.{key}: this device has no other tag '{other}'; "
                    f"{nearest(other, others)}"
                )
