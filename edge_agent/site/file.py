"""The site file: one gateway's devices, assets and uplink, checked as a whole before use."""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import msgspec

from edge_agent.common.errors import InputError, nearest
from edge_agent.site.deploy import Deploy
from edge_agent.site.devices import Device, Tag, parse_endpoint
from edge_agent.site.families import AssetConfig
from edge_agent.site.instances import expand
from edge_agent.site.mqtt import Mqtt
from edge_agent.site.pace import cycle_period
from edge_agent.site.serve import Serve
from edge_agent.site.sources import AnyDevice, DeviceTable
from edge_agent.site.sparkplug import Sparkplug
from edge_agent.site.tags import SourceTag
from edge_agent.site.toml_file import (
    DURATION,
    Count,
    Seconds,
    Table,
    located,
    parse,
    read_toml,
)

FORMAT_VERSION = 1
_LEAST_HISTORY_MIB = 0.01
_NOT_IN_A_TOPIC = re.compile(r"[/+#]")


def check_name(name: str, *, in_topic: bool) -> None:
    if not name.strip() or len(name) > 200 or not name.isprintable() or name != name.strip():
        raise ValueError(f"{name!r:.60} must be 1 to 200 printable characters, not padded")
    if in_topic and _NOT_IN_A_TOPIC.search(name):
        raise ValueError(f"'{name}' becomes part of an MQTT topic, so it cannot hold / + or #")


class Gateway(Table, frozen=True, kw_only=True):
    site: str
    id: str
    state_dir: str = "state"
    model_dir: str = "."
    checkpoint_period: Seconds = 600.0
    history_mib: Annotated[float, msgspec.Meta(ge=0, le=100_000)] = 0.0

    def __post_init__(self) -> None:
        for key, name in (("site", self.site), ("id", self.id)):
            try:
                check_name(name, in_topic=True)
            except ValueError as error:
                raise InputError(f"gateway.{key}: {error}") from None
        if 0 < self.history_mib < _LEAST_HISTORY_MIB:
            raise ValueError(f"history_mib must be at least {_LEAST_HISTORY_MIB}, or 0 for none")


class Clock(Table, frozen=True, kw_only=True):
    """Time from a PLC: `tag`, once scaled, is Unix seconds."""

    tag: str
    acknowledge: str | None = None
    poll_period: Annotated[float, msgspec.Meta(ge=0, le=60), DURATION] = 0.05


class _SiteFile(Table, frozen=True, kw_only=True):
    version: Count = FORMAT_VERSION
    gateway: Gateway | None = None
    mqtt: Mqtt | None = None
    clock: Clock | None = None
    devices: dict[str, DeviceTable] = {}  # noqa: RUF012 (msgspec copies the default)
    assets: dict[str, AssetConfig] = {}  # noqa: RUF012
    computed: dict[str, str] = {}  # noqa: RUF012
    serve: Serve | None = None
    sparkplug: Sparkplug | None = None
    deploy: Deploy | None = None


@dataclass(frozen=True)
class Site:
    path: Path
    digest: str = ""  # SHA-256 of the file
    gateway: Gateway | None = None
    mqtt: Mqtt | None = None
    clock: Clock | None = None
    devices: dict[str, AnyDevice] = field(default_factory=dict)
    assets: dict[str, AssetConfig] = field(default_factory=dict)
    computed: dict[str, str] = field(default_factory=dict)
    serve: Serve | None = None
    sparkplug: Sparkplug | None = None
    deploy: Deploy | None = None
    held_models: Path | None = None  # in place of gateway.model_dir, for a site that has no file

    @property
    def folder(self) -> Path:
        return self.path.resolve().parent

    @property
    def model_dir(self) -> Path:
        if self.held_models:
            return self.held_models
        return self.folder / (self.gateway.model_dir if self.gateway else ".")

    @property
    def tags(self) -> dict[str, SourceTag]:
        return {name: tag for device in self.devices.values() for name, tag in device.tags.items()}

    @property
    def modbus_devices(self) -> dict[str, Device]:
        return {name: device for name, device in self.devices.items() if isinstance(device, Device)}

    @property
    def modbus_tags(self) -> dict[str, Tag]:
        """Only these can be written, or be the clock."""
        return {name: tag for name, tag in self.tags.items() if isinstance(tag, Tag)}

    @property
    def cycle_period(self) -> float:
        periods = [device.period for device in self.devices.values()]
        periods += [asset.period for asset in self.assets.values()]
        loops = [a.period for a in self.assets.values() if (c := a.control_config()) and c.output]
        return cycle_period(periods, loops)

    def require(self, purpose: str, *sections: str) -> None:
        if absent := [f"[{name}]" for name in sections if not getattr(self, name)]:
            raise InputError(f"{self.path}: needs {' and '.join(absent)} to {purpose}")


