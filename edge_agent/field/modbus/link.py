"""One Modbus request and its checked reply. The agent's only module that knows pymodbus.

RTU frames carry no request number, so a reply that comes after its timeout looks just like the
reply to a later request of the same shape (function and length). We therefore remember the shapes
that a unit still owes. A request of such a shape is first fenced by a read of another length: a
unit answers in order, so once the fence is answered nothing older can come.
"""

import logging
import struct
import time
from collections.abc import Sequence
from contextlib import suppress

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from edge_agent.field.modbus.port import Port
from edge_agent.site.devices import (
    BIT_TABLES,
    MOST_BITS,
    MOST_REGISTERS,
    Device,
    Endpoint,
    TableName,
)

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it logs each bad frame; we count them

_READ_FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
_WRITE_COIL, _WRITE_REGISTER, _WRITE_REGISTERS = 5, 6, 16
_OWED_TIMEOUTS = 20  # a reply that has not come in this many timeouts never will
_SETTLE_S = 0.05
_EXCEPTIONS = {
    1: "the function is not supported", 2: "no such address", 3: "the request is not valid",
    4: "the device has failed", 6: "the device is busy", 10: "the gateway has no path to the unit",
    11: "the unit does not answer its gateway",
}  # fmt: skip

_Shape = tuple[int, int]  # function code, and length of the reply's PDU


class LinkError(Exception):
    """The peer's fault, or the line's. `quality` is what it makes of the tags concerned."""

    quality = "no_reply"


class BadReply(LinkError):
    quality = "bad_reply"


class Refused(LinkError):
    quality = "refused"

    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code}: {_EXCEPTIONS.get(code, 'unknown')}")
        self.code = code


