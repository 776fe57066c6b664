"""The servers that play a site's devices, each in its own protocol."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Protocol
from urllib.parse import urlsplit

from edge_agent.site.devices import Device, parse_endpoint
from edge_agent.site.sources import NODE_ID, AnyDevice, MqttDevice, OpcUaDevice, device_kind
from hil.errors import RigError
from hil.wiring import COUNT
from simulators.link_faults import FAULTS, LinkFault
from simulators.mqtt_server import Field, MqttServer
from simulators.registers import Register
from simulators.server import Listen, ModbusServer

# The rig serves without security, and with no password.
ACCESS_KEYS = (
    "username", "password_file", "password_env", "ca_file", "cert_file", "key_file",
    "server_cert_file", "alpn",
)  # fmt: skip


class _Server(Protocol):
    faults: dict[int, LinkFault]  # by unit
    requests: int
    has_clock: bool

    @property
    def port(self) -> int: ...
    def publish(self, values: Mapping[str, float]) -> None: ...
    def close(self) -> None: ...


def link_faults_of(device: AnyDevice) -> dict[str, str | None]:
    """Those that can be played on it, and what the size of each means."""
    if isinstance(device, Device):
        return FAULTS
    return dict.fromkeys(("dropped", "silent" if isinstance(device, MqttDevice) else "exception"))


def listen_at(url: str) -> Listen:
    """Raises ValueError for a url that is not understood."""
    if (kind := device_kind(url)) is Device:
        e = parse_endpoint(url)
        return Listen(e.scheme, e.address, e.port, e.baud, e.parity, e.stopbits, e.databits)
    scheme, usual_port = ("opc.tcp", 4840) if kind is OpcUaDevice else ("mqtt", 1883)
    parts = urlsplit(url)
    if not parts.hostname:
        raise ValueError(f"the url needs a host, as in {scheme}://host:{usual_port}")
    return Listen(scheme, parts.hostname, usual_port if parts.port is None else parts.port)


def on_loopback(device: AnyDevice) -> Listen:
    """Any free port. A serial line keeps its framing, over a socket."""
    place = listen_at(device.url)
    return Listen(place.scheme + "+tcp" * place.serial)


class Plc:
    """A server for each line of the devices. Raises RigError if one cannot be started."""

    def __init__(
        self,
        devices: Mapping[str, AnyDevice],
        registers: Mapping[str, tuple[Register, ...]],
        places: Mapping[str, Listen],
        on_write: Callable[[str, float], None] | None = None,
    ) -> None:
        self._devices, self._places = devices, places
        self._servers: dict[str, _Server] = {}
        lines: dict[object, list[str]] = {}
        for name, device in devices.items():
            line: object = (place := places[name])
            if not place.serial and not place.port:
                line = parse_endpoint(device.url) if isinstance(device, Device) else name
            lines.setdefault(line, []).append(name)
        with ExitStack() as stack:
            for names in lines.values():
                place = places[names[0]]
                played = [(devices[name], registers.get(name, ())) for name in names]
                try:
                    server = stack.enter_context(closing(_start(place, played, on_write)))
                except OSError as error:
                    where = place.address + (f":{place.port}" if place.port else "")
                    why = (error.strerror or str(error)).partition(" (while")[0]
                    raise RigError(f"cannot serve {names[0]} at {where}: {why}") from None
                self._servers |= dict.fromkeys(names, server)
            self.close = stack.pop_all().close

    @property
    def requests(self) -> int:
        return sum(server.requests for server in set(self._servers.values()))

    def url(self, device: str) -> str:
        place = self._places[device]
        if place.serial:
            return f"{place.scheme}://{place.address}"
        return f"{place.scheme}://{place.address}:{self._servers[device].port}"

    def publish(self, values: Mapping[str, float]) -> None:
        """The clock goes last, so that whoever sees a new time finds new values everywhere."""
        for server in sorted(set(self._servers.values()), key=lambda server: server.has_clock):
            server.publish(values)

    def set_faults(self, faults: Mapping[str, LinkFault]) -> None:
        """By device. The others are healthy."""
        for server in set(self._servers.values()):
            server.faults = {
                getattr(self._devices[name], "unit_id", 0): fault
                for name, fault in faults.items()
                if self._servers[name] is server
            }


def _start(
    place: Listen,
    played: Sequence[tuple[AnyDevice, Sequence[Register]]],
    on_write: Callable[[str, float], None] | None,
) -> _Server:
    """Another source than Modbus has a register for each of its tags, in their order."""
    if place.scheme == "mqtt":
        fields = [
            Field(
                tag.topic, tag.field, tag.time_field, register, COUNT + register.signal, tag.where
            )
            for device, registers in played
            if isinstance(device, MqttDevice)
            for tag, register in zip(device.tags.values(), registers, strict=True)
        ]
        return MqttServer(place.address, place.port, fields)
    if place.scheme == "opc.tcp":
        from simulators.opcua_server import Node, OpcUaServer

        nodes = [
            Node(parts["uri"] or int(parts["index"] or 0), parts["name"], tag.index, register)
            for device, registers in played
            if isinstance(device, OpcUaDevice)
            for tag, register in zip(device.tags.values(), registers, strict=True)
            if (parts := NODE_ID.fullmatch(tag.node))
        ]
        return OpcUaServer(place.address, place.port, nodes)
    units: dict[int, list[Register]] = {}
    for device, registers in played:
        if isinstance(device, Device):
            units.setdefault(device.unit_id, []).extend(registers)
    return ModbusServer(place, units, on_write)
