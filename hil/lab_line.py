"""Lab results that a site takes by command, which the rig serves as registers instead.

A command would reach the agent at whatever step the broker allowed, and one seed must give one run.
"""

from collections.abc import Collection
from dataclasses import replace

import msgspec

from edge_agent.site.devices import Device, Tag
from edge_agent.site.file import Site
from edge_agent.site.lab import sampled_at_tag

LAB_DEVICE = "rig-lab"


def with_lab_line(site: Site, columns: Collection[str]) -> Site:
    """With a device for such results, if the log has them. If not, the lab may stay silent."""
    assets, served = dict(site.assets), []
    for name, asset in site.assets.items():
        if not (lab := asset.reference) or not lab.from_command or lab.tag in site.tags:
            continue
        if lab.tag in columns:
            times = [tag for tag in (sampled_at_tag(lab.tag), lab.sampled_at) if tag in columns]
            lab = msgspec.structs.replace(lab, sampled_at=times[0] if times else None)
            served += [tag for tag in (lab.tag, lab.sampled_at) if tag and tag not in site.tags]
        else:
            lab = msgspec.structs.replace(lab, silent_after=None)
        assets[name] = msgspec.structs.replace(asset, reference=lab)
    if not served:
        return replace(site, assets=assets)
    tags = {tag: Tag(address=4 * i, type="float64") for i, tag in enumerate(dict.fromkeys(served))}
    line = Device(url=f"tcp://{LAB_DEVICE}.invalid", tags=tags, period=site.cycle_period)
    return replace(site, assets=assets, devices={**site.devices, LAB_DEVICE: line})
