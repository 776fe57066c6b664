"""`--into`: an asset or a device goes into the user's own site file, and all else there stays."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec

from edge_agent.assets.derived import source_of
from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.common.files import replacing, write_atomically
from edge_agent.common.text import read_text
from edge_agent.site.families import AssetConfig
from edge_agent.site.families.model_file import ModelFolder
from edge_agent.site.file import FORMAT_VERSION, Site, site_from
from edge_agent.site.instances import PLACEHOLDER, named
from tools.common.toml_text import inline, keys_of
from tools.data.model import Model
from tools.reports.toml_edit import Keys, Place, with_table

_SKELETON = f"""\
# A plantwatch site. `fit --into` and `import-map --into` add to it, and keep what you write.
version = {FORMAT_VERSION}

# To run it on a gateway, take the # off these two tables and fill them in.

# [gateway]
# site = "my-plant"
# id = "gateway-1"

# [mqtt]
# url = "mqtt://broker.example.com:1883"
"""
_MOST_MIB = 16
# What no fit learns from a log, and so what a new model takes over from the asset that it replaces.
_USERS_KEYS = (
    "unit", "description", "signals", "priority", "mode_hold", "tests", "limits", "from_command",
    "control",
)  # fmt: skip
_USERS_SENSOR_KEYS = ("range", "bias_limit", "alarm_after")
_USERS_LAB_KEYS = ("from_command", "of")


class SiteFile:
    """A site file that is being edited. Nothing is written before `save`."""

    def __init__(self, path: Path) -> None:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; --into names a site file")
        self.path = path
        self.text = read_text(path, _MOST_MIB) if path.exists() else ""
        self.text = self.text if self.text.strip() else _SKELETON
        try:
            self.keys: Keys = tomllib.loads(self.text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: is not TOML: {error}") from None
        self.site = site_from(self.keys, path)
        self.warnings: list[str] = []
        self._files: dict[Path, bytes] = {}

    def table(self, place: Place) -> Keys:
        """As it is written; empty if the file has none."""
        found: Keys = self.keys.get(place[0], {}).get(place[1], {})
        return found

    def put(self, place: Place, keys: Keys) -> None:
        """Raises InputError if the site would no longer be sound."""
        self.site = self._site_with(place, keys)
        try:
            self.text = with_table(self.text, place, keys)
        except ValueError as error:
            raise InputError(f"{self.path}: cannot be edited safely; {error}") from None
        self.keys = tomllib.loads(self.text)

    def defaults_for(self, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options that `given` leaves open, and that the asset which is replaced has."""
        found: dict[str, Any] = {}
        if not (asset := self.site.assets.get(name)):
            return found
        old, new = asset.running, given.get("running") or asset.running
        if old and new and old.tag == new.tag:
            found["running"] = msgspec.structs.replace(old, above=new.above, below=new.below)
        if asset.reference and given.get("reference") and not given.get("range"):
            found["range"] = asset.reference.range
        return found

    def put_model(self, model: Model, more: Mapping[str, bytes]) -> None:
        """Its files, and `more`, go in a folder of its name."""
        folder, place = self._free_folder(model.name), ("assets", model.name)
        held = {f"{folder}/{name}": data for name, data in {**model.files, **more}.items()}
        for name, code in model.code().items():
            if (there := self.site.model_dir / name).exists() and there.read_bytes() != code:
                raise InputError(f"{there}: differs from {model.code_dir / name}, which was fitted")
            held[name] = code
        for tag, formula in model.computed.items():
            if self.site.computed.get(tag) != formula and tag not in self.site.tags:
                self.warnings.append(f"{self.path} needs in [computed]: {tag} = {inline(formula)}")
        asset = self._with_devices_lab(model.asset.with_files(lambda name: f"{folder}/{name}"))
        files = ModelFolder.holding(held, model.code_dir.resolve())
        self.put(place, self._with_users_keys(place, asset, files))
        self._files |= {self.site.model_dir / name: data for name, data in held.items()}

    def put_device(self, name: str, keys: Keys) -> None:
        old, new = self.table(("devices", name)).get("tags", {}), keys["tags"]
        if gone := [tag for tag in old if tag not in new]:
            self.warnings.append(
                f"'{name}' is replaced, and loses {len(gone)} tags, such as {', '.join(gone[:5])}; "
                "to add a second device, name it with --device"
            )
        if edited := [tag for tag in old.keys() & new.keys() if old[tag].keys() - new[tag].keys()]:
            self.warnings.append(f"keys that you added to {', '.join(sorted(edited)[:5])} are gone")
        self.put(("devices", name), keys)

    def save(self) -> list[Path]:
        """Returns what it wrote, the site file first."""
        for path, data in self._files.items():
            write_atomically(path, data)
        mode = self.path.stat().st_mode if self.path.exists() else None
        with replacing(self.path) as scratch:  # last, so that it never names a file that is absent
            scratch.touch(mode=0o600 if mode else 0o666)  # it may hold a password
            scratch.write_bytes(self.text.encode())
            if mode:
                scratch.chmod(mode)
        return [self.path, *self._files]

    def _other_assets(self, name: str) -> dict[str, AssetConfig]:
        """Those that the table of this name does not make."""
        assets = self.site.assets.items()
        return {other: own for other, own in assets if other != named(name, own.instance or "")}

    def _free_folder(self, name: str) -> str:
        """No other asset reads a file there, as one that was renamed or copied would."""
        files = [file for own in self._other_assets(name).values() for file in own.model_files()]
        taken = {(self.site.model_dir / file).parent.resolve() for file in files}
        first = _folder_name(name)
        folders = [first, *(f"{first}_{number}" for number in range(2, len(taken) + 2))]
        return next(own for own in folders if (self.site.model_dir / own).resolve() not in taken)

    def _site_with(self, place: Place, keys: Keys) -> Site:
        section = self.keys.get(place[0], {}) | {place[1]: keys}
        return site_from(tomllib.loads(_as_text(self.keys | {place[0]: section})), self.path)

    def _with_devices_lab(self, asset: AssetConfig) -> AssetConfig:
        """Results that a device gives need not be taken by command."""
        if not (lab := asset.reference) or lab.tag not in self.site.tags:
            return asset
        if any(asset.reference == own.reference for own in self.site.assets.values()):
            return asset
        lab = msgspec.structs.replace(lab, from_command=False)
        return msgspec.structs.replace(asset, reference=lab)

    def _with_users_keys(self, place: Place, asset: AssetConfig, files: Path) -> Keys:
        """The new asset's keys, and each of the old one's that is the user's and still works."""
        keys, old = asset_keys(asset, in_units=True), self.table(place)
        if asset.instances:
            keys = self._with_own_instances(place, keys, files)
        was = self.site.assets.get(place[1])
        for key in old.keys() & keys.keys():
            if was and getattr(was, key, None) == getattr(asset, key, None):
                keys[key] = old[key]  # as the user spelled it
        offers = [{key: old[key]} for key in _USERS_KEYS if key in old and key not in keys]
        for change in (_renamed(keys, old), *offers, _lab_settings(keys, old)):
            keys = self._if_it_works(place, keys, change, files)
        for tag, settings in old.get("sensors", {}).items():
            if own := _picked(settings, _USERS_SENSOR_KEYS):
                sensors = keys.get("sensors", {})
                change = {"sensors": sensors | {tag: sensors.get(tag, {}) | own}}
                keys = self._if_it_works(place, keys, change, files, f"sensors.{tag}", own)
        if was and was.estimator != asset.estimator:
            self.warnings.append(f"'{place[1]}' was a {was.estimator} asset, which is replaced")
        for key in ("diagnosis", "reference", "running"):
            if key in old and key not in keys:
                self.warnings.append(f"the old asset's {key} is dropped: {inline(old[key])}")
        return keys

    def _with_own_instances(self, place: Place, keys: Keys, files: Path) -> Keys:
        """The site keeps its instances and tags, or takes those that its devices have."""
        if old := self.table(place):
            tags = keys.get("tags", {}) | {
                name: tag
                for name, tag in old.get("tags", {}).items()
                if name in keys.get("tags", {}) or PLACEHOLDER not in tag
            }
            keys = self._if_it_works(place, keys, {"instances": old["instances"]}, files)
            return self._if_it_works(place, keys, {"tags": tags}, files)
        needed, known = [source_of(tag) or tag for tag in keys["tags"].values()], self.site.tags
        here = [i for i in keys["instances"] if all(named(tag, i) in known for tag in needed)]
        if 0 < len(here) < len(keys["instances"]):
            self.warnings.append(f"{self.path} gets {', '.join(here)}, whose tags its devices have")
            return keys | {"instances": here}
        return keys

    def _if_it_works(
        self, place: Place, keys: Keys, change: Keys, files: Path, key: str = "", value: Any = None
    ) -> Keys:
        """`key` and `value` are for a warning, and are else those of the change's first key."""
        if keys | change == keys:
            return keys
        try:
            others = self._other_assets(place[1])
            site = self._site_with(place, keys | change)
            own = {name: asset for name, asset in site.assets.items() if name not in others}
            for name, asset in own.items():
                Engine(replace(site, assets={name: asset}, computed={}, held_models=files))
        except InputError as error:
            key = key or next(iter(change))
            self.warnings.append(
                f"the old asset's {key} = {inline(value or self.table(place)[key])} is dropped, "
                f"as it does not suit the new model: {error}"
            )
            return keys
        return keys | change


