"""The one hash by which a gateway's status and the rig's report say what was set up.

It is of what the site means: its tables as they are read, and the contents of its model files and
of the user's modules beside them. Comments, order, the names of those files and the record of a
fit do not count, so a gateway that was sent an asset has the hash of a site file into which that
asset was written.
"""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import msgspec

from edge_agent.site.families import AssetConfig
from edge_agent.site.families.model_file import read_model_file
from edge_agent.site.file import Site

_NOT_SETUP = ("path", "digest", "held_models")


def setup_hash(site: Site) -> str:
    """SHA-256. Raises ValueError if a model file cannot be read."""
    tables = {field.name: getattr(site, field.name) for field in dataclasses.fields(Site)}
    tables["assets"] = {
        name: described(asset, site.model_dir) for name, asset in site.assets.items()
    }
    meant = {name: table for name, table in tables.items() if table and name not in _NOT_SETUP}
    return hashlib.sha256(msgspec.json.encode(meant, order="sorted")).hexdigest()


def described(config: AssetConfig, model_dir: Path) -> dict[str, Any]:
    """An asset's keys, with the hashes of its files in place of their names."""
    keys: dict[str, Any] = msgspec.to_builtins(config)
    keys.pop("model_file", None)
    keys.pop("fitted", None)
    for table in ("diagnosis", "offsets"):
        keys.get(table, {}).pop("file", None)
    keys["files"] = file_hashes(config, model_dir)
    return keys


def file_hashes(config: AssetConfig, model_dir: Path) -> list[str]:
    """Of its model files and its module. Raises ValueError if one cannot be read."""
    names, module = config.model_files(), config.module_file()
    if module and (model_dir / module).is_file():
        names = (*names, module)
    return [hashlib.sha256(read_model_file(model_dir, name)).hexdigest() for name in names]
