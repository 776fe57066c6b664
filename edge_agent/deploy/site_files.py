"""The files that a site needs on its gateway, for `plantwatch bundle --site`."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edge_agent.assets.engine import Engine
from edge_agent.assets.loop_check import check_loops
from edge_agent.common.errors import InputError
from edge_agent.prepared import register_map
from edge_agent.site.control_wiring import check_control
from edge_agent.site.file import Site, load_site
from edge_agent.site.sources import OpcUaDevice

_CERTIFICATES = ("ca_file", "cert_file", "server_cert_file")
_SECRETS = ("key_file", "password_file")
_OWN_PACKAGES = ("edge_agent", "firmware_py", "hil", "plantwatch", "simulators", "tools")
_GATEWAYS_OWN = ("site.toml", "state", "environment")  # names in /etc/plantwatch
_STATE_DIR = "/var/lib/plantwatch"


@dataclass(frozen=True)
class SiteFiles:
    carried: dict[str, Path]  # by their names under /etc/plantwatch
    extras: list[str]  # that the agent needs for this site
    notes: list[str]  # what is left for the user to see to


def gather(path: Path, *, with_secrets: bool) -> SiteFiles:
    """Checks the site as far as that needs no secret. Raises InputError."""
    site = load_site(path)
    site.require("run", "gateway", "mqtt", "devices", "assets")
    engine = Engine(site)
    engine.tags_among(site.tags, "a tag of any device")
    check_control(site)
    check_loops(site, engine)
    register_map(site, engine)
    carried, notes = {"site.toml": path}, list(_notes(site))
    for file in _model_files(site):
        if not (name := _name_in_bundle(file)):
            raise InputError(
                f"{path}: '{file}' cannot go in a bundle; keep the models in the site file's own "
                "folder or under it, outside 'state', and name them by relative paths"
            )
        carried[name] = site.folder / file
    for place, file, secret in _access_files(site):
        name = _name_in_bundle(file)
        if not name or (secret and not with_secrets):
            hint = ", or bundle with --with-secrets" if name else ""
            there = os.path.normpath(Path("/etc/plantwatch", file))
            notes.append(f"{place} is not in the bundle; put {there} on the gateway{hint}")
        elif (site.folder / file).is_file():
            carried[name] = site.folder / file
        else:
            raise InputError(f"{path}: {place}: there is no file '{file}'")
    extras = ["sparkplug"] if site.sparkplug else []
    if any(isinstance(device, OpcUaDevice) for device in site.devices.values()):
        extras.append("opcua")
    return SiteFiles(carried, extras, notes)


def _model_files(site: Site) -> Iterator[Path]:
    """As the site file names them, with the user's modules that building its assets imported."""
    assert site.gateway
    folder = Path(site.gateway.model_dir)
    for config in site.assets.values():
        yield from (folder / name for name in config.model_files())
    for name, module in list(sys.modules.items()):
        top, file = name.partition(".")[0], Path(getattr(module, "__file__", None) or "")
        if top not in _OWN_PACKAGES and file.is_relative_to(site.model_dir):
            relative = file.relative_to(site.model_dir)
            if relative.parts[0] in (top, f"{top}.py"):  # and not of a virtual environment there
                yield folder / relative


def _logins(site: Site) -> dict[str, object]:
    devices = {f"devices.{name}": device for name, device in site.devices.items()}
    return {"mqtt": site.mqtt, "sparkplug": site.sparkplug, "deploy": site.deploy, **devices}


def _access_files(site: Site) -> Iterator[tuple[str, Path, bool]]:
    """Each key that names a certificate or a secret, that file, and whether it is a secret."""
    for place, table in _logins(site).items():
        for key in (*_CERTIFICATES, *_SECRETS):
            if file := getattr(table, key, None):
                # A client's certificate with no key beside it holds its private key too.
                has_key = key == "cert_file" and not getattr(table, "key_file", None)
                yield f"{place}.{key}", Path(file), has_key or key in _SECRETS


def _notes(site: Site) -> Iterator[str]:
    assert site.gateway
    for place, table in _logins(site).items():
        if variable := getattr(table, "password_env", None):
            yield f"{place}.password_env: set {variable} in /etc/plantwatch/environment"
    state_dir = Path(site.gateway.state_dir)
    if not (state_dir.is_relative_to("state") or state_dir.is_relative_to(_STATE_DIR)):
        yield f"gateway.state_dir: the service can write only under {_STATE_DIR}; leave the key out"


def _name_in_bundle(file: Path) -> str | None:
    """None for a file that the installer cannot put where the site file will look for it."""
    name = file.as_posix()
    outside = file.is_absolute() or ".." in file.parts or not file.parts
    if outside or file.parts[0] in _GATEWAYS_OWN or not name.isprintable() or "\\" in name:
        return None
    return name
