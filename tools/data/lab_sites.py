"""Gives the assets of a site the results in a lab's own file, for a replay or a backtest."""

from collections.abc import Sequence
from dataclasses import replace

import msgspec

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import Site
from edge_agent.site.lab import sampled_at_tag
from tools.data.lab_file import LabFile, NoSuchQuantity, with_arrivals, with_results


def reading_the_file(asset: AssetConfig) -> AssetConfig:
    """The asset as it reads the columns that `with_results` adds to a log."""
    if not (lab := asset.reference):
        return asset
    lab = msgspec.structs.replace(lab, sampled_at=sampled_at_tag(lab.tag))
    return msgspec.structs.replace(asset, reference=lab)


def with_lab_file(
    log: Log,
    sites: Sequence[Site],
    lab: LabFile,
    reference: str | None,
    notes: list[str],
    warnings: list[str],
) -> tuple[Log, list[Site]]:
    """Each asset's `reference.tag` is looked for in the file.

    `reference` is the file's name for the quantity, if that is another. An asset's own
    `reference.delay` serves where neither a column nor a flag says when a result came.
    """
    delays = {
        asset.reference.tag: asset.reference.delay
        for site in reversed(sites)
        for asset in site.assets.values()
        if asset.reference
    }
    if not delays:
        raise InputError(f"{sites[0].path}: no asset has a `reference`, so --lab has no use")
    own = {asset.reference.tag for asset in sites[0].assets.values() if asset.reference}
    if reference in delays:
        delays = {reference: delays[reference]}
    elif reference and len(own) > 1:
        raise InputError(f"--reference: choose from {', '.join(sorted(own))}, or leave it out")
    found, absent = set(), []
    for tag, delay in delays.items():
        told = lab.reported_at or lab.delay is not None or not delay
        try:
            file = lab if told else replace(lab, delay=delay)
            results = file.results(reference or tag, log.dated, notes, warnings)
        except NoSuchQuantity as error:
            absent.append(error)
            continue
        results = with_arrivals(results, lab.source, warnings)
        log = with_results(log, tag, results, lab.source, notes)
        found.add(tag)
    if not found:
        raise absent[0]
    warnings += map(str, absent)

    def served(asset: AssetConfig) -> AssetConfig:
        has_results = asset.reference and asset.reference.tag in found
        return reading_the_file(asset) if has_results else asset

    return log, [replace(s, assets={n: served(a) for n, a in s.assets.items()}) for s in sites]
