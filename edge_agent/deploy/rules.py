"""What a package may change. Whoever holds the key may move estimates and alarms, and no more.

Code, control and the leave to take commands stay as the site file has them. An asset is put to
these rules each time that it is loaded, so they also hold against a site file edited since.
"""

import hashlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from edge_agent.assets.derived import source_of
from edge_agent.deploy.package import Keys
from edge_agent.deploy.record import Entry
from edge_agent.site.expression import parse_expression
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import FORMAT_VERSION, Site
from edge_agent.site.instances import expand
from edge_agent.site.setup_hash import described
from edge_agent.site.toml_file import Table, parse

# Each is the site file's, unless the package gives it and it has not been edited there since.
_SETTINGS = ("unit", "description", "signals", "running", "limits", "priority")
_LAB_SETTINGS = ("range", "silent_after")
_SITES_ALWAYS = ("control", "from_command")


class _Assets(Table, frozen=True, kw_only=True):
    assets: dict[str, AssetConfig]


def parse_assets(
    tables: Mapping[str, Keys], source: Path = Path("in it")
) -> dict[str, AssetConfig]:
    """Loads no code. Raises InputError, or ValueError for what no package may hold."""
    for name, keys in tables.items():
        if "control" in keys:
            raise ValueError(f"assets.{name}: a package cannot carry control")
        if not _is_plain(keys):
            raise ValueError(f"assets.{name}: a package cannot carry dates, inf or nan")
    return parse({"assets": dict(tables)}, _Assets, source, FORMAT_VERSION, expand).assets


def fingerprint(site: Site, name: str) -> str:
    """Of the site file's own model for this asset, if it has one.

    It is stored, so it must stay the same in later releases. Limits on a model's states are part of
    that model, and limits on its outputs are the site's.
    """
    keys = described(site.assets[name], site.model_dir) if name in site.assets else {}
    on_states = {key: limit for key, limit in keys.get("limits", {}).items() if "state" in limit}
    for key in (*_SETTINGS, *_SITES_ALWAYS):
        keys.pop(key, None)
    if on_states:
        keys["limits"] = on_states
    for key in ("from_command", *_LAB_SETTINGS):
        keys.get("reference", {}).pop(key, None)
    return _digest(keys)


def setting_digests(site: Site, name: str) -> dict[str, str]:
    """Of each of the site file's settings for this asset. They are stored, to show a later edit."""
    settings = _settings(site.assets[name]) if name in site.assets else {}
    return {key: _digest(value)[:8] for key, value in settings.items()}


def _settings(config: AssetConfig) -> dict[str, Any]:
    settings = {key: getattr(config, key) for key in _SETTINGS}
    settings["limits"] = {key: limit for key, limit in config.limits.items() if limit.state is None}
    return settings | {key: getattr(config.reference, key, None) for key in _LAB_SETTINGS}


def _digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()


def in_site(
    site: Site,
    reads: Mapping[str, tuple[str, ...]],
    name: str,
    entry: Entry,
    paths: Mapping[str, str],
) -> AssetConfig:
    """The asset as it will run. Raises ValueError or InputError.

    `reads` has the tags that each of the site's assets reads; `paths`, where each file lies.
    """
    config, own = parse_assets({name: entry.keys})[name], site.assets.get(name)
    digests = setting_digests(site, name)
    edited = [key for key, digest in entry.settings.items() if digests.get(key) != digest]
    try:
        if _takes_part_in_writing(site, reads, name):
            raise ValueError("it takes part in writing to the plant, so only the site file sets it")
        if config.period < 0.99 * site.cycle_period:  # a fit measures it from a jittery log
            raise ValueError(f"period cannot be under the site's cycle of {site.cycle_period:g} s")
        _check_code(config, own)
        config = _with_sites_leave(config, own)
        return _with_files(_with_settings(config, own, edited) if own else config, paths)
    except ValueError as error:
        raise ValueError(f"assets.{name}: {error}") from None


