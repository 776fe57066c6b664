"""A summariser for each asset, which goes on for as long as its asset does."""

from collections.abc import Callable, Iterable, Sequence

from msgspec.structs import replace

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.summary import Summariser
from edge_agent.field.source import Readings
from edge_agent.prepared import Prepared
from edge_agent.uplink.messages import ShadowSummary, Summary


class Summaries:
    """`readings` gives each tag's latest poll, and `shadow` the scores of an asset's shadow."""

    def __init__(
        self, readings: Callable[[], Readings], shadow: Callable[[str], ShadowSummary | None]
    ) -> None:
        self._readings, self._shadow = readings, shadow
        self._period = 0.0
        self._summarisers: dict[Asset, Summariser] = {}

    def change_to(self, prepared: Prepared) -> list[Summary]:
        """Returns the last summaries of the assets that end."""
        period, assets = prepared.mqtt.summary_period, prepared.engine.assets.values()
        kept = self._summarisers.keys() & assets if period == self._period else set()
        last = self._close([asset for asset in self._summarisers if asset not in kept])
        self._period = period
        self._summarisers = {
            asset: self._summarisers[asset] if asset in kept else Summariser(asset, period)
            for asset in assets
        }
        return last

    def take(self, time: float, outcomes: Sequence[Outcome]) -> list[Summary]:
        """Returns those that are due."""
        due = [
            step.asset for step in outcomes if self._summarisers[step.asset].add(time, step.report)
        ]
        return self._close(due) if due else []

    def close(self) -> list[Summary]:
        return self._close(self._summarisers)

    def _close(self, assets: Iterable[Asset]) -> list[Summary]:
        quality = {tag: reading.quality for tag, reading in self._readings().items()}
        summaries = []
        for asset in assets:
            if summary := self._summarisers[asset].close(quality):
                shadow = self._shadow(asset.name)
                summaries.append(replace(summary, shadow=shadow) if shadow else summary)
        return summaries
