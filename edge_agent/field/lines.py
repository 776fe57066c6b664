"""From a site's devices to their sources. Each kind is imported only if the site has one."""

from collections.abc import Collection, Mapping
from importlib import import_module
from pathlib import Path

from edge_agent.common.errors import InputError, missing_extra
from edge_agent.field.source import Source
from edge_agent.site.devices import Device
from edge_agent.site.file import Site
from edge_agent.site.sources import AnyDevice, MqttDevice, OpcUaDevice


def open_lines(
    devices: Mapping[str, AnyDevice], folder: Path, unpolled: Collection[str | None], resumed: bool
) -> list[Mapping[str, Source]]:
    """The sources that take turns on each line, by their device's name. None is connected yet."""
    lines: list[Mapping[str, Source]] = []
    if modbus := {name: device for name, device in devices.items() if isinstance(device, Device)}:
        from edge_agent.field.modbus.device import readers_by_line

        lines += readers_by_line(modbus, unpolled, resumed)
    for name, device in devices.items():
        if isinstance(device, OpcUaDevice):
            from edge_agent.field.opcua.device import OpcUaSource

            lines.append({name: OpcUaSource(device, folder, resumed)})
        elif isinstance(device, MqttDevice):
            from edge_agent.field.mqtt.device import MqttSource

            lines.append({name: MqttSource(device, folder, resumed)})
    return lines


def check_access(site: Site) -> None:
    """That the library, passwords and certificates of each device are there."""
    for name, device in site.devices.items():
        try:
            if isinstance(device, MqttDevice):
                device.credentials(site.folder)
            elif isinstance(device, OpcUaDevice):
                import_module("edge_agent.field.opcua.session")
                from edge_agent.field.opcua.certificates import load_certificates

                load_certificates(device, site.folder)
                device.password(site.folder)
        except ModuleNotFoundError as error:
            raise InputError(f"{site.path}: devices.{name}: {missing_extra(error)}") from None
        except ValueError as error:
            raise InputError(f"{site.path}: devices.{name}: {error}") from None
