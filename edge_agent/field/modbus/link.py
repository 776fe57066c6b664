"""One Modbus request and its checked reply.

While a unit owes a reply that could pass for ours (see `ledger`), a read is repeated until an
answer can only be to one of the repeats. That asks for nothing but what the site file names. On a
bad line the repeats would be lost in their turn and breed more, so from the second loss a fence
goes between them: a read of another shape, whose answer settles all that is older. A write is
never repeated; a read of its register is its fence.
"""

import math
import struct
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from edge_agent.field.modbus.frames import Frame, Frames
from edge_agent.field.modbus.ledger import Ledger, Request, Shape, fits, is_final
from edge_agent.field.modbus.port import Port
from edge_agent.site.devices import BIT_TABLES, Device, Endpoint, TableName

_READ_FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
_TWINS: dict[TableName, TableName] = {
    "coil": "discrete", "discrete": "coil", "holding": "input", "input": "holding",
}  # fmt: skip
_WRITE_COIL, _WRITE_REGISTER, _WRITE_REGISTERS = 5, 6, 16
_OWED_TIMEOUTS = 20  # a reply that has not come in this many timeouts never will
_LEFTOVERS, _LEFTOVER_TIMEOUTS = 2, 5
_LOSSES_TO_FENCE = 2
_SETTLE_S = 0.05
_RIVAL_MEMORY_S = 60.0  # the longest gap between another client's requests that we allow for
_LEAST_HOLD_S = 2.0
_EXCEPTIONS = {
    1: "the function is not supported", 2: "no such address", 3: "the request is not valid",
    4: "the device has failed", 5: "the device needs more time", 6: "the device is busy",
    10: "the gateway has no path to the unit", 11: "the unit does not answer its gateway",
}  # fmt: skip


class LinkError(Exception):
    """The peer's fault, or the line's. `quality` is what it makes of the tags concerned."""

    quality = "no_reply"


class Unsent(LinkError):
    """The request never left the gateway."""


class Contested(Unsent):
    quality = "bad_reply"


class _OneShot(LinkError):
    """The device hung up after one reply, and our next request crossed that on the way."""


class BadReply(LinkError):
    quality = "bad_reply"


class Refused(LinkError):
    quality = "refused"

    def __init__(self, code: int, function: int = 0) -> None:
        mend = "; try write_function = 16" if (code, function) == (1, _WRITE_REGISTER) else ""
        super().__init__(f"exception {code}: {_EXCEPTIONS.get(code, 'unknown')}{mend}")
        self.code = code


def _read_request(
    device: Device, table: TableName, address: int, count: int
) -> tuple[bytes, Shape]:
    size = (count + 7) // 8 if table in BIT_TABLES else device.register_bytes * count
    function = _READ_FUNCTIONS[table]
    return struct.pack(">BHH", function, address, count), (function, 2 + size)


def _raise_if_refused(reply: bytes) -> None:
    if reply[0] & 0x80:
        raise Refused(reply[1], reply[0] & 0x7F)


class _Unit:
    def __init__(self) -> None:
        self.ledger = Ledger()
        self.losses = 0  # requests that went unanswered since it last owed nothing
        self.ignored_fences, self.no_fence_until = 0, 0.0
        self.last_reply = b""
        self.round_trip_s = 0.0
        self.unasked: dict[Shape, float] = {}  # when a reply that nothing explains last came
        self.contested: dict[Shape, float] = {}  # until when replies of a shape are not believed

    def overhear(self, reply: bytes) -> None:
        """Nothing explains this reply, so another client is asking.

        We stay out for three of its gaps, and so for as long as it keeps on.
        """
        if reply == self.last_reply:  # some devices say everything twice
            self.last_reply = b""
            return
        now, shape = time.monotonic(), (reply[0], len(reply))
        gap = now - self.unasked.get(shape, -math.inf)
        self.unasked[shape] = now
        hold = max(3 * gap if gap < _RIVAL_MEMORY_S else 0.0, _LEAST_HOLD_S)
        self.contested[shape] = max(now + hold, self.contested.get(shape, now))


