"""What people are told of an asset beside its numbers: units, descriptions, its commands."""

from collections.abc import Mapping

from edge_agent.assets.asset import Asset
from edge_agent.assets.commands import topic_commands
from edge_agent.site.file import Site
from edge_agent.uplink.messages import AssetInfo, SignalInfo


def asset_infos(site: Site, assets: Mapping[str, Asset]) -> dict[str, AssetInfo]:
    """Of the assets that have anything to say."""
    of_tags = {name: SignalInfo(tag.unit, tag.description) for name, tag in site.tags.items()}
    infos = {
        name: AssetInfo(asset.config.description, topic_commands(asset), _signals(asset, of_tags))
        for name, asset in assets.items()
    }
    return {name: info for name, info in infos.items() if info != AssetInfo()}


def _signals(asset: Asset, of_tags: Mapping[str, SignalInfo]) -> dict[str, SignalInfo]:
    """The asset's `signals` come first, then a tag of the same name, then the asset's `unit`."""
    found = {}
    for name in dict.fromkeys([*asset.outputs, *asset.sources, *asset.signals.inputs]):
        own, tag = asset.config.signals.get(name), of_tags.get(name, SignalInfo())
        measured = name in asset.signals.outputs and not name.startswith("probability.")
        info = SignalInfo(
            (own and own.unit) or tag.unit or (asset.config.unit if measured else ""),
            (own and own.description) or tag.description,
        )
        if info != SignalInfo():
            found[name] = info
    return found
