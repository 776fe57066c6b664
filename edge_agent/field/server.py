"""A read-only Modbus TCP server of one block of registers, on a thread of its own.

The cycle hands over each block whole, as bytes that never change, and a reply is cut from one.
So no value is torn, and the two threads share no lock by which a client could delay the cycle.
"""

import selectors
import socket
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from edge_agent.site.devices import MOST_REGISTERS

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, bytes to follow, unit
_READ = struct.Struct(">BHH")  # function, address, count
_READ_FUNCTIONS = (3, 4)
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_MOST_PDU_BYTES = 253
_TURN_BYTES = 264  # that are read from one client before the next has its turn
_REST_S = 0.002  # after each round: the cycle needs the interpreter more than a flood of requests
_RETRY_S = 2.0
_IN_USE_S = 10.0  # a client that asked so lately is not put out for a newcomer


def reply_to(request: bytes, first: int, block: bytes) -> bytes:
    """From one PDU to another. `block` holds the registers from the address `first` on."""
    function = request[0]
    if function not in _READ_FUNCTIONS:
        return bytes([function | 0x80, _ILLEGAL_FUNCTION])
    _, address, count = _READ.unpack(request) if len(request) == _READ.size else (0, 0, 0)
    if not 1 <= count <= MOST_REGISTERS:
        return bytes([function | 0x80, _ILLEGAL_VALUE])
    start, end = 2 * (address - first), 2 * (address - first + count)
    if start < 0 or end > len(block):
        return bytes([function | 0x80, _ILLEGAL_ADDRESS])
    return bytes([function, 2 * count]) + block[start:end]


@dataclass
class _Client:
    asked_at: float = 0.0
    pending: bytearray = field(default_factory=bytearray)

    def requests(self, data: bytes) -> list[tuple[int, int, bytes]]:
        """Those that are now whole: transaction, unit and PDU. Raises ValueError if not Modbus."""
        self.pending += data
        found = []
        while len(self.pending) >= _HEADER.size:
            transaction, protocol, length, unit = _HEADER.unpack_from(self.pending)
            if protocol or not 2 <= length <= _MOST_PDU_BYTES + 1:
                raise ValueError("it is not a Modbus TCP frame")
            if len(self.pending) < (end := _HEADER.size + length - 1):
                break
            found.append((transaction, unit, bytes(self.pending[_HEADER.size : end])))
            del self.pending[:end]
            self.asked_at = time.monotonic()
        return found


class RegisterServer:
    """`block()` gives the registers from `first` on. It answers for any unit."""

    def __init__(
        self, host: str, port: int, most_clients: int, first: int, block: Callable[[], bytes]
    ) -> None:
        self.problem = ""
        self._address, self._most_clients = (host, port), most_clients
        self._first, self._block = first, block
        self._clients: dict[socket.socket, _Client] = {}
        self._closing = threading.Event()
        self._selector = selectors.DefaultSelector()
        self._listener = self._listen()
        self._thread = threading.Thread(target=self._run, name="serve", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _listen(self) -> socket.socket | None:
        host, port = self._address
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listener = socket.create_server(self._address, family=family)
        except OSError as error:
            cause = str(error.strerror or error).partition(" (while")[0]
            self.problem = f"the Modbus server cannot listen on {host}:{port}: {cause}"
            return None
        self.problem = ""
        listener.setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ)
        return listener

    def _run(self) -> None:
        while not self._closing.wait(_REST_S if self._listener else _RETRY_S):
            self._listener = self._listener or self._listen()
            for key, _ in self._selector.select(0.1):
                if key.fileobj is self._listener:
                    self._admit(self._listener)
                elif isinstance(key.fileobj, socket.socket) and key.fileobj in self._clients:
                    self._answer(key.fileobj)
        for connection in filter(None, [self._listener, *self._clients]):
            connection.close()
        self._selector.close()

    def _admit(self, listener: socket.socket) -> None:
        """A PLC that restarts leaves its old connection open, so the idlest one makes room."""
        with suppress(OSError):
            newcomer = listener.accept()[0]
            if len(self._clients) >= self._most_clients:
                idlest = min(self._clients, key=lambda client: self._clients[client].asked_at)
                asked_at = self._clients[idlest].asked_at
                if asked_at and time.monotonic() - asked_at < _IN_USE_S:
                    newcomer.close()
                    return
                self._drop(idlest)
            newcomer.setblocking(False)
            newcomer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._clients[newcomer] = _Client()
            self._selector.register(newcomer, selectors.EVENT_READ)

    def _answer(self, connection: socket.socket) -> None:
        """A client that does not take its replies, or does not speak Modbus, is dropped."""
        try:
            if not (data := connection.recv(_TURN_BYTES)):
                raise ConnectionError
            for transaction, unit, request in self._clients[connection].requests(data):
                reply = reply_to(request, self._first, self._block())
                connection.sendall(_HEADER.pack(transaction, 0, len(reply) + 1, unit) + reply)
        except (OSError, ValueError):
            self._drop(connection)

    def _drop(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        del self._clients[connection]
        connection.close()
