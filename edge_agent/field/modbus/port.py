"""Bytes to and from a socket or a serial port, with deadlines on the monotonic clock.

The wall clock will not do, as NTP steps it. Every failure here is an OSError.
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


def _connect(endpoint: Endpoint, timeout: float) -> socket.socket:
    place = endpoint.address, endpoint.port
    if endpoint.carrier == "tcp":
        connection = socket.create_connection(place, timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection
    # Nothing tells which of a name's addresses listens, and devices are mostly on IPv4.
    family, kind, _, _, address = min(socket.getaddrinfo(*place, type=socket.SOCK_DGRAM))
    connection = socket.socket(family, kind)
    try:
        connection.connect(address)  # so that only the device's own datagrams are heard
    except OSError:
        connection.close()
        raise
    return connection


def _open(endpoint: Endpoint, timeout: float) -> _Stream:
    if endpoint.carrier != "serial":
        try:
            return _connect(endpoint, timeout)
        except UnicodeError:
            raise OSError("that is not a host name") from None
    import termios

    import serial

    try:
        port: _Stream = serial.Serial(
            endpoint.address,
            endpoint.baud,
            bytesize=endpoint.databits,
            parity=endpoint.parity,
            stopbits=endpoint.stopbits,
            exclusive=True,
        )
    except (termios.error, ValueError) as error:
        raise OSError(f"the port refuses this baud rate, parity or databits: {error}") from None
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

    def close(self) -> None:
        self._stream.close()
