"""The optional parts that are told of every cycle. Each is imported only if the site uses it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

from edge_agent.assets.asset import Outcome
from edge_agent.prepared import Prepared
from edge_agent.state.directory import HISTORY
from edge_agent.uplink.messages import Event

if TYPE_CHECKING:
    from edge_agent.assets.serving import Serving
    from edge_agent.assets.sparkplug import SparkplugOutlet
    from edge_agent.state.history import History


class Outlet(Protocol):
    """Called on the main thread, so it must not wait. It tells of trouble by `problems`."""

    @property
    def problems(self) -> Sequence[str]: ...

    def take(self, time: float, values: Mapping[str, float], outcomes: Sequence[Outcome]) -> None:
        """A cycle's new tag values, and the assets that stepped in it."""

    def close(self) -> None: ...


class Outlets:
    """Each goes on through a reload or a deployment that leaves its own settings alone."""

    def __init__(self, prepared: Prepared) -> None:
        self._serving: Serving | None = None
        self._sparkplug: SparkplugOutlet | None = None
        self._sparkplug_made_for: object = None
        self._history: History | None = None
        self._open: list[Outlet] = []
        self.change_to(prepared)

    @property
    def problems(self) -> list[str]:
        return [problem for outlet in self._open for problem in outlet.problems]

    def change_to(self, prepared: Prepared, *, keep_connections: bool = False) -> None:
        """A new connection to a broker reads its password and certificates again."""
        self._change_serving(prepared)
        self._change_sparkplug(prepared, keep_connections)
        self._change_history(prepared)
        self._open = [
            outlet for outlet in (self._serving, self._sparkplug, self._history) if outlet
        ]

    def take(self, time: float, values: Mapping[str, float], outcomes: Sequence[Outcome]) -> None:
        for outlet in self._open:
            outlet.take(time, values, outcomes)

    def take_answer(self, answer: Event) -> None:
        """Of a command that was accepted."""
        if self._history and answer.reason == "lab":
            assert answer.asset and answer.value is not None and answer.sampled_at is not None
            self._history.take_lab_result(answer.asset, answer.value, answer.sampled_at)

    def flush(self) -> Sequence[str]:
        """Write out the history. Returns what hindered that."""
        if not self._history:
            return ()
        self._history.flush()
        return self._history.problems

    def close(self) -> None:
        for outlet in self._open:
            outlet.close()

    def _change_serving(self, prepared: Prepared) -> None:
        serve, registers = prepared.site.serve, prepared.registers
        if self._serving and not (
            serve and registers and self._serving.can_serve(serve, registers)
        ):
            self._serving.close()
            self._serving = None
        if self._serving and registers:
            self._serving.change_to(registers, prepared.site.cycle_period)
        elif serve and registers:
            from edge_agent.assets.serving import Serving

            self._serving = Serving(serve, registers, prepared.site.cycle_period)

    def _change_sparkplug(self, prepared: Prepared, keep_connections: bool) -> None:
        site, assets, infos = prepared.site, prepared.engine.assets, prepared.asset_infos
        made_for = site.sparkplug, site.mqtt, site.gateway, assets, infos
        if keep_connections and made_for == self._sparkplug_made_for:
            return
        self._sparkplug_made_for = made_for if site.sparkplug else None
        if self._sparkplug:
            self._sparkplug.close()
            self._sparkplug = None
        if site.sparkplug:
            from edge_agent.assets.sparkplug import SparkplugOutlet

            kept = prepared.state_dir / "sparkplug.json"
            self._sparkplug = SparkplugOutlet(site, assets, infos, kept)

    def _change_history(self, prepared: Prepared) -> None:
        site, most_bytes = prepared.site, int(prepared.gateway.history_mib * 2**20)
        if self._history and not most_bytes:
            self._history.close()
            self._history = None
        if not most_bytes:
            return
        from edge_agent.state.history import History

        echo = site.clock.acknowledge if site.clock else None
        tags = [*(tag for tag in site.tags if tag != echo), *prepared.engine.standing_columns]
        labs = {
            name: (lab.tag, lab.sampled_at or f"{lab.tag}_sampled_at")
            for name, config in site.assets.items()
            if (lab := config.reference_config())
        }
        if self._history:
            self._history.change_to(most_bytes, tags, labs)
        else:
            self._history = History(prepared.state_dir / HISTORY, most_bytes, tags, labs)