class Link:
    """One line. It connects when needed, and takes one caller at a time."""

    def __init__(self, endpoint: Endpoint, connect_delay: float = 0.0) -> None:
        self._endpoint, self._connect_delay = endpoint, connect_delay
        self._frames = Frames(endpoint.framing)
        self._character_s = 11 / endpoint.baud if endpoint.carrier == "serial" else 0.0
        self._in_use = threading.RLock()
        self._port: Port | None = None
        self._transaction = 0
        self._replies = 0  # on this connection
        self._one_shot_until = 0.0  # till then, every request gets a connection of its own
        self._quiet_since = 0.0
        self._units: dict[int, _Unit] = defaultdict(_Unit)

    def read(self, device: Device, table: TableName, address: int, count: int) -> Sequence[int]:
        """Bits, or 16-bit words: two for each address of a device with 4-byte registers."""
        pdu, shape = _read_request(device, table, address, count)
        ours: list[Request] = []
        with self._in_use:
            while True:
                try:
                    asked, answered, reply = self._exchange(device, pdu, shape)
                except _OneShot:
                    continue  # on a new connection, where that cannot happen
                ours.append(asked)
                if answered in ours:
                    break
                self._fence(device, table, address, count)
        size = shape[1] - 2
        _raise_if_refused(reply)
        if reply[1] != size:
            raise BadReply(f"a reply that counts {reply[1]} bytes and has {size}")
        if table in BIT_TABLES:
            return [reply[2 + i // 8] >> i % 8 & 1 for i in range(count)]
        return struct.unpack(f">{size // 2}H", reply[2:])

    def write(
        self,
        device: Device,
        table: TableName,
        address: int,
        words: Sequence[int],
        expires: float = math.inf,
    ) -> None:
        """Sends it at most once, and not after `expires` on the monotonic clock."""
        count = len(words) // device.words_at(table)
        if table == "coil":
            pdu = struct.pack(">BHH", _WRITE_COIL, address, 0xFF00 if words[0] else 0)
        elif len(words) == 1 and device.write_function == _WRITE_REGISTER:
            pdu = struct.pack(">BHH", _WRITE_REGISTER, address, words[0])
        else:
            layout = f">BHHB{len(words)}H"
            pdu = struct.pack(layout, _WRITE_REGISTERS, address, count, 2 * len(words), *words)
        shape = pdu[0], 5
        with self._in_use:
            ledger = self._units[device.unit_id].ledger
            if ledger.owes(shape):
                with suppress(LinkError):  # a refusal settles as much as a value
                    self.read(device, table, address, count)
                ledger.forgive(time.monotonic())
            if ledger.owes(shape):
                raise Unsent("the device has not answered since an earlier write")
            reply = self._exchange(device, pdu, shape, expires)[2]
        _raise_if_refused(reply)
        if reply != pdu[:5]:
            raise BadReply("the device confirmed another write than the one asked for")

    def expect_leftovers(self, device: Device) -> None:
        """An earlier run of the agent may have left requests that are yet to be answered."""
        lapses = time.monotonic() + _LEFTOVER_TIMEOUTS * device.timeout
        for _ in range(_LEFTOVERS):
            self._units[device.unit_id].ledger.add(Request(None, lapses))

    def close(self) -> None:
        with self._in_use:
            if self._port:
                with suppress(OSError):
                    self._port.close()
            self._port, self._replies = None, 0
            self._frames.clear()

    def _fence(self, device: Device, table: TableName, address: int, count: int) -> None:
        """A shorter read if there is one, else one address of the twin table. A refusal will do."""
        unit = self._units[device.unit_id]
        if unit.losses < _LOSSES_TO_FENCE or time.monotonic() < unit.no_fence_until:
            return
        _, shape = _read_request(device, table, address, count)
        fence = _read_request(device, table, address, 1)
        if fence[1] == shape:
            fence = _read_request(device, _TWINS[table], address, 1)
        try:
            while unit.ledger.owes(shape):
                self._exchange(device, *fence)
                unit.ignored_fences = 0
        except LinkError:  # some devices are silent on all but the reads that they expect
            wait = (2 ** min(unit.ignored_fences, 6) - 1) * device.timeout
            unit.ignored_fences += 1
            unit.no_fence_until = time.monotonic() + wait

    def _exchange(
        self, device: Device, pdu: bytes, shape: Shape, expires: float = math.inf
    ) -> tuple[Request, Request, bytes]:
        """Our request, the oldest one that the reply may answer, and the reply."""
        unit = self._units[device.unit_id]
        port = self._ready_port(device)
        if time.monotonic() < unit.contested.get(shape, 0.0):
            raise Contested(
                f"{self._endpoint}: unit {device.unit_id} gives replies that we did not ask for "
                "and cannot tell from ours; is a second master or client on this line?"
            )
        if time.monotonic() >= expires:
            raise Unsent("the line was not free in time")
        asked = Request(shape, time.monotonic() + _OWED_TIMEOUTS * device.timeout)
        unit.losses = unit.losses + 1 if unit.ledger else 1  # until the reply proves otherwise
        unit.ledger.add(asked)
        try:
            answered, reply = self._transact(port, device, pdu, shape, asked)
        except OSError as error:
            one_shot = self._replies == 1 and isinstance(error, ConnectionError)
            self.close()
            said = f"{self._endpoint}: {error.strerror or error}"
            if one_shot and time.monotonic() >= self._one_shot_until:
                self._one_shot_until = asked.lapses
                raise _OneShot(said) from None
            raise LinkError(said) from None
        except LinkError:
            self.close()  # a connection that is half dead looks just like this
            raise
        finally:
            self._quiet_since = time.monotonic()
        asked.lapses = answered.lapses
        self._replies += 1
        if time.monotonic() < self._one_shot_until:
            self.close()
        if not is_final(reply):
            raise LinkError(str(Refused(reply[1])))
        unit.losses -= 1
        return asked, answered, reply

    def _ready_port(self, device: Device) -> Port:
        """Connected, quiet for long enough, and with all that came meanwhile accounted for."""
        unit, now = self._units[device.unit_id], time.monotonic()
        quiet_s = max(3.5 * self._character_s, 0.00175) if self._character_s else 0.0
        if unit.ledger.has_lapsed(now):  # a unit that is truly one reply behind now catches up
            quiet_s = max(quiet_s, self._settle_s(device))
        if self._port:
            try:
                self._listen(self._port, device, self._quiet_since + max(quiet_s, device.pause))
            except OSError:  # many devices close a connection that has been idle
                self.close()
        unit.ledger.forgive(now)
        if not self._port:
            time.sleep(max(0.0, self._quiet_since + max(quiet_s, device.pause) - time.monotonic()))
            try:
                self._port = Port(self._endpoint, device.timeout)
                self._listen(self._port, device, time.monotonic() + self._connect_delay)
            except OSError as error:
                self.close()
                raise Unsent(f"{self._endpoint}: {error.strerror or error}") from None
        return self._port

    def _listen(self, port: Port, device: Device, until: float) -> None:
        """A line that babbles gets one timeout more."""
        limit = max(until, time.monotonic()) + device.timeout
        data = b""  # first, what came in one piece with the last reply
        while True:
            for frame in self._frames.feed(data):
                if not self._units[frame.unit].ledger.settle(frame.pdu):
                    self._overhear(device, frame)
            if time.monotonic() > limit or not (data := port.receive(until)):
                break
        self._frames.clear()

    def _settle_s(self, device: Device) -> float:
        """How long after one reply a second would have come."""
        return min(device.timeout, max(_SETTLE_S, 4 * self._units[device.unit_id].round_trip_s))

    def _numbered(self, device: Device) -> bool:
        return self._endpoint.framing == "mbap" and device.transaction_ids

    def _overhear(self, device: Device, frame: Frame) -> None:
        if not self._numbered(device):
            self._units[frame.unit].overhear(frame.pdu)

    def _transact(
        self, port: Port, device: Device, pdu: bytes, shape: Shape, asked: Request
    ) -> tuple[Request, bytes]:
        unit, (function, length) = self._units[device.unit_id], shape
        self._transaction = self._transaction % 65535 + 1
        sent = self._frames.encode(Frame(device.unit_id, self._transaction, pdu))
        port.send(sent)
        began = time.monotonic()
        characters = len(sent) + (length + 3) * (2 if self._endpoint.framing == "ascii" else 1)
        deadline = began + device.timeout + characters * self._character_s
        echo, wrong = len(sent) if self._endpoint.echo else 0, ""
        unexplained: list[Frame] = []
        while data := port.receive(deadline):
            data, echo = data[echo:], max(0, echo - len(data))
            frames = self._frames.feed(data, bytes([device.unit_id, function, length - 2]))
            wrong = wrong or ("a garbled or incomplete reply" if data else "")
            for frame in frames:
                if not (objection := self._objection(device, frame, shape)):
                    for stray in unexplained:  # since ours has come, those were not ours
                        self._overhear(device, stray)
                    unit.round_trip_s, unit.last_reply = time.monotonic() - began, frame.pdu
                    return unit.ledger.settle(frame.pdu) or asked, frame.pdu
                wrong = objection
                if not self._units[frame.unit].ledger.settle(frame.pdu, but=asked):
                    unexplained.append(frame)
                    if frame.unit == device.unit_id:  # most likely ours, spoilt: wait only briefly
                        deadline = min(deadline, time.monotonic() + self._settle_s(device))
            if time.monotonic() > deadline:
                break
        if wrong:
            raise BadReply(wrong)
        raise LinkError(f"{self._endpoint}: no reply in {device.timeout:g} s")

    def _objection(self, device: Device, frame: Frame, shape: Shape) -> str:
        """Why this cannot be the reply to the latest request, if it cannot."""
        function, length = shape
        if self._numbered(device) and frame.transaction != self._transaction:
            mend = "" if frame.transaction else "; try transaction_ids = false"
            return f"a reply with transaction {frame.transaction} to another request{mend}"
        if frame.unit != device.unit_id:
            return f"a reply from unit {frame.unit} to a request for unit {device.unit_id}"
        if fits(shape, frame.pdu):
            return ""
        if frame.pdu[0] != function:
            return f"a reply with function {frame.pdu[0]} to a request with function {function}"
        doubled = len(frame.pdu) - 2 == 2 * (length - 2) and device.register_bytes == 2
        mend = "; try register_bytes = 4" if doubled else ""
        return f"a reply of {len(frame.pdu)} bytes where {length} were due{mend}"
