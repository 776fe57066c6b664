"""Turns a package's tables for like machines into those of this gateway's own machines.

The package has the model. The site file says which instances there are, and which tags each reads.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

from msgspec.structs import replace

from edge_agent.assets.derived import source_of
from edge_agent.deploy.package import Keys, Package
from edge_agent.deploy.rules import parse_assets
from edge_agent.site.families import AssetConfig
from edge_agent.site.families.model_file import ModelFolder
from edge_agent.site.file import Site
from edge_agent.site.instances import PLACEHOLDER, expand, named, table_for


def for_this_site(package: Package, site: Site) -> Package:
    """With no template left among its assets and shadows. Raises ValueError or InputError."""
    assets: dict[str, Keys] = {}
    for name, table in package.assets.items():
        assets |= _tables(name, table, package, site) if PLACEHOLDER in name else {name: table}
    shadows = [own for name in package.shadows for own in _instances(name, site) or [name]]
    return replace(package, assets=assets, shadows=tuple(shadows))


def _instances(template: str, site: Site) -> dict[str, AssetConfig]:
    return {
        name: config
        for name, config in site.assets.items()
        if config.instance and name == named(template, config.instance)
    }


def _tables(name: str, template: Keys, package: Package, site: Site) -> dict[str, Keys]:
    first, *_ = parse_assets({name: template}).values()
    listed, known = expand({"assets": {name: template}})["assets"], {*site.tags, *site.computed}
    if not (own := _instances(name, site)):
        return _within_reach(name, listed, known)
    names, tables = _names_read(first, package.files, site), {}
    for asset, config in own.items():
        instance = str(config.instance)
        sent = listed.get(asset) or table_for(template, instance, {}) | {"instance": instance}
        tables[asset] = _with_own_keys(sent, config, names, known)
    return tables


def _names_read(config: AssetConfig, files: Mapping[str, bytes], site: Site) -> set[str] | None:
    """By the new model; None if only code could tell, which may not be loaded yet."""
    if not config.module_file() and set(config.model_files()) <= files.keys():
        with suppress(Exception):  # building the asset will say what is wrong with it
            signals = config.build_estimator(ModelFolder.holding(files, site.model_dir)).signals
            return {*signals.readings, *signals.inputs} if config.model_files() else None
    return None


def _with_own_keys(
    sent: Keys, own: AssetConfig, names: Collection[str] | None, known: Collection[str]
) -> Keys:
    """Every key that names a tag is the site file's. A tag that is new to it is the package's."""
    table, sent_tags = dict(sent), sent.get("tags", {})
    table["tags"] = {
        name: tag for name, tag in sent_tags.items() if _has(known, tag) or not _has(known, name)
    } | {name: tag for name, tag in own.tags.items() if names is None or name in names}
    models_name = {tag: name for name, tag in sent_tags.items()}
    for key in sent.keys() & {"sensors", "signals"}:
        table[key] = {models_name.get(tag, tag): keys for tag, keys in sent[key].items()}
    if own.running:
        table.pop("running", None)
    if (lab := own.reference_config()) and "reference" in sent:
        kept = {key: value for key, value in sent["reference"].items() if key != "sampled_at"}
        drawn = {"sampled_at": lab.sampled_at} if lab.sampled_at else {"delay": lab.delay}
        table["reference"] = kept | {"tag": lab.tag} | drawn
    if own.offsets and own.offsets.learn_for and "offsets" in sent:
        table["offsets"] = sent["offsets"] | {"learn_for": own.offsets.learn_for}
    return table


def _within_reach(name: str, listed: Mapping[str, Keys], known: Collection[str]) -> dict[str, Keys]:
    """A gateway that has no such table yet takes the instances whose tags it has."""
    found = {
        asset: table
        for asset, table in listed.items()
        if table.get("tags") and all(_has(known, tag) for tag in table["tags"].values())
    }
    if not found:
        raise ValueError(f'the site file has no [assets."{name}"], nor the tags of any instance')
    return found


def _has(known: Collection[str], tag: str) -> bool:
    return tag in known or source_of(tag) in known
