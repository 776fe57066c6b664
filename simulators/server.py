"""A Modbus server for simulated signals: in any framing, over TCP, UDP or a serial port.

pymodbus speaks the protocol, on an event loop in a thread of ours. The registers are kept here
and not in its datastore, so that a whole scan replaces the last in one assignment and a request
never sees half of each.
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.framer import FramerType
from pymodbus.pdu.register_message import WriteMultipleRegistersRequest
from pymodbus.server import ModbusBaseServer, ModbusSerialServer, ModbusTcpServer, ModbusUdpServer
from pymodbus.simulator import SimData, SimDevice

from simulators.link_faults import LinkFault, spoil, unframed
from simulators.loop import LoopThread
from simulators.registers import CLOCK, Register

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}  # the rest are holding
_FRAMERS = {"rtu": FramerType.RTU, "ascii": FramerType.ASCII}


@dataclass(frozen=True, slots=True)
class Listen:
    """Where to serve. Port 0 takes any free one."""

    scheme: str = "tcp"  # as in a url: "udp", "rtu", "rtu+tcp", "ascii+udp" and so on
    address: str = "127.0.0.1"  # a host, or the path of a serial port
    port: int = 0
    baud: int = 19200
    parity: str = "E"
    stopbits: int = 1
    databits: int = 8

    @property
    def serial(self) -> bool:
        return self.scheme in _FRAMERS


class _WideWrite(WriteMultipleRegistersRequest):
    """Function 16 as a device with 4-byte registers takes it too: four bytes for each counted."""

    async def datastore_update(self, context: Any, device_id: int) -> Any:
        if self.byte_count == 4 * self.count:
            self.byte_count = None
        return await super().datastore_update(context, device_id)


def _by_address(register: Register, words: list[int]) -> dict[int, list[int]]:
    step = register.register_bytes // 2
    return {register.address + i // step: words[i : i + step] for i in range(0, len(words), step)}


def _hastened(handler: Any) -> Any:
    """pymodbus wakes its own loop through a pipe for each request, at a high cost."""
    handler.handle_later = lambda *request: handler.loop.create_task(
        handler.handle_request(*request)
    )
    return handler


class ModbusServer:
    """Addresses below a table's last signal read as zero; those past it do not exist."""

    def __init__(
        self,
        listen: Listen,
        units: Mapping[int, Sequence[Register]],
        on_write: Callable[[str, float], None] | None = None,
    ) -> None:
        """Raises OSError if the address cannot be had. `on_write` runs on the server's thread."""
        self.faults: dict[int, LinkFault] = {}  # by unit
        self.requests = 0
        self.has_clock = any(
            register.signal == CLOCK for unit in units.values() for register in unit
        )
        self._listen, self._units, self._on_write = listen, units, on_write
        self._written: dict[str, float] = {}
        self._words: dict[tuple[int, str], dict[int, list[int]]] = {}
        self.publish({})
        self._ends = {key: max(words) + 1 for key, words in self._words.items()}
        self._loop = LoopThread()
        try:
            self._server = self._loop.call(self._start())
        except BaseException:
            self._loop.stop()
            raise

    @property
    def port(self) -> int:
        listener: Any = self._server.transport
        if self._listen.scheme.endswith("udp"):
            return int(listener.get_extra_info("sockname")[1])
        return int(listener.sockets[0].getsockname()[1])

    def publish(self, values: Mapping[str, float]) -> None:
        """Serve these values from now on. A signal that is not among them has no value."""
        tables: dict[tuple[int, str], dict[int, list[int]]] = {}
        for unit, registers in self._units.items():
            for register in registers:
                words = tables.setdefault((unit, register.table), {})
                unset = self._written.get(register.signal, 0.0 if register.writable else None)
                value = values.get(register.signal, float("nan") if unset is None else unset)
                for address, held in _by_address(register, register.encode(value)).items():
                    if shared := words.get(address):  # by bits, or by bytes
                        held = [one | other for one, other in zip(held, shared, strict=False)]
                    words[address] = held
        self._words = tables

    def close(self) -> None:
        self._loop.call(self._server.shutdown())  # type: ignore[no-untyped-call]
        self._loop.stop()

    async def _start(self) -> ModbusBaseServer:
        listen, placeholder = self._listen, SimDevice(0, [SimData(0)])
        self._in_turn = asyncio.Lock()  # a device answers in order, however slowly
        framing = listen.scheme.partition("+")[0]
        options: dict[str, Any] = {
            "framer": _FRAMERS.get(framing, FramerType.SOCKET),
            "ignore_missing_devices": framing in _FRAMERS,
            "custom_pdu": [_WideWrite],
            "trace_packet": self._tamper,
        }
        server: ModbusBaseServer
        if listen.serial:
            options |= {
                "baudrate": listen.baud,
                "parity": listen.parity,
                "stopbits": listen.stopbits,
                "bytesize": listen.databits,
            }
            server = ModbusSerialServer(placeholder, port=listen.address, **options)
        elif listen.scheme.endswith("udp"):
            server = ModbusUdpServer(placeholder, address=(listen.address, listen.port), **options)
        else:
            if listen.port:  # pymodbus would not say why it cannot listen
                family = socket.AF_INET6 if ":" in listen.address else socket.AF_INET
                socket.create_server((listen.address, listen.port), family=family).close()
            server = ModbusTcpServer(placeholder, address=(listen.address, listen.port), **options)
        accept = server.callback_new_connection
        server.callback_new_connection = lambda: _hastened(accept())  # type: ignore[method-assign, no-untyped-call]
        server.context = self  # type: ignore[assignment]
        self._framer = server.framer(server.decoder)
        try:
            await server.serve_forever(background=True)
        except Exception:  # pyserial raises undocumented kinds
            raise OSError("the port cannot be opened with these settings") from None
        return server

    def _tamper(self, sending: bool, frame: bytes) -> bytes:
        if not sending or not self.faults:
            return frame
        fault = self.faults.get(unframed(frame, self._framer)[0])
        if fault is None or fault.kind in ("slow", "late"):
            return frame
        fault.applied += 1
        if fault.kind == "dropped" and self._listen.scheme.endswith("tcp"):
            for connection in self._server.active_connections.values():
                asyncio.get_running_loop().call_soon(connection.close)
        return spoil(fault, frame, self._framer)

    async def _take_turn(self, unit: int) -> None:
        if unit not in self._units:
            raise NoSuchIdException(f"no unit {unit}")
        self.requests += 1
        fault = self.faults.get(unit)
        async with self._in_turn:
            if fault and fault.kind in ("slow", "late"):
                fault.applied += 1
                await asyncio.sleep(fault.size)

    # What pymodbus asks of a datastore.

    def device_ids(self) -> list[int]:
        return list(self._units)

    async def async_getValues(
        self, unit: int, function: int, address: int, count: int = 1
    ) -> list[int] | ExcCodes:
        key = unit, _TABLES.get(function, "holding")
        words = self._words.get(key, {})  # as they are now: a late reply carries old values
        await self._take_turn(unit)
        if address + count > self._ends.get(key, 0):
            return ExcCodes.ILLEGAL_ADDRESS
        return [word for place in range(address, address + count) for word in words.get(place, [0])]

    async def async_setValues(
        self, unit: int, function: int, address: int, values: list[int]
    ) -> ExcCodes | None:
        await self._take_turn(unit)
        table, words = _TABLES.get(function, "holding"), [int(value) for value in values]
        for register in self._units[unit]:
            place = (register.table, register.address, register.width)
            if register.writable and place == (table, address, len(words)):
                self._written[register.signal] = value = register.decode(words)
                self._words[unit, table].update(_by_address(register, words))
                if self._on_write:
                    self._on_write(register.signal, value)
                return None
        return ExcCodes.ILLEGAL_ADDRESS
