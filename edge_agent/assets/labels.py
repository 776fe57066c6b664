"""What people are told of an asset beside its numbers: units, commands, the record of its fit."""

import hashlib
from collections.abc import Mapping

import msgspec

from edge_agent.assets.asset import Asset
from edge_agent.assets.commands import topic_commands
from edge_agent.site.file import Site
from edge_agent.site.fit_record import FitRecord, seconds_of
from edge_agent.uplink.messages import AssetInfo, FitInfo, SignalInfo


def asset_infos(site: Site, assets: Mapping[str, Asset]) -> dict[str, AssetInfo]:
    """Of the assets that have anything to say."""
    of_tags = {name: SignalInfo(tag.unit, tag.description) for name, tag in site.tags.items()}
    infos = {
        name: AssetInfo(
            description=asset.config.description,
            commands=topic_commands(asset),
            signals=_signals(asset, of_tags),
            fitted=_fit_info(asset.config.fitted) if asset.config.fitted else None,
            lab_range=lab.range if (lab := asset.config.reference_config()) else None,
        )
        for name, asset in assets.items()
    }
    return {name: info for name, info in infos.items() if info != AssetInfo()}


def _fit_info(record: FitRecord) -> FitInfo:
    start, end = record.span or (None, None)
    return FitInfo(
        at=seconds_of(record.at),
        version=record.version,
        log=record.log,
        start=start,
        end=end,
        rows=record.rows,
        scores=record.scores,
        id=hashlib.sha256(msgspec.json.encode(record, order="sorted")).hexdigest()[:12],
    )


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