def load_site(path: Path) -> Site:
    """`path` may be the folder that a fit wrote."""
    path = path / "site.toml" if path.is_dir() else path
    data, raw = read_toml(path)
    return site_from(data, path, hashlib.sha256(raw).hexdigest())


def site_from(data: dict[str, Any], path: Path, digest: str = "") -> Site:
    file = parse(data, _SiteFile, path, FORMAT_VERSION, expand)
    sections = msgspec.structs.asdict(file)
    del sections["version"]
    return checked(Site(path, digest, **sections))


def checked(site: Site) -> Site:
    """Raises InputError if its tables do not go together."""
    try:
        _check_names(site)
        _check_lines(site)
        _check_clock(site)
        _check_writers(site)
    except ValueError as error:
        raise located(site.path, str(error)) from None
    return site


def _check_names(site: Site) -> None:
    owners: dict[str, str] = {}
    for device_name, device in site.devices.items():
        for tag in device.tags:
            if tag in owners:
                raise ValueError(f"devices.{device_name}: '{tag}' is a tag of {owners[tag]} too")
            if tag == "time":
                raise ValueError(f"devices.{device_name}: 'time' is a column of every log; rename")
            owners[tag] = device_name
    for tag in site.computed:
        if tag in owners or tag == "time":
            raise ValueError(f"computed: '{tag}' is a tag of {owners.get(tag, 'every log')} too")
    named = {
        "assets": [*site.assets],
        "devices": [*site.devices],
        "tags": [*owners],
        "computed": [*site.computed],
    }
    for section, names in named.items():
        for name in names:
            try:
                check_name(name, in_topic=section == "assets")
            except ValueError as error:
                raise ValueError(f"{section}: {error}") from None


def _check_lines(site: Site) -> None:
    first_on: dict[tuple[str, int], str] = {}
    for name, device in site.modbus_devices.items():
        endpoint = parse_endpoint(device.url)
        other = first_on.setdefault((endpoint.address, endpoint.port), name)
        if parse_endpoint(site.devices[other].url) != endpoint:
            raise ValueError(f"devices.{name}.url: shares a line with {other}, so it must match")


def _check_writers(site: Site) -> None:
    """A site with no devices can only be replayed, and a replay writes nothing."""
    tags, writer = site.tags, {site.clock.acknowledge: "the clock"} if site.clock else {}
    for name, asset in site.assets.items() if site.devices else ():
        control = asset.control_config()
        written = [control.output, control.heartbeat] if control and control.output else []
        for tag in map(str, written):
            if tag not in tags or not tags[tag].writable:
                raise ValueError(
                    f"assets.{name}.control: '{tag}' must be a device's tag with writable = true"
                )
            if tag in writer:
                raise ValueError(f"assets.{name}.control: '{tag}' is written by {writer[tag]} too")
            writer[tag] = name
        if written and not any(
            set(written) <= device.tags.keys() for device in site.devices.values()
        ):
            raise ValueError(f"assets.{name}.control: output and heartbeat must be on one device")


def _check_clock(site: Site) -> None:
    if site.clock is None:
        return
    tags = site.tags
    for key, name in (("tag", site.clock.tag), ("acknowledge", site.clock.acknowledge)):
        if name is not None and name not in tags:
            raise ValueError(f"clock.{key}: no device has the tag '{name}'; {nearest(name, tags)}")
    if site.clock.tag not in site.modbus_tags:
        raise ValueError("clock.tag: must be a tag of a Modbus device")
    if site.clock.acknowledge and not tags[site.clock.acknowledge].writable:
        raise ValueError(
            f"clock.acknowledge: the agent writes '{site.clock.acknowledge}' only if that tag "
            "has writable = true"
        )
