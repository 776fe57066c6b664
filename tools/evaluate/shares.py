"""A site cut into shares that feed each other nothing, so that each can be replayed on a core."""

from edge_agent.assets.asset import Asset
from edge_agent.assets.engine import Engine
from edge_agent.assets.wiring import ChainLink, SiteWiring
from edge_agent.common.cores import cores
from edge_agent.common.tidy_log import Log
from tools.common.forks import CAN_FORK

_FIXED_WORK = 20  # a step takes about as long as this many tags add to it
_FEWEST_STEPS = 10_000  # about a second; less is done before more processes would pay


def processes_for(jobs: int | None, steps: int) -> int:
    """`jobs` is the user's number, or None for as many as are worth having."""
    if not CAN_FORK:
        return 1
    return jobs or (cores() if steps >= _FEWEST_STEPS else 1)


def shares_of(engine: Engine, log: Log, most: int) -> list[list[ChainLink]]:
    """At most so many, of about equal work. Each asset and each formula is in one of them."""
    span, rows = float(log.time[-1] - log.time[0]), len(log.time)

    def work_of(asset: Asset) -> float:
        return min(rows, 1 + span / asset.config.period) * (_FIXED_WORK + len(asset.tags))

    def work(links: list[ChainLink]) -> float:
        return sum(work_of(engine.assets[name]) for table, name in links if table == "assets")

    groups, plain_formulas = _groups(engine.wiring)
    shares: list[list[ChainLink]] = [[] for _ in range(max(1, min(most, len(groups))))]
    for group in [*sorted(groups, key=work, reverse=True), plain_formulas]:
        min(shares, key=work).extend(group)
    return shares


def _groups(wiring: SiteWiring) -> tuple[list[list[ChainLink]], list[ChainLink]]:
    """What is joined by reading an asset's columns, and the formulas that read none.

    Such a formula joins nothing, as each share that needs it can work it out for itself.
    """
    group_of: dict[ChainLink, list[ChainLink]] = {}
    plain_formulas = []
    for link in wiring.order:
        feeders = [wiring.makers[tag] for tag in wiring.needs[link] if tag in wiring.makers]
        joined = [member for feeder in feeders for member in group_of.get(feeder, ())]
        if joined or link.table == "assets":
            group = list(dict.fromkeys([*joined, link]))
            group_of.update(dict.fromkeys(group, group))
        else:
            plain_formulas.append(link)
    return list({id(group): group for group in group_of.values()}.values()), plain_formulas
