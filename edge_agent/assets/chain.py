"""One cycle of formulas and assets, in the order that they need, with each value's quality.

A formula has the least quality and the oldest time of the tags in it. An estimate stands until its
asset's next step. Either is new to those that read it only while readings are behind it: an
estimate that coasts may still be shown, but it is no measurement.
"""

import copy
import math
from collections.abc import Collection, Mapping, Sequence

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.columns import Columns
from edge_agent.assets.derived import RATE, Derivation, RateMeter
from edge_agent.assets.values import NO_VALUE, QualifiedValue, Quality, TagWatch
from edge_agent.assets.wiring import ChainLink, SiteWiring


class Chain:
    """Steps `links`, and then `shadows`, which feed nothing.

    The assets named in `stepped_elsewhere` are another chain's, and this one is told their
    outcomes. Two chains share nothing that changes, so each may have a thread.
    """

    def __init__(
        self,
        wiring: SiteWiring,
        links: Sequence[ChainLink],
        watch: TagWatch,
        stepped_elsewhere: Collection[str] = (),
        shadows: Collection[Asset] = (),
    ) -> None:
        self._formulas, self._watch, self._shadows = wiring.formulas, watch, shadows
        self._links = [link for link in links if link.table == "computed" or (
            link.name not in stepped_elsewhere
        )]  # fmt: skip
        self._assets = wiring.assets
        read = {tag for link in self._links for tag in wiring.needs[link]}
        read.update(tag for shadow in shadows for tag in shadow.tags)
        # For each asset whose columns are read, those columns by their place.
        self._taps: dict[str, tuple[Columns, dict[int, str]]] = {}
        for link in {wiring.makers[tag] for tag in read if tag in wiring.makers}:
            if link.table == "assets":
                columns = Columns(wiring.assets[link.name])
                self._taps[link.name] = columns, {
                    place: tag
                    for place, tag in enumerate(columns.names)
                    if tag in read and wiring.makers.get(tag) == link
                }  # fmt: skip
        self._meters = {
            name: RateMeter()
            for name, formula in self._formulas.items()
            if isinstance(formula, Derivation) and formula.kind == RATE
        }
        self._makes_tags = bool(self._taps or self._formulas)
        self.standing: dict[str, QualifiedValue] = {}
        self.latest: dict[str, Outcome] = {}
        self.shadow_outcomes: list[Outcome] = []

    def continue_from(self, old: "Chain") -> None:
        """Take over the tags that stand, and the estimates of the assets that are the same."""
        self._watch.continue_from(old._watch)
        self._meters |= {n: copy.copy(old._meters[n]) for n in self._meters if n in old._meters}
        self.standing |= {tag: old.standing.get(tag, NO_VALUE) for tag in self._watch.tags}
        for name, outcome in old.latest.items():
            if self._assets.get(name) is outcome.asset:
                self._publish(outcome, {})

    def step(
        self,
        time: float,
        values: Mapping[str, float],
        told: Sequence[Outcome] = (),
        skip: bool = False,
    ) -> list[Outcome]:
        """With `skip` the assets only take the values in, for their next step."""
        standing, outcomes = self.standing, []
        self._watch.observe(time, values, standing)
        made = dict(values) if self._makes_tags else {}
        new = made if self._makes_tags else values
        for outcome in told:
            self._publish(outcome, made)
        for table, name in self._links:
            if table == "computed":
                self._compute(name, time, made)
            elif stepped := self._assets[name].step(time, new, standing, skip):
                outcomes.append(stepped)
                self._publish(stepped, made)
        if self._shadows:
            steps = (shadow.step(time, new, standing, skip) for shadow in self._shadows)
            self.shadow_outcomes = list(filter(None, steps))
        return outcomes

    def shift_clock(self, seconds: float) -> None:
        """The clock was stepped; no time has passed for the plant."""
        for tag, value in self.standing.items():
            self.standing[tag] = value._replace(read_at=value.read_at + seconds)
        own = [self._assets[name] for table, name in self._links if table == "assets"]
        for asset in (*own, *self._shadows):
            asset.shift_clock(seconds)
        for meter in self._meters.values():
            meter.shift_clock(seconds)

    def _compute(self, name: str, time: float, new: dict[str, float]) -> None:
        formula, numbers = self._formulas[name], {}
        quality, read_at, is_new = Quality.LIVE, time, not formula.tags
        for tag in formula.tags:
            value = self.standing.get(tag, NO_VALUE)
            quality, read_at = min(quality, value.quality), min(read_at, value.read_at)
            numbers[tag], is_new = value.number, is_new or tag in new
        number = formula.value(numbers) if quality.usable else None
        if number is not None and (meter := self._meters.get(name)):
            is_due = is_new or quality is Quality.HELD  # a count that stands is news of its rate
            number = meter(time, number) if is_due else self.standing.get(name, NO_VALUE).number
        self._set(name, math.nan if number is None else number, quality, read_at, new, is_new)

    def _publish(self, outcome: Outcome, new: dict[str, float]) -> None:
        self.latest[outcome.asset.name] = outcome
        if tap := self._taps.get(outcome.asset.name):
            columns, tags = tap
            cells = columns.trusted(outcome)
            for place, tag in tags.items():
                quality = outcome.quality
                if not columns.columns[place].estimated:  # such as `alarm`: true, if not live
                    quality = max(quality, Quality.HELD)
                self._set(tag, float(cells[place]), quality, outcome.read_at, new, True)

    def _set(
        self,
        tag: str,
        number: float,
        quality: Quality,
        read_at: float,
        new: dict[str, float],
        is_new: bool,
    ) -> None:
        if not math.isfinite(number):
            number, quality = math.nan, min(quality, Quality.MISSING)
        self.standing[tag] = QualifiedValue(number, quality, read_at)
        if is_new and quality >= Quality.HELD:
            new[tag] = number
