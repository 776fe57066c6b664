"""Everything between tags and outcomes. `run` and `replay` share it, so their numbers agree.

A cycle has two stages. The first is the control loops that write, with all that feeds them; the
second is the rest. The gateway gives the first a thread of its own, so that the rest cannot delay
a write.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.chain import Chain
from edge_agent.assets.derived import source_of
from edge_agent.assets.values import NO_VALUE, TagWatch
from edge_agent.assets.wiring import ChainLink, SiteWiring, TagPeriods, parse_formulas
from edge_agent.field.standing import standing_name
from edge_agent.site.families import AssetConfig
from edge_agent.site.families.model_file import sharing_models
from edge_agent.site.file import Site
from edge_agent.site.setup_hash import setup_hash
from edge_agent.site.sources import MqttTag
from edge_agent.site.toml_file import located


class Turn(NamedTuple):
    """A cycle whose first stage is done."""

    time: float
    values: Mapping[str, float]
    outcomes: Sequence[Outcome]
    clock_step_s: float = 0.0


class Engine:
    def __init__(
        self,
        site: Site,
        keep: Mapping[str, Asset] | None = None,
        shadows: Mapping[str, AssetConfig] | None = None,
    ) -> None:
        """An asset in `keep` goes on as it is, if the site would build it in the same way.

        `shadows` step on the same tags as the site's assets, and feed nothing.
        """
        self.site, keep = site, keep or {}
        with self._blaming(""):
            self._formulas = parse_formulas(site)
            self.periods = TagPeriods(site, self._formulas)
        with sharing_models():
            self.assets = {n: self._asset(n, own, keep.get(n)) for n, own in site.assets.items()}
            self.shadows = {n: self._asset(n, own) for n, own in (shadows or {}).items()}
        self.computed_names = tuple(site.computed)
        self.setup_hash = setup_hash(site)
        self._given: Collection[str] = site.tags
        self.wiring = self._wired(self._given)

    def _wired(self, given: Collection[str]) -> SiteWiring:
        shadows_read = [tag for shadow in self.shadows.values() for tag in shadow.tags]
        with self._blaming(""):
            return SiteWiring(self.assets, self._formulas, given, shadows_read)

    def _asset(self, name: str, config: AssetConfig, running: Asset | None = None) -> Asset:
        if running and running.is_built_from(config, self.periods):
            return running
        with self._blaming(f"assets.{name}: "):
            return Asset(name, config, self.site.model_dir, self.periods)

    @contextmanager
    def _blaming(self, place: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError) as error:
            raise located(self.site.path, f"{place}{error}") from None

    def _needs(self) -> list[tuple[str, Asset | None, tuple[str, ...]]]:
        """Each part of the site file, its asset if it is one, and the tags that it reads."""
        assets = (*self.assets.values(), *self.shadows.values())
        return [
            *((f"computed.{name}", None, f.tags) for name, f in self.wiring.formulas.items()),
            *((f"assets.{asset.name}", asset, asset.tags) for asset in assets),
        ]

    def wanted_tags(self) -> list[str]:
        """Those to look for in a log."""
        read = [tag for _, _, tags in self._needs() for tag in tags]
        return [*read, *filter(None, map(source_of, read))]

    def tags_among(
        self, available: Collection[str], where: str, replaying: bool = False
    ) -> list[str]:
        """Take tags from this source, and return those that are needed. Call it before `step`.

        A few may be absent: a lab result that comes by command, and in a replay what only a
        controller needs.
        """
        available = dict.fromkeys(available)
        if available.keys() != set(self._given) and any("." in tag for tag in self.wanted_tags()):
            self.wiring = self._wired(available)  # such a name may be given, derived or a column
        self._given, made = available, self.wiring.makers
        found: dict[str, None] = {}
        absent = []
        for place, asset, tags in self._needs():
            optional = _optional_tags(asset, replaying) if asset else ()
            for tag in tags:
                if tag in made:
                    continue
                if tag in available:
                    found[tag] = None
                elif tag not in optional:
                    absent.append((place, asset, tag))
        if absent:
            from edge_agent.assets.missing import Missing, missing_tags_error

            missing = [Missing(*entry) for entry in absent]
            raise missing_tags_error(self.site, missing, available, made, where)
        return [*found, *(name for name in map(standing_name, found) if name in available)]

    def step_only(self, links: Collection[ChainLink]) -> None:
        """Leave out all but these and what feeds them. Call it last before the first `step`."""
        self.wiring.order = self.wiring.upstream(links)

    @cached_property
    def _loop_links(self) -> list[ChainLink]:
        return self.wiring.upstream(
            ChainLink("assets", name)
            for name, asset in self.assets.items()
            if asset.controller and asset.controller.config.output
        )

    @cached_property
    def loop_assets(self) -> tuple[str, ...]:
        """Those of the first stage."""
        return tuple(name for table, name in self._loop_links if table == "assets")

    @cached_property
    def standing_tags(self) -> tuple[str, ...]:
        """The devices' tags of which a cycle must say whether they are good when not new."""
        tags, cycle = self.site.tags, self.site.cycle_period if self.site.devices else 0.0
        found = [tag for formula in self.wiring.formulas.values() for tag in formula.tags]
        for asset in (*self.assets.values(), *self.shadows.values()):
            found += [tag for tag in asset.steady_tags if tag in tags and tags[tag].held]
            found += [
                tag
                for tag in asset.control_tags
                if tag in tags
                and (cycle < asset.config.period or tags[tag].held or type(tags[tag]) is MqttTag)
            ]
        return tuple(t for t in dict.fromkeys(found) if t in tags and standing_name(t) not in tags)

    @property
    def standing_columns(self) -> list[str]:
        """What a log needs beside the tags, for a replay to see the qualities that `run` saw."""
        return [standing_name(tag) for tag in self.standing_tags]

    def _watch(self) -> TagWatch:
        formulas, assets = self.wiring.formulas, (*self.assets.values(), *self.shadows.values())
        tags = [
            *self.standing_tags,
            *(tag for formula in formulas.values() for tag in formula.tags),
            *(tag for asset in assets for tag in asset.control_tags),
            *(t for asset in assets for t in asset.steady_tags if standing_name(t) in self._given),
        ]
        polled = self.site.tags
        slack = self.site.cycle_period / 2 if polled else 0.0
        return TagWatch(
            {
                tag: self.periods[tag] - slack if tag in polled else 0.0
                for tag in tags
                if tag not in self.wiring.makers
            }
        )

    @cached_property
    def _loops(self) -> Chain:
        return Chain(self.wiring, self._loop_links, self._watch())

    @cached_property
    def _others(self) -> Chain:
        wiring = self.wiring
        return Chain(wiring, wiring.order, self._watch(), self.loop_assets, self.shadows.values())

    def continue_from(self, old: "Engine") -> None:
        """Take the place of a running engine, with the values that stand in it."""
        self._loops.continue_from(old._loops if old.loop_assets else old._others)
        self._others.continue_from(old._others)

    def step(self, time: float, values: Mapping[str, float]) -> list[Outcome]:
        """`values` holds the tags that have a new, good value. Returns the assets that stepped."""
        if not self.loop_assets:
            return _run(self._others, Turn(time, values, ()))
        turn = self.step_loops(time, values)
        return [*turn.outcomes, *self.step_others(turn)]

    def step_loops(
        self, time: float, values: Mapping[str, float], clock_step_s: float = 0.0
    ) -> Turn:
        turn = Turn(time, values, (), clock_step_s)
        return turn._replace(outcomes=_run(self._loops, turn)) if self.loop_assets else turn

    def step_others(self, turn: Turn, skip: bool = False) -> list[Outcome]:
        """Call it for every turn in order, with `skip` for one that there is no time to step."""
        return _run(self._others, turn, skip)

    @property
    def latest(self) -> Mapping[str, Outcome]:
        """Each asset's last outcome, as far as the second stage has come."""
        return self._others.latest

    @property
    def shadow_outcomes(self) -> list[Outcome]:
        """Of the last cycle."""
        return self._others.shadow_outcomes

    def computed(self) -> dict[str, float]:
        """The value that each computed tag has now, or NaN."""
        standing = self._others.standing
        return {name: standing.get(name, NO_VALUE).number for name in self.computed_names}


def _run(chain: Chain, turn: Turn, skip: bool = False) -> list[Outcome]:
    if turn.clock_step_s:
        chain.shift_clock(turn.clock_step_s)
    with np.errstate(all="ignore"):  # an overflow is caught by its result, asset by asset
        return chain.step(turn.time, turn.values, turn.outcomes, skip)


def _optional_tags(asset: Asset, replaying: bool) -> tuple[str | None, ...]:
    lab = asset.config.reference_config()
    return (
        *((lab.tag, lab.sampled_at) if lab and lab.from_command else ()),
        *(asset.controller.tags if asset.controller and replaying else ()),
    )
