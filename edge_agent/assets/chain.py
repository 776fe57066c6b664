"""Computed tags, and estimates used as tags: the order in which to step, and a cycle in that order.

A computed tag has a value only while every tag in it has a good one, and has a new value when any
of them has. A device's tag stands until its next poll is due, and an estimate until its asset's
next step, so tags of different periods can be combined.
"""

import math
from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.columns import Columns
from edge_agent.site.expression import Expression, parse_expression
from edge_agent.site.file import Site

_ASSET, _COMPUTED = "assets", "computed"
_Link = tuple[str, str]  # a table of the site file, and a name in it


class Chain:
    """A name that is `given` comes from outside, even if an asset has a column of that name. So
    does one that an asset both reads and has as a column: `pump` may well read `pump.flow`.

    `periods` are those of the devices' tags. Raises ValueError.
    """

    def __init__(
        self,
        site: Site,
        assets: Mapping[str, Asset],
        given: Collection[str],
        periods: Mapping[str, float],
    ) -> None:
        self._assets = assets
        self.expressions = {name: _parsed(name, text) for name, text in site.computed.items()}
        columns = {name: Columns(asset) for name, asset in assets.items()}
        self.makers: dict[str, _Link] = {
            tag: (_ASSET, name)
            for name, each in columns.items()
            for tag, column in zip(each.names, each.columns, strict=True)
            if not column.is_text and tag not in given and tag not in assets[name].tags
        } | {name: (_COMPUTED, name) for name in self.expressions}
        needs = {(_ASSET, name): asset.tags for name, asset in assets.items()}
        needs |= {(_COMPUTED, name): each.tags for name, each in self.expressions.items()}
        self._order = self._ordered(needs)
        taken = {self.makers.get(tag) for tags in needs.values() for tag in tags}
        self._columns = {name: each for name, each in columns.items() if (_ASSET, name) in taken}
        self.periods = self._with_derived(periods)
        self._holds_s = {
            tag: periods.get(tag, 0.0) - site.cycle_period / 2 if periods else 0.0
            for each in self.expressions.values()
            for tag in each.tags
            if tag not in self.makers
        }
        self._seen_at = dict.fromkeys(self._holds_s, math.inf)
        self.standing: dict[str, float] = {}

    def _ordered(self, needs: Mapping[_Link, tuple[str, ...]]) -> list[_Link]:
        graph = {
            link: [self.makers[tag] for tag in tags if tag in self.makers]
            for link, tags in needs.items()
        }
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            first, *rest = (".".join(link) for link in reversed(error.args[1]))
            raise ValueError(
                f"{first}: is in a circle: it needs {', which needs '.join(rest)}"
            ) from None

    def _with_derived(self, periods: Mapping[str, float]) -> dict[str, float]:
        found = dict(periods)
        for tag, (table, name) in self.makers.items():
            if table == _ASSET:
                found[tag] = self._assets[name].config.period
        for table, name in self._order:
            if table == _COMPUTED:
                tags = self.expressions[name].tags
                found[name] = min((found.get(tag, 0.0) for tag in tags), default=0.0)
        return found

    def step(self, time: float, values: Mapping[str, float]) -> list[Outcome]:
        new, outcomes = dict(values), []
        for tag, hold_s in self._holds_s.items():
            if tag in values:
                self.standing[tag], self._seen_at[tag] = values[tag], time
            elif abs(time - self._seen_at[tag]) >= hold_s:
                self.standing.pop(tag, None)
        for table, name in self._order:
            if table == _COMPUTED:
                self._compute(name, new)
            elif outcome := self._assets[name].step(time, new):
                outcomes.append(outcome)
                if columns := self._columns.get(name):
                    for tag, cell in zip(columns.names, columns.trusted(outcome), strict=True):
                        if self.makers.get(tag) == (_ASSET, name):
                            self._set(tag, float(cell), new)
        return outcomes

    def _compute(self, name: str, new: dict[str, float]) -> None:
        expression = self.expressions[name]
        if not all(tag in self.standing for tag in expression.tags):
            self._set(name, None, new)
        elif not expression.tags or any(tag in new for tag in expression.tags):
            self._set(name, expression.value(self.standing), new)

    def _set(self, tag: str, value: float | None, new: dict[str, float]) -> None:
        if value is None or not math.isfinite(value):
            self.standing.pop(tag, None)
        else:
            self.standing[tag] = new[tag] = value


def _parsed(name: str, text: str) -> Expression:
    try:
        return parse_expression(text)
    except ValueError as error:
        raise ValueError(f"computed.{name}: {error}") from None