def asset_keys(asset: AssetConfig, in_units: bool = False) -> Keys:
    """With no key that is at its default, and no empty table."""
    keys: Keys = keys_of(asset, in_units)
    if "sensors" in keys:
        keys["sensors"] = {tag: own for tag, own in keys["sensors"].items() if own}
    return {key: own for key, own in keys.items() if own != {}}


def _as_text(keys: Keys) -> str:
    return "".join(f"{inline(key)} = {inline(value)}\n" for key, value in keys.items())


def _folder_name(name: str) -> str:
    plain = named(name, "").strip("_-. ") or "model"
    return PurePosixPath(plain.replace("\\", "_")).name


def _renamed(keys: Keys, old: Keys) -> Keys:
    """The user's `tags` give the site's names for the log's, and `sensors` go by the site's."""
    if "tags" in keys or not (tags := old.get("tags")):
        return {}
    sensors = {tags.get(tag, tag): own for tag, own in keys.get("sensors", {}).items()}
    return {"tags": tags} | ({"sensors": sensors} if sensors else {})


def _picked(table: Keys, names: tuple[str, ...]) -> dict[str, Any]:
    return {key: own for key, own in table.items() if key in names}


def _lab_settings(keys: Keys, old: Keys) -> Keys:
    if "reference" not in keys or "reference" not in old:
        return {}
    own = _picked(old["reference"], _USERS_LAB_KEYS)
    return {"reference": keys["reference"] | own}
