"""What feeds what in a site: who makes each tag, how often it is new, and the order of a cycle.

A tag comes from outside, from a formula, or from an asset, whose numeric columns are tags too.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Literal, NamedTuple

from edge_agent.assets.asset import Asset
from edge_agent.assets.columns import Columns
from edge_agent.assets.derived import Derivation, source_of
from edge_agent.site.file import Site

if TYPE_CHECKING:
    from edge_agent.site.expression import Expression


class ChainLink(NamedTuple):
    table: Literal["assets", "computed"]
    name: str

    def __str__(self) -> str:
        return f"{self.table}.{self.name}"


def parse_formulas(site: Site) -> dict[str, "Expression"]:
    """In the order of the site file. Raises ValueError."""
    if not site.computed:
        return {}
    from edge_agent.site.expression import parse_expression

    formulas = {}
    for name, text in site.computed.items():
        try:
            formulas[name] = parse_expression(text)
        except ValueError as error:
            raise ValueError(f"computed.{name}: {error}") from None
    return formulas


class TagPeriods(Mapping[str, float]):
    """How often each tag is new, as far as the site file says. Raises ValueError.

    It is known before any asset is built, as an asset needs it to be built. So it has any name of
    the form `ASSET.ANYTHING`, and lists only those of devices and formulas.
    """

    def __init__(self, site: Site, formulas: Mapping[str, "Expression"]) -> None:
        self._assets = site.assets
        self._known = {
            tag: device.tag_period(tag) for device in site.devices.values() for tag in device.tags
        }
        links = {name: ChainLink("computed", name) for name in formulas}
        for _, name in _in_order({links[n]: f.tags for n, f in formulas.items()}, links):
            self._known[name] = min((self.get(t, 0.0) for t in formulas[name].tags), default=0.0)

    def __getitem__(self, tag: str) -> float:
        if tag in self._known:
            return self._known[tag]
        if (source := source_of(tag)) in self._known:
            return self._known[str(source)]
        name = tag
        while name := name.rpartition(".")[0]:
            if name in self._assets:
                return self._assets[name].period
        raise KeyError(tag)

    def __iter__(self) -> Iterator[str]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)


class SiteWiring:
    """A name that is `given` comes from outside, even if an asset has a column of that name. So
    does one that an asset both reads and has as a column: `pump` may well read `pump.flow`.

    `formulas` gains the derived tags that are read, here or in `also_read`. Raises ValueError.
    """

    def __init__(
        self,
        assets: Mapping[str, Asset],
        formulas: Mapping[str, "Expression"],
        given: Collection[str],
        also_read: Collection[str] = (),
    ) -> None:
        self.assets = assets
        self.formulas: dict[str, Expression | Derivation] = dict(formulas)
        self.makers = {name: ChainLink("computed", name) for name in formulas}
        for name, asset in assets.items():
            columns = Columns(asset)
            for tag, column in zip(columns.names, columns.columns, strict=True):
                if not column.is_text and tag not in given and tag not in asset.tags:
                    self.makers.setdefault(tag, ChainLink("assets", name))
        self.needs = {ChainLink("assets", name): asset.tags for name, asset in assets.items()}
        self.needs |= {
            ChainLink("computed", name): formula.tags for name, formula in formulas.items()
        }
        for tag in [*(tag for tags in self.needs.values() for tag in tags), *also_read]:
            is_absent = tag not in given and tag not in self.makers
            if (
                is_absent
                and (source := source_of(tag))
                and (source in given or source in self.makers)
            ):
                self.formulas[tag], self.makers[tag] = (
                    Derivation.of(tag),
                    ChainLink("computed", tag),
                )
                self.needs[self.makers[tag]] = (source,)
        self.order = _in_order(self.needs, self.makers)

    def upstream(self, links: Iterable[ChainLink]) -> list[ChainLink]:
        """These and all that feed them, by whatever way, in the order of a cycle."""
        found = set(links)
        for link in reversed(self.order):
            if link in found:
                found.update(self.makers[tag] for tag in self.needs[link] if tag in self.makers)
        return [link for link in self.order if link in found]


def _in_order(
    needs: Mapping[ChainLink, tuple[str, ...]], makers: Mapping[str, ChainLink]
) -> list[ChainLink]:
    graph = {link: [makers[tag] for tag in tags if tag in makers] for link, tags in needs.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        first, *rest = map(str, reversed(error.args[1]))
        raise ValueError(
            f"{first}: is in a circle: it needs {', which needs '.join(rest)}"
        ) from None
