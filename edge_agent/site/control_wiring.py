"""Whether a controller that writes can work on the tags that the site gives it.

Whether its inputs can be live is the matter of `assets.loop_check`.
"""

from collections.abc import Mapping

from edge_agent.common.errors import InputError
from edge_agent.site.control import HEARTBEAT_WRAP, ControlConfig
from edge_agent.site.devices import Device, Tag
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import Site


def written_tags(site: Site, control: ControlConfig) -> tuple[Device, Tag, Tag]:
    """The device that is written to, the output and the heartbeat."""
    device = next(device for device in site.devices.values() if control.output in device.tags)
    assert isinstance(device, Device)
    return device, device.tags[str(control.output)], device.tags[str(control.heartbeat)]


def check_control(site: Site) -> None:
    for name, asset in site.assets.items():
        if (control := asset.control_config()) and control.output:
            try:
                _check_permissive(site, control)
                _check_written(site, asset, control)
                _check_apart(site, control)
            except ValueError as error:
                raise InputError(f"{site.path}: assets.{name}.control: {error}") from None


def _check_permissive(site: Site, control: ControlConfig) -> None:
    tag = site.tags.get(str(control.permissive))
    if tag and (0 in (tag.missing or ()) or not _within(0, tag.valid or (0, 0))):
        raise ValueError(
            f"'{control.permissive}' never reads as a good 0, so the permissive could not be "
            "withdrawn; see its missing and valid"
        )


def _check_written(site: Site, asset: AssetConfig, control: ControlConfig) -> None:
    _, output, heartbeat = written_tags(site, control)
    if output.kind == "bool":
        raise ValueError(f"the output '{control.output}' is one bit; it must be a number")
    if not all(_within(end, output.limits) for end in control.range):
        low, high = output.limits
        raise ValueError(
            f"range does not fit in '{control.output}', which holds {low:g} to {high:g}"
        )
    most = min(control.max_rate * asset.period, control.range[1] - control.range[0])
    if output.family != "float" and abs(output.scale) > most * (1 + 1e-6):
        raise ValueError(
            f"'{control.output}' moves in steps of {abs(output.scale):g}, and max_rate and range "
            f"allow {most:g} in a period; give it a finer scale"
        )
    if heartbeat.kind == "bool":
        counts = (heartbeat.scale, heartbeat.offset) == (1, 0)
    else:
        fine = heartbeat.family == "float" or abs(heartbeat.scale) <= 1
        counts = fine and all(_within(beat, heartbeat.limits) for beat in (1, HEARTBEAT_WRAP))
    if not counts:
        raise ValueError(
            f"the heartbeat '{control.heartbeat}' cannot count from 1 to {HEARTBEAT_WRAP:,} or "
            "toggle; use a plain uint16 or a coil"
        )


def _check_apart(site: Site, control: ControlConfig) -> None:
    """The actuator may be the output read back. Nothing else may be what the controller writes."""
    device, *_ = written_tags(site, control)
    roles = _roles(control, "output", "heartbeat", "permissive", "setpoint", "measured", "actuator")
    places = {
        key: {(holder.tags[name].table, address) for address in range(*holder.span(name))}
        for holder in site.devices.values()
        if isinstance(holder, Device)
        and (holder.url, holder.unit_id) == (device.url, device.unit_id)
        for key, name in roles.items()
        if name in holder.tags and not holder.tags[name].scale_factor
    }
    for written in ("output", "heartbeat"):
        for key, place in places.items():
            allowed = key == written or (written, key) == ("output", "actuator")
            if not allowed and place & places[written]:
                raise ValueError(
                    f"writing the {written} '{roles[written]}' would overwrite the {key} "
                    f"'{roles[key]}'"
                )


def _roles(control: ControlConfig, *keys: str) -> Mapping[str, str]:
    """The tags of those keys that name one."""
    return {key: tag for key in keys if isinstance(tag := getattr(control, key), str)}


def _within(value: float, limits: tuple[float, float]) -> bool:
    return limits[0] <= value <= limits[1]
