"""An OPC UA server for simulated signals, without security. It needs the extra `opcua`.

The values are kept here and not in asyncua's address space, so that a whole scan replaces the last
in one assignment.
"""

import logging
import math
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import Server, ua

from simulators.link_faults import LinkFault
from simulators.loop import LoopThread
from simulators.registers import Register

logging.getLogger("asyncua").setLevel(logging.CRITICAL)


@dataclass(frozen=True, slots=True)
class Node:
    namespace: int | str  # its number, or its URI
    name: str  # as in a node id: "s=FT101", "i=1001"
    index: int | None  # in an array
    register: Register  # for its signal and scale


class OpcUaServer:
    """A signal with no value has a bad status, and the number 0 beside it."""

    has_clock = False

    def __init__(self, host: str, port: int, nodes: Sequence[Node]) -> None:
        """Raises OSError if the address cannot be had."""
        self.faults: dict[int, LinkFault] = {}
        self.requests = 0
        self._nodes: dict[ua.NodeId, list[Node]] = {}
        self._values: Mapping[str, float] = {}
        with socket.create_server((host, port)) as probe:
            self.port = int(probe.getsockname()[1])
        self._loop = LoopThread()
        try:
            self._server = self._loop.call(self._start(host, nodes), 120)
        except BaseException:
            self._loop.stop()
            raise

    def publish(self, values: Mapping[str, float]) -> None:
        self._values = dict(values)

    def close(self) -> None:
        self._loop.call(self._server.stop())
        self._loop.stop()

    async def _start(self, host: str, nodes: Sequence[Node]) -> Server:
        server = Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://{host}:{self.port}")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        for node in nodes:
            space = node.namespace
            number = await server.register_namespace(space) if isinstance(space, str) else space
            place = ua.NodeId.from_string(f"ns={number};{node.name.replace(';', '')}")
            if node.name.startswith("s="):
                place = ua.NodeId(ua.String(node.name[2:]), ua.Int16(number))
            if place not in server.iserver.aspace:
                await server.nodes.objects.add_variable(place, ua.QualifiedName(node.name[2:]), 0.0)
            self._nodes.setdefault(place, []).append(node)
        service: Any = server.iserver.attribute_service
        self._read_others, service.read = service.read, self._read
        await server.start()
        return server

    def _read(self, parameters: ua.ReadParameters) -> list[ua.DataValue]:
        found: list[ua.DataValue] = self._read_others(parameters)
        ours = {
            at: self._nodes[wanted.NodeId]
            for at, wanted in enumerate(parameters.NodesToRead)
            if wanted.NodeId in self._nodes and wanted.AttributeId == ua.AttributeIds.Value
        }
        self.requests += bool(ours)
        values, fault = self._values, next(iter(self.faults.values()), None)
        for at, nodes in ours.items():
            found[at] = _data_value(nodes, values, bad=fault is not None)
        if ours and fault:
            fault.applied += 1
            if fault.kind == "dropped":
                for transport in list(self._server.iserver.asyncio_transports):
                    transport.close()
        return found


def _data_value(nodes: Sequence[Node], values: Mapping[str, float], bad: bool) -> ua.DataValue:
    raw = {node.index: node.register.raw(values) for node in nodes}
    data: float | list[float]
    if None in raw:
        bad |= math.isnan(raw[None])
        data = 0.0 if bad else raw[None]
    else:
        data = [raw.get(i, 0.0) for i in range(max(i or 0 for i in raw) + 1)]
    status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure if bad else 0))
    return ua.DataValue(ua.Variant(data, ua.VariantType.Double), status)
