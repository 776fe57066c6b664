"""A model as a value: an asset's keys and its files, which the real engine runs from memory."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError, nearest
from edge_agent.site.expression import parse_expression
from edge_agent.site.families import AssetConfig
from edge_agent.site.families.model_file import ModelFolder, read_model_file
from edge_agent.site.file import Site, site_from


@dataclass(frozen=True)
class Model:
    name: str
    asset: AssetConfig
    files: Mapping[str, bytes] = field(default_factory=dict)  # the data that the asset names
    code_dir: Path = Path()  # where the user's own module is looked for, if the asset names one
    origin: Path | None = None  # the site file that it was taken from, for messages
    computed: Mapping[str, str] = field(default_factory=dict)  # that site's formulas which it needs

    @classmethod
    def of(cls, site: Site, name: str, wanted: str = "asset") -> "Model":
        """The asset of a site, with its files under names that need no folder."""
        if name not in site.assets:
            raise InputError(f"{site.path}: has no {wanted} '{name}'; {nearest(name, site.assets)}")
        asset, files = site.assets[name], dict[str, bytes]()

        def taken(file: str) -> str:
            own = Path(file).name
            own = f"diagnosis_{own}" if own in files else own
            try:
                files[own] = read_model_file(site.model_dir, file)
            except ValueError as error:
                raise InputError(f"{site.path}: assets.{name}: {error}") from None
            return own

        asset = asset.with_files(taken)
        model = cls(name, asset, files, Path(site.model_dir), site.path)
        return dataclasses.replace(model, computed=_formulas(site, model))

    @property
    def folder(self) -> Path:
        """What the asset's `build_estimator` and `build_monitor` take."""
        return ModelFolder.holding(self.files, self.code_dir.resolve())

    def site(self) -> Site:
        """A site of this one asset, or of one for each of its instances, for `Engine`."""
        path = self.origin or Path(f"the model of {self.name}")
        if self.asset.instances:
            site = site_from({"assets": {self.name: msgspec.to_builtins(self.asset)}}, path)
            return dataclasses.replace(site, held_models=self.folder)
        return Site(path, assets={self.name: self.asset}, held_models=self.folder)

    def formulas(self) -> Site:
        """A site of its computed tags alone, which gives the columns that `site` reads."""
        return Site(self.site().path, computed=dict(self.computed))

    def with_keys(self, **keys: Any) -> "Model":
        """With other values for these keys of the asset. Files that it no longer names go."""
        asset = msgspec.structs.replace(self.asset, **keys)
        files = {name: data for name, data in self.files.items() if name in asset.model_files()}
        return dataclasses.replace(self, asset=asset, files=files)

    def with_files(self, files: Mapping[str, bytes]) -> "Model":
        return dataclasses.replace(self, files={**self.files, **files})

    def always_running(self) -> "Model":
        """For a log from which the stops have been cut."""
        return self.with_keys(running=None)

    def undiagnosed(self) -> "Model":
        """The estimator alone, without the diagnosis and the commands that need one."""
        return self.with_keys(diagnosis=None, from_command=())

    def code(self) -> dict[str, bytes]:
        """The user's own module, by its path from `code_dir`, if it lies there."""
        name = self.asset.module_file()
        if name and (self.code_dir / name).is_file():
            return {name: (self.code_dir / name).read_bytes()}
        return {}


def _formulas(site: Site, model: Model) -> dict[str, str]:
    """The computed tags that this asset reads, and those that they read in turn."""
    if not site.computed:
        return {}
    waiting, needed = Engine(model.undiagnosed().site()).wanted_tags(), set()
    while waiting:
        if (tag := waiting.pop()) in site.computed and tag not in needed:
            needed.add(tag)
            try:
                waiting += parse_expression(site.computed[tag]).tags
            except ValueError as error:
                raise InputError(f"{site.path}: computed.{tag}: {error}") from None
    return {tag: formula for tag, formula in site.computed.items() if tag in needed}
