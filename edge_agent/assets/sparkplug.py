"""The outlet that offers each asset's columns as the metrics of a Sparkplug device."""

import itertools
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.columns import Column, Columns
from edge_agent.site.file import Site
from edge_agent.uplink.messages import AssetInfo, SignalInfo
from edge_agent.uplink.sparkplug.node import Node
from edge_agent.uplink.sparkplug.payload import Metric, Type, value_of
from edge_agent.uplink.sparkplug.session import Identity
from edge_agent.uplink.sparkplug.store import Device, Store

log = logging.getLogger(__name__)


def _device(asset: Asset, info: AssetInfo, separator: str) -> Device:
    metrics: dict[str, Metric] = {}
    for column in Columns(asset).columns:
        plain = name = column.name.replace(".", separator)
        for count in itertools.count(2):  # the tags a.b and a_b must stay two metrics
            if name not in metrics:
                break
            name = f"{plain}{separator}{count}"
        metrics[name] = _metric(column, info)._replace(name=name)
    _warn_of_case(metrics, f"metrics of {asset.name}")
    return Device(asset.name, tuple(metrics.values()), asset.config.period)


def _warn_of_case(names: Iterable[str], what: str) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(name.lower(), name)) != name:
            log.warning(
                "sparkplug: the %s %s and %s differ only in case, so a host may take them for one",
                *(what, other, name),
            )


def _metric(column: Column, info: AssetInfo) -> Metric:
    name = column.name
    if column.is_text or not column.estimated:
        return Metric(name, Type.STRING if column.is_text else Type.BOOLEAN)
    if own := info.signals.get(name):
        return Metric(name, Type.DOUBLE, own.unit, own.description)
    of = name.removesuffix(".sd").removesuffix(".predicted")
    return Metric(name, Type.DOUBLE, info.signals.get(of, SignalInfo()).unit)


class SparkplugOutlet:
    """An asset is told of at most once a `period`, but at once if its alarms or state change."""

    def __init__(
        self, site: Site, assets: Mapping[str, Asset], infos: Mapping[str, AssetInfo], kept: Path
    ) -> None:
        assert site.sparkplug and site.mqtt and site.gateway
        config, node = site.sparkplug, site.gateway.id
        devices = [
            _device(asset, infos.get(name, AssetInfo()), config.separator)
            for name, asset in assets.items()
        ]
        _warn_of_case(assets, "assets")
        self._store, self._period = Store(devices, int(config.backlog_mib * 2**20)), config.period
        self._node = Node(
            config.broker(site.mqtt),
            site.folder,
            config.own_id(site.mqtt, node),
            Identity(config.group, node, config.primary_host, config.hear_birth),
            self._store,
            kept,
        )
        self._columns = {name: Columns(asset) for name, asset in assets.items()}
        self._told: dict[str, tuple[float, object]] = dict.fromkeys(assets, (-math.inf, None))

    @property
    def problems(self) -> Sequence[str]:
        return self._node.problems

    def take(self, time: float, values: Mapping[str, float], outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            asset = outcome.asset
            cells = self._columns[asset.name].trusted(outcome)
            self._store.touch(asset.name)
            gist = (
                asset.state,
                [(alarm.reason, alarm.source, alarm.priority) for alarm in asset.alarms],
            )
            then, before = self._told[asset.name]
            if gist != before or abs(time - then) >= self._period - asset.config.period / 2:
                self._told[asset.name] = time, gist
                self._store.add(asset.name, time, list(map(value_of, cells)))
                self._node.wake()

    def close(self) -> None:
        self._node.close()
