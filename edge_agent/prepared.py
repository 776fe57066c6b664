"""A site file checked as far as it can be without touching the plant, and ready to run."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from edge_agent.assets.engine import Engine
from edge_agent.assets.labels import asset_infos
from edge_agent.common.errors import InputError
from edge_agent.field.lines import check_access
from edge_agent.site.control_wiring import check_control
from edge_agent.site.deploy import read_key
from edge_agent.site.file import Gateway, Site, load_site
from edge_agent.site.mqtt import Mqtt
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

    @property
    def state_dir(self) -> Path:
        return self.site.folder / self.gateway.state_dir

    @cached_property
    def asset_infos(self) -> dict[str, AssetInfo]:
        return asset_infos(self.site, self.engine.assets)


def prepare(path: Path) -> Prepared:
    return prepare_site(load_site(path))


def prepare_site(site: Site) -> Prepared:
    site.require("run", "gateway", "mqtt", "devices", "assets")
    assert site.gateway and site.mqtt
    engine = Engine(site)
    engine.tags_among(site.tags, "a tag of any device")
    check_control(site)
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
    return Prepared(site, site.gateway, site.mqtt, engine, register_map(site, engine))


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
