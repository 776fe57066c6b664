"""The optional parts that are told of every cycle. Each is imported only if the site uses it."""

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

from edge_agent.assets.asset import Outcome
from edge_agent.prepared import Prepared
from edge_agent.state.directory import HISTORY


class Outlet(Protocol):
    """Called on the cycle's thread, so it must not wait. It tells of trouble by `problems`."""

    @property
    def problems(self) -> Sequence[str]: ...

    def take(self, time: float, values: Mapping[str, float], outcomes: Sequence[Outcome]) -> None:
        """A cycle's new tag values, and the assets that stepped in it."""

    def close(self) -> None: ...


@runtime_checkable
class Buffered(Protocol):
    def flush(self) -> None: ...


def open_outlets(prepared: Prepared) -> list[Outlet]:
    """They live until the agent stops or reloads."""
    site, outlets = prepared.site, list[Outlet]()
    if site.serve and prepared.registers:
        from edge_agent.assets.serving import Serving

        outlets.append(Serving(site.serve, prepared.registers, site.cycle_period))
    if site.sparkplug:
        from edge_agent.assets.sparkplug import SparkplugOutlet

        kept = prepared.state_dir / "sparkplug.json"
        outlets.append(SparkplugOutlet(site, prepared.engine.assets, prepared.asset_infos, kept))
    if prepared.gateway.history_mib:
        outlets.append(_history(prepared))
    return outlets


def _history(prepared: Prepared) -> Outlet:
    from edge_agent.state.history import History

    site, tags = prepared.site, prepared.site.tags
    echo = site.clock.acknowledge if site.clock else None
    labs = {
        name: (lab.tag, lab.sampled_at or f"{lab.tag}_sampled_at")
        for name, config in site.assets.items()
        if (lab := config.reference_config()) and lab.tag not in tags
    }
    most_bytes = int(prepared.gateway.history_mib * 2**20)
    return History(prepared.state_dir / HISTORY, most_bytes, [t for t in tags if t != echo], labs)