def _read_shape(table: TableName, count: int) -> _Shape:
    return _READ_FUNCTIONS[table], 2 + ((count + 7) // 8 if table in BIT_TABLES else 2 * count)


class Link:
    """One line, used by one thread at a time. It connects when needed."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._rtu = endpoint.scheme != "tcp"
        self._framer = (FramerRTU if self._rtu else FramerSocket)(DecodePDU(is_server=False))
        self._character_s = 11 / endpoint.baud if endpoint.scheme == "rtu" else 0.0
        self._port: Port | None = None
        self._transaction = 0
        self._quiet_since = 0.0
        self._owed: dict[int, dict[_Shape, float]] = {}  # by unit; until when each may yet come

    def read(self, device: Device, table: TableName, address: int, count: int) -> Sequence[int]:
        if _read_shape(table, count) in self._still_owed(device):
            self._fence(device, table, address, count)
        data = self._read(device, table, address, count)
        if table in BIT_TABLES:
            return [data[i // 8] >> i % 8 & 1 for i in range(count)]
        return struct.unpack(f">{count}H", data)

    def write(self, device: Device, table: TableName, address: int, words: Sequence[int]) -> None:
        if table == "coil":
            request = struct.pack(">BHH", _WRITE_COIL, address, 0xFF00 if words[0] else 0)
        elif (count := len(words)) == 1:
            request = struct.pack(">BHH", _WRITE_REGISTER, address, words[0])
        else:
            layout = f">BHHB{count}H"
            request = struct.pack(layout, _WRITE_REGISTERS, address, count, 2 * count, *words)
        if (request[0], 5) in self._still_owed(device):
            self.read(device, table, address, len(words))
        if self._exchange(device, request, (request[0], 5)) != request[:5]:
            raise BadReply("the device confirmed another write than the one asked for")

    def close(self) -> None:
        if self._port:
            with suppress(OSError):
                self._port.close()
        self._port = None

    def _read(self, device: Device, table: TableName, address: int, count: int) -> bytes:
        shape = _read_shape(table, count)
        return self._exchange(device, struct.pack(">BHH", shape[0], address, count), shape)[2:]

    def _still_owed(self, device: Device) -> dict[_Shape, float]:
        now = time.monotonic()
        owed = self._owed.get(device.unit_id, {})
        owed = self._owed[device.unit_id] = {s: until for s, until in owed.items() if until > now}
        return owed

    def _fence(self, device: Device, table: TableName, address: int, count: int) -> None:
        most, step = (MOST_BITS, 8) if table in BIT_TABLES else (MOST_REGISTERS, 1)
        # Shorter reads first, since those addresses are known to exist.
        for other in (*range(1, count, step), *range(count + step, most + 1, step)[:4]):
            if _read_shape(table, other) not in self._owed[device.unit_id]:
                try:
                    self._read(device, table, address, other)
                except Refused:
                    break  # a refusal has no length, so it too might be old
                return
        raise BadReply("a late reply may still be on its way")

    def _exchange(self, device: Device, request: bytes, shape: _Shape) -> bytes:
        owed = self._still_owed(device)
        try:
            reply = self._transact(device, request, shape, owed)
        except (LinkError, OSError) as error:
            self._give_up(device, shape)
            if isinstance(error, LinkError):
                raise
            raise LinkError(f"{self._endpoint}: {error.strerror or error}") from None
        finally:
            self._quiet_since = time.monotonic()
        if reply[0] & 0x80:
            if owed:  # this may be the answer to an older request, with ours still to come
                owed[shape] = time.monotonic() + _OWED_TIMEOUTS * device.timeout
            if reply[1] in (10, 11):
                raise LinkError(str(Refused(reply[1])))
            raise Refused(reply[1])
        owed.clear()
        return reply

    def _give_up(self, device: Device, shape: _Shape) -> None:
        """Wait out the line, flush it, and reconnect next time."""
        if self._rtu and self._port:
            self._owed[device.unit_id][shape] = time.monotonic() + _OWED_TIMEOUTS * device.timeout
            with suppress(OSError):
                self._port.drain(min(_SETTLE_S, device.timeout), device.timeout)
        self.close()

    def _ready_port(self, device: Device) -> Port:
        between_frames = max(3.5 * self._character_s, 0.00175) if self._character_s else 0.0
        if (wait := self._quiet_since + max(device.pause, between_frames) - time.monotonic()) > 0:
            time.sleep(wait)
        if self._port:
            try:
                self._port.drain(0.0, device.timeout)
            except OSError:  # many devices close a connection that has been idle
                self.close()
        if not self._port:
            self._port = Port(self._endpoint, device.timeout)
        return self._port

    def _transact(
        self, device: Device, request: bytes, shape: _Shape, owed: dict[_Shape, float]
    ) -> bytes:
        port = self._ready_port(device)
        self._transaction = 0 if self._rtu else self._transaction % 65535 + 1
        frame = self._framer.encode(request, device.unit_id, self._transaction)
        port.send(frame)
        on_the_wire = (len(frame) + shape[1] + 3) * self._character_s
        deadline = time.monotonic() + device.timeout + on_the_wire
        echo, buffer = len(frame) if self._endpoint.echo else 0, b""
        while len(buffer) < 1024 and (data := port.receive(deadline)):
            buffer, echo = buffer + data[echo:], max(0, echo - len(data))
            while (decoded := self._framer.decode(buffer))[0]:
                used, unit, transaction, reply = decoded
                buffer = buffer[used:]
                if len(reply) < 2:
                    raise BadReply("a garbled reply")
                if (unit, transaction) != (device.unit_id, self._transaction):
                    if self._rtu:
                        continue  # another unit's late reply
                    raise BadReply("a reply to another request")
                if (reply[0], len(reply)) not in owed:
                    return _checked(reply, shape)
            if time.monotonic() > deadline:
                break
        if buffer:
            raise BadReply("an incomplete reply")
        raise LinkError(f"{self._endpoint}: no reply in {device.timeout:g} s")


def _checked(reply: bytes, shape: _Shape) -> bytes:
    function, length = shape
    if reply[0] == function | 0x80 and len(reply) == 2:
        return reply
    if reply[0] != function:
        raise BadReply(f"a reply with function {reply[0]} to a request with function {function}")
    if len(reply) != length or (function in _READ_FUNCTIONS.values() and reply[1] != length - 2):
        raise BadReply(f"a reply of {len(reply)} bytes where {length} were due")
    return reply
