"""A broker on loopback, and a gate that can take it away from the agent."""

import selectors
import socket
import threading
from contextlib import suppress
from pathlib import Path

import tomli_w
from iotcore import Broker

from hil.errors import RigError

LOOPBACK = "127.0.0.1"


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


class EmbeddedBroker:
    """rumqttd as a child process, which ends with its parent.

    It speaks one version of MQTT, because it drops a 3.1.1 subscriber that is sent the properties
    of a version 5 message.
    """

    def __init__(self, folder: Path, protocol: str = "5") -> None:
        self.port = free_port()
        limits = {"connection_timeout_ms": 60_000, "max_payload_size": 2**22}
        listener = {
            "name": "loopback",
            "listen": f"{LOOPBACK}:{self.port}",
            "next_connection_delay_ms": 1,
            "connections": limits | {"max_inflight_count": 100, "dynamic_filters": True},
        }
        router = {"max_connections": 100, "max_outgoing_packet_count": 200}
        config = {
            "id": 0,
            "router": router | {"id": 0, "max_segment_size": 2**24, "max_segment_count": 10},
            "v5" if protocol == "5" else "v4": {"1": listener},
        }
        (path := folder / "broker.toml").write_text(tomli_w.dumps(config))
        try:
            self._broker = Broker(config_path=str(path))
            self._broker.start()
        except (OSError, RuntimeError) as error:
            raise RigError(f"the embedded broker did not start: {error}") from None

    def close(self) -> None:
        self._broker.stop()


class Gate:
    """Relays TCP to a port on loopback. While `shut`, it hangs up on all who come or are there."""

    def __init__(self, target_port: int) -> None:
        self.shut = False
        self._target = (LOOPBACK, target_port)
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port = int(self._listener.getsockname()[1])
        self._peers: dict[socket.socket, socket.socket] = {}
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._lock = threading.Lock()
        self._closing = False
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def set_shut(self, shut: bool) -> None:
        with self._lock:
            self.shut = shut
            while shut and self._peers:
                self._hang_up(next(iter(self._peers)))

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self.set_shut(True)
        self._selector.close()
        self._listener.close()

    def _relay(self) -> None:
        while not self._closing:
            for key, _ in self._selector.select(0.05):
                with self._lock:
                    if key.fileobj is self._listener:
                        self._admit(self._listener.accept()[0])
                    elif key.data in self._peers:
                        self._forward(key.data)

    def _admit(self, caller: socket.socket) -> None:
        try:
            if self.shut:
                raise ConnectionRefusedError
            onward = socket.create_connection(self._target)
        except OSError:
            caller.close()
            return
        self._peers |= {caller: onward, onward: caller}
        for end in (caller, onward):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(end, selectors.EVENT_READ, end)

    def _forward(self, source: socket.socket) -> None:
        with suppress(OSError):
            if data := source.recv(65536):
                self._peers[source].sendall(data)
                return
        self._hang_up(source)

    def _hang_up(self, one: socket.socket) -> None:
        for end in (one, self._peers[one]):
            del self._peers[end]
            self._selector.unregister(end)
            end.close()