def _takes_part_in_writing(site: Site, reads: Mapping[str, tuple[str, ...]], name: str) -> bool:
    """Whether it writes, or could give an estimate to an asset that does, by whatever way."""
    writers = [
        n for n, config in site.assets.items() if (c := config.control_config()) and c.output
    ]
    waiting, derived = [tag for writer in writers for tag in reads[writer]], set()
    while waiting:
        if (tag := waiting.pop()) not in derived and tag not in site.tags:
            derived.add(tag)
            waiting += filter(None, [source_of(tag)])
            waiting += parse_expression(site.computed[tag]).tags if tag in site.computed else ()
            waiting += [
                t for asset in site.assets if tag.startswith(f"{asset}.") for t in reads[asset]
            ]
    return name in writers or any(tag.startswith(f"{name}.") for tag in derived)


def _check_code(config: AssetConfig, own: AssetConfig | None) -> None:
    """`options` are the arguments of that code, and text among them could name a file or more."""
    if config.module_file() is None:
        return
    model = getattr(config, "model", None)
    if type(config) is not type(own) or model != getattr(own, "model", None):
        raise ValueError(
            f"model = {model!r:.80} names code, which a package may do only where the site file "
            "gives this asset the same estimator and model"
        )
    before = getattr(own, "options", {})
    for key, value in getattr(config, "options", {}).items():
        if not _is_numeric(value) and value != before.get(key):
            raise ValueError(f"options.{key}: a package may change only numbers among the options")


def _with_sites_leave(config: AssetConfig, own: AssetConfig | None) -> AssetConfig:
    """With the site file's control, and its leave to take commands."""
    lab, own_lab = config.reference_config(), own.reference_config() if own else None
    lab_allowed = bool(own_lab and own_lab.from_command)
    allowed = own.from_command if own else ()
    if not set(config.from_command) <= set(allowed) or (lab and lab.from_command > lab_allowed):
        raise ValueError("from_command: only the site file can allow a command")
    changes = {key: value for key in _SITES_ALWAYS if (value := getattr(own, key, None))}
    if "control" in changes and "control" not in config.__struct_fields__:
        raise ValueError(f"the site file gives it control, which {config.estimator} cannot have")
    if lab and own_lab:
        changes["reference"] = replace(lab, from_command=lab_allowed)
    return replace(config, **changes)


def _with_settings(config: AssetConfig, own: AssetConfig, edited: Collection[str]) -> AssetConfig:
    sent, sites = _settings(config), _settings(own)
    chosen = {key: sites[key] if key in edited else sent[key] or sites[key] for key in sent}
    of_lab = {key: chosen.pop(key) for key in _LAB_SETTINGS}
    if config.reference and own.reference and config.reference.tag == own.reference.tag:
        chosen["reference"] = replace(config.reference, **of_lab)
    on_states = {key: limit for key, limit in config.limits.items() if limit.state is not None}
    chosen["limits"] = chosen["limits"] | on_states
    return replace(config, **chosen)


def _with_files(config: AssetConfig, paths: Mapping[str, str]) -> AssetConfig:
    """It reads the files that came with it, and no other file of the gateway."""
    if absent := [name for name in config.model_files() if name not in paths]:
        raise ValueError(f"the file {absent[0]!r:.80} is not in the package")
    config = config.with_files(paths.__getitem__)
    if not set(config.model_files()) <= set(paths.values()):
        raise ValueError("it names a kind of file that cannot be deployed")
    return config


def _is_numeric(value: object) -> bool:
    if isinstance(value, list):
        return all(map(_is_numeric, value))
    if isinstance(value, dict):
        return all(map(_is_numeric, value.values()))
    return isinstance(value, int | float)


def _is_plain(keys: Keys) -> bool:
    """Whether JSON, in which it is stored, gives it back as it was."""
    try:
        return bool(msgspec.json.decode(msgspec.json.encode(keys)) == keys)
    except (msgspec.MsgspecError, TypeError, RecursionError):
        return False
