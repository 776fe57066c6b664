"""Everything between tags and outcomes. `run` and `replay` share it, so their numbers agree."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.common.errors import InputError, nearest
from edge_agent.site.file import Site
from edge_agent.site.setup_hash import setup_hash

if TYPE_CHECKING:
    from edge_agent.assets.chain import Chain


class Engine:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._poll_periods = {
            name: device.tag_period(name)
            for device in site.devices.values()
            for name in device.tags
        }
        self.assets = {name: self._asset(name, self._poll_periods) for name in site.assets}
        self.computed_names = tuple(site.computed)
        self.setup_hash = setup_hash(site)
        if draft := self._chained(site.tags):
            for name, asset in self.assets.items():
                if draft.makers.keys() & asset.tags:  # it must know how often those come
                    self.assets[name] = self._asset(name, draft.periods)
        self._chain = self._chained(site.tags)

    def _asset(self, name: str, periods: Mapping[str, float]) -> Asset:
        site = self._site
        try:
            return Asset(name, site.assets[name], site.model_dir, periods)
        except (ValueError, TypeError) as error:
            raise InputError(f"{site.path}: assets.{name}: {error}") from None

    def _chained(self, given: Collection[str]) -> "Chain | None":
        """None if every tag comes from outside. An estimate's name has a dot in it."""
        tags = (tag for asset in self.assets.values() for tag in asset.tags)
        if not self._site.computed and not any("." in tag and tag not in given for tag in tags):
            return None
        from edge_agent.assets.chain import Chain

        try:
            return Chain(self._site, self.assets, given, self._poll_periods)
        except ValueError as error:
            raise InputError(f"{self._site.path}: {error}") from None

    def _needs(self) -> dict[str, tuple[str, ...]]:
        """The tags that each part of the site file reads."""
        expressions = self._chain.expressions if self._chain else {}
        needs = {f"computed.{name}": each.tags for name, each in expressions.items()}
        return needs | {f"assets.{name}": asset.tags for name, asset in self.assets.items()}

    def wanted_tags(self) -> list[str]:
        """Those to look for in a log."""
        return [tag for tags in self._needs().values() for tag in tags]

    def tags_among(
        self, available: Collection[str], where: str, replaying: bool = False
    ) -> list[str]:
        """Take tags from this source, and return those that are needed. Call it before `step`.

        A few may be absent: a lab result that comes by command, and in a replay what only a
        controller needs.
        """
        self._chain = self._chained(available)
        made = self._chain.makers if self._chain else {}
        optional: dict[str, tuple[str | None, ...]] = {}
        for name, asset in self.assets.items():
            lab = asset.config.reference_config()
            optional[f"assets.{name}"] = (
                *((lab.tag, lab.sampled_at) if lab and lab.from_command else ()),
                *(asset.controller.tags if asset.controller and replaying else ()),
            )
        found: dict[str, None] = {}
        for place, tags in self._needs().items():
            for tag in tags:
                if tag in made:
                    continue
                if tag in available:
                    found[tag] = None
                elif tag not in optional.get(place, ()):
                    raise InputError(
                        f"{self._site.path}: {place}: '{tag}' is not {where}; "
                        f"{nearest(tag, [*available, *made])}"
                    )
        return list(found)

    def step(self, time: float, values: Mapping[str, float]) -> list[Outcome]:
        """`values` holds the tags that have a new, good value. Returns the assets that stepped."""
        with np.errstate(all="ignore"):  # an overflow is caught by its result, asset by asset
            if self._chain:
                return self._chain.step(time, values)
            return [each for asset in self.assets.values() if (each := asset.step(time, values))]

    def computed(self) -> dict[str, float]:
        """The value that each computed tag has now, or NaN."""
        standing = self._chain.standing if self._chain else {}
        return {name: standing.get(name, math.nan) for name in self.computed_names}
