"""A site file checked as far as it can be without touching the plant, and ready to run."""

from dataclasses import dataclass
from pathlib import Path

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.file import Gateway, Site, load_site
from edge_agent.site.mqtt import Mqtt


@dataclass(frozen=True)
class Prepared:
    site: Site
    gateway: Gateway
    mqtt: Mqtt
    engine: Engine

    @property
    def state_dir(self) -> Path:
        return self.site.folder / self.gateway.state_dir


def prepare(path: Path) -> Prepared:
    site = load_site(path)
    site.require("run", "gateway", "mqtt", "devices", "assets")
    assert site.gateway and site.mqtt
    engine = Engine(site)
    engine.tags_among(site.tags, "a tag of any device")
    try:
        site.mqtt.credentials(site.folder)
    except ValueError as error:
        raise InputError(f"{path}: mqtt: {error}") from None
    return Prepared(site, site.gateway, site.mqtt, engine)
