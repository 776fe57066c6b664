"""A site file checked as far as it can be without touching the plant, and ready to run."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from edge_agent.assets.asset import Asset
from edge_agent.assets.engine import Engine
from edge_agent.assets.labels import asset_infos
from edge_agent.assets.loop_check import check_loops
from edge_agent.assets.wiring import ChainLink
from edge_agent.common.errors import InputError
from edge_agent.field.lines import check_access
from edge_agent.site.control_wiring import check_control
from edge_agent.site.deploy import read_key
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import Gateway, Site, load_site
from edge_agent.site.mqtt import Mqtt
from edge_agent.site.setup_hash import file_hashes
from edge_agent.uplink.messages import AssetInfo

if TYPE_CHECKING:
    from edge_agent.assets.registers import RegisterMap


@dataclass(frozen=True)
class Prepared:
    site: Site
    gateway: Gateway
    mqtt: Mqtt
    engine: Engine
    registers: "RegisterMap | None"
    model_hashes: Mapping[str, list[str]]  # of each asset's files, as they were when it was built

    @property
    def state_dir(self) -> Path:
        return self.site.folder / self.gateway.state_dir

    @cached_property
    def asset_infos(self) -> dict[str, AssetInfo]:
        return asset_infos(self.site, self.engine.assets)


def prepare(path: Path, running: Prepared | None = None) -> Prepared:
    return prepare_site(load_site(path), running)


def prepare_site(
    site: Site, running: Prepared | None = None, shadows: Mapping[str, AssetConfig] | None = None
) -> Prepared:
    """The assets of `running` that this site leaves as they are go on in it, untouched."""
    site.require("run", "gateway", "mqtt", "devices", "assets")
    assert site.gateway and site.mqtt
    hashes = {}
    for name, config in site.assets.items():
        with suppress(ValueError):  # building the asset says what is wrong with its file
            hashes[name] = file_hashes(config, site.model_dir)
    keep = _unchanged(running, site, hashes) if running else {}
    engine = Engine(site, keep=keep, shadows=shadows or {})
    engine.tags_among(site.tags, "a tag of any device")
    check_control(site)
    check_loops(site, engine)
    check_access(site)
    try:
        site.mqtt.credentials(site.folder)
    except ValueError as error:
        raise InputError(f"{site.path}: mqtt: {error}") from None
    try:
        if site.deploy:
            read_key(site.folder / site.deploy.key_file)
    except ValueError as error:
        raise InputError(f"{site.path}: deploy.key_file: {error}") from None
    check_sparkplug(site)
    return Prepared(site, site.gateway, site.mqtt, engine, register_map(site, engine), hashes)


def same_cycle(one: Site, other: Site) -> bool:
    """Whether the two poll the same devices on the same beat."""
    return (one.devices, one.clock, one.cycle_period) == (
        other.devices,
        other.clock,
        other.cycle_period,
    )


def _unchanged(running: Prepared, site: Site, hashes: Mapping[str, list[str]]) -> dict[str, Asset]:
    """A loop that writes must engage afresh if anything behind its inputs changes, too."""
    old, engine = running.site, running.engine

    def same(link: ChainLink) -> bool:
        if link.table == "computed":
            return site.computed.get(link.name) == old.computed[link.name]
        now = site.assets.get(link.name), hashes.get(link.name)
        return now == (old.assets[link.name], running.model_hashes.get(link.name))

    def goes_on(name: str) -> bool:
        if name not in engine.loop_assets:
            return same(ChainLink("assets", name))
        behind = engine.wiring.upstream([ChainLink("assets", name)])
        return same_cycle(old, site) and all(map(same, behind))

    return {name: asset for name, asset in engine.assets.items() if goes_on(name)}


def check_same_codes(running: Prepared, reloaded: Prepared) -> None:
    """Raises InputError if a new model would renumber a register whose own keys are unchanged."""
    before = {slot.name: slot for slot in running.registers.slots} if running.registers else {}
    for slot in reloaded.registers.slots if reloaded.registers else ():
        if (old := before.get(slot.name)) is None or old.register != slot.register:
            continue
        for code, (was, now) in enumerate(zip(old.words, slot.words, strict=False)):
            if was != now:
                codes = list(dict.fromkeys([*old.words, *slot.words]))
                raise InputError(
                    f"{reloaded.site.path}: serve.registers.{slot.name}: the code {code} would "
                    f"change from '{was}' to '{now}'; to keep the codes, add codes = {codes}"
                )


def check_sparkplug(site: Site) -> None:
    if site.sparkplug:
        try:
            site.sparkplug.check(site.mqtt, site.folder)
        except ValueError as error:
            raise InputError(f"{site.path}: sparkplug: {error}") from None


def register_map(site: Site, engine: Engine) -> "RegisterMap | None":
    if not site.serve:
        return None
    from edge_agent.assets.registers import RegisterMap

    try:
        return RegisterMap(site.serve, engine)
    except ValueError as error:
        raise InputError(f"{site.path}: {error}") from None
