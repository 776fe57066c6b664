"""Everything between tags and outcomes. `run` and `replay` share it, so their numbers agree."""

import hashlib
from collections.abc import Mapping

import numpy as np

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.common.errors import InputError, nearest
from edge_agent.site.families.model_file import read_model_file
from edge_agent.site.file import Site


class Engine:
    def __init__(self, site: Site) -> None:
        self._site = site
        poll_periods = {
            name: max(device.period, tag.new_period or 0.0)
            for device in site.devices.values()
            for name, tag in device.tags.items()
        }
        self.assets: dict[str, Asset] = {}
        for name, config in site.assets.items():
            try:
                self.assets[name] = Asset(name, config, site.model_dir, poll_periods)
            except (ValueError, TypeError) as error:
                raise InputError(f"{site.path}: assets.{name}: {error}") from None
        self.setup_hash = _setup_hash(site)

    def tags_among(
        self, available: Mapping[str, object] | tuple[str, ...], where: str, replaying: bool = False
    ) -> list[str]:
        """The tags that the assets take, of which a few may be absent: a reference that comes by
        command, and in a replay what only a controller needs.
        """
        found: dict[str, None] = {}
        for name, asset in self.assets.items():
            lab = asset.config.reference_config()
            optional: tuple[str | None, ...] = (
                (lab.tag, lab.sampled_at) if lab and lab.from_command else ()
            )
            optional += asset.controller.tags if asset.controller and replaying else ()
            for tag in asset.tags:
                if tag in available:
                    found[tag] = None
                elif tag not in optional:
                    raise InputError(
                        f"{self._site.path}: assets.{name}: '{tag}' is not {where}; "
                        f"{nearest(tag, available)}"
                    )
        return list(found)

    def step(self, time: float, values: Mapping[str, float]) -> list[Outcome]:
        """`values` holds the tags that have a new, good value. Returns the assets that stepped."""
        with np.errstate(all="ignore"):  # an overflow is caught by its result, asset by asset
            outcomes = [asset.step(time, values) for asset in self.assets.values()]
        return [outcome for outcome in outcomes if outcome]


def _setup_hash(site: Site) -> str:
    """SHA-256 over the site file, its model files, and the user's modules that lie beside them."""
    names = {name for config in site.assets.values() for name in config.model_files()}
    modules = filter(None, (config.module_file() for config in site.assets.values()))
    names |= {name for name in modules if (site.model_dir / name).is_file()}
    total = hashlib.sha256(site.digest.encode())
    for name in sorted(names):
        total.update(hashlib.sha256(read_model_file(site.model_dir, name)).digest())
    return total.hexdigest()
