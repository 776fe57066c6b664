"""Bytes to and from a socket or a serial port, with deadlines on the monotonic clock.

pymodbus's own clients time out on the wall clock, which NTP steps, and hide why a port would not
open. Every failure here is an OSError.
"""

import os
import select
import socket
import time
from typing import Protocol

from edge_agent.site.devices import Endpoint


class _Stream(Protocol):
    def fileno(self) -> int: ...
    def close(self) -> None: ...


def _open(endpoint: Endpoint, timeout: float) -> _Stream:
    if endpoint.scheme != "rtu":
        try:
            connection = socket.create_connection((endpoint.address, endpoint.port), timeout)
        except UnicodeError:
            raise OSError("that is not a host name") from None
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection
    import termios

    import serial

    try:
        port: _Stream = serial.Serial(
            endpoint.address,
            endpoint.baud,
            parity=endpoint.parity,
            stopbits=endpoint.stopbits,
            exclusive=True,
        )
    except (termios.error, ValueError) as error:
        raise OSError(f"the port refuses this baud rate or parity: {error}") from None
    return port


class Port:
    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self._stream = _open(endpoint, timeout)
        self._descriptor = self._stream.fileno()
        self._poll = select.poll()
        self._poll.register(self._descriptor, select.POLLIN)

    def send(self, frame: bytes) -> None:
        if os.write(self._descriptor, frame) != len(frame):
            raise OSError("the line is not taking data")

    def receive(self, deadline: float) -> bytes:
        """What has come, waiting until the deadline for it. Empty if nothing has."""
        if not self._poll.poll(max(0.0, deadline - time.monotonic()) * 1000):
            return b""
        if not (data := os.read(self._descriptor, 1024)):
            raise ConnectionResetError("closed by the other end")
        return data

    def drain(self, quiet_s: float, limit_s: float) -> None:
        """Discard input until there is none for `quiet_s`. A babbling line gets `limit_s`."""
        limit = time.monotonic() + limit_s
        while self.receive(time.monotonic() + quiet_s) and time.monotonic() < limit:
            pass

    def close(self) -> None:
        self._stream.close()
