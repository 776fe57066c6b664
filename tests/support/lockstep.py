"""A real `plantwatch run`, stepped by the clock of a PLC that a test plays, and seen from outside.

A cycle is over when the agent has echoed the clock. By then it has made its writes, updated its
served registers and logged its events, so nothing here depends on the speed of the machine.
"""

import json
import os
import re
import resource
import signal
import socket
import socketserver
import struct
import subprocess
import threading
import time
from typing import NamedTuple

import paho.mqtt.publish

from edge_agent.deploy.package import Package, seal
from edge_agent.state.directory import ask_agent, tell_agent
from tests.support.system import PLANTWATCH, ROOT, until

KEY = bytes(range(32))
CLOCK_TAGS = {
    "clock": {"address": 0, "type": "float64"},
    "echo": {"address": 4, "type": "float64", "writable": True},
}
_EVENT = re.compile(r"WARNING (?:(\w+): )?([a-z_]+): (.*)")


class Event(NamedTuple):
    asset: str | None
    kind: str
    detail: str


class Device(socketserver.ThreadingTCPServer):
    """Modbus TCP. Each tag is a float32. While it is `dead` it refuses every request."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.memory, self.tags, self.dead = bytearray(400), {}, False
        self.written, self.echoed = set(), threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def add(self, tag, **keys):
        self.tags[tag] = {"address": 8 + 2 * len(self.tags), "type": "float32", **keys}

    def table(self, **more_tags):
        url = f"tcp://127.0.0.1:{self.server_address[1]}"
        return {"url": url, "timeout": 30, "tags": self.tags | more_tags}

    def __setitem__(self, tag, value):
        struct.pack_into(">f", self.memory, 2 * self.tags[tag]["address"], value)

    def __getitem__(self, tag):
        return struct.unpack_from(">f", self.memory, 2 * self.tags[tag]["address"])[0]

    def answer(self, pdu):
        function, address, count = struct.unpack_from(">BHH", pdu)
        place = slice(2 * address, 2 * (address + count))
        if self.dead:
            return bytes([function | 0x80, 6])
        if function == 3:
            return bytes([3, 2 * count]) + self.memory[place]
        self.memory[place] = pdu[6:]
        self.written |= {tag for tag, keys in self.tags.items() if keys["address"] == address}
        if address == CLOCK_TAGS["echo"]["address"] and self.memory[:8] == self.memory[place]:
            self.echoed.set()
        return pdu[:5]

    def close(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """The agent was killed."""


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        while request := self.request.recv(300):
            reply = self.server.answer(request[7:])
            head = request[:4] + struct.pack(">HB", len(reply) + 1, request[6])
            self.request.sendall(head + reply)


class Gateway:
    """PLANTWATCH_UNDER_TEST may name the folder of another release, to run that instead."""

    def __init__(self, site, plc, broker, served_port):
        self._site, self._plc, self._broker, self._port = site, plc, broker, served_port
        self.state, self.log, self._read = site.parent / "state", "", 0
        self._process, self._packages = None, 0

    def start(self):
        path = os.environ.get("PLANTWATCH_UNDER_TEST", str(ROOT))
        self._process = subprocess.Popen(
            [*PLANTWATCH, "run", self._site],
            stderr=subprocess.PIPE,  # as a file could not be written while the disk is full
            env=os.environ | {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"},
        )
        os.set_blocking(self._process.stderr.fileno(), False)

    def stop(self, how):
        self._process.send_signal(how)
        self._process.wait(60)
        self._listen()
        self._process.stderr.close()

    def close(self):
        if self._process and not self._process.stderr.closed:
            self.stop(signal.SIGKILL)

    def cycle(self, clock):
        """Returns the PLC's tags that were written in it."""
        self._plc.written, self._plc.echoed = set(), threading.Event()
        self._plc.memory[:8] = struct.pack(">d", clock)
        deadline = time.monotonic() + 60
        while not self._plc.echoed.wait(0.5):
            assert self._process.poll() is None and time.monotonic() < deadline, self._listen()
        return self._plc.written

    def _listen(self):
        self.log += (self._process.stderr.read() or b"").decode()
        assert "Traceback" not in self.log, self.log
        return self.log

    def events(self):
        """Those since the last call."""
        text = self._listen()[self._read :]
        text = text[: text.rfind("\n") + 1]
        self._read += len(text)
        return [Event(*match.groups()) for match in _EVENT.finditer(text)]

    def _answer(self, act, *kinds):
        """The first of these kinds of event that follows the act, once the agent has settled."""
        start, pattern = len(self._listen()), re.compile("|".join(kinds))
        act()
        found = until(lambda: pattern.search(self._listen(), start), 60, lambda: self.log)
        self.tell(command="revert", asset="")  # it is answered only when the change is complete
        return found[0]

    def reload(self):
        return self._answer(lambda: self._process.send_signal(signal.SIGHUP), "reloaded:")

    def deploy(self, **contents):
        """Whether the package was taken. The broker keeps it until the agent has connected."""
        now, self._packages = time.time(), self._packages + 1
        known = until(lambda: self.status()["setup_hash"])
        package = Package(
            site="s", gateway="g", setup_hash=known, made_at=now, expires_at=now + 600, **contents
        )
        payload = seal(package, f"{self._packages:016x}", KEY)

        def send():
            topic = "plantwatch/v1/s/g/deploy"
            paho.mqtt.publish.single(topic, payload, 1, False, "127.0.0.1", self._broker.port)

        answer = self._answer(send, "deploy_applied", "rolled back", "deploy_refused")
        if taken := answer != "deploy_refused":
            until(lambda: self.status()["setup_hash"] != known, 60, lambda: self.log)
        return taken

    def tell(self, **command):
        return json.loads(tell_agent(self.state, json.dumps(command).encode()))

    def status(self):
        return json.loads(until(lambda: ask_agent(self.state)))

    def served(self, count):
        with socket.create_connection(("127.0.0.1", self._port), 30) as link:
            link.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, 0, 2 * count))
            return struct.unpack(f">{count}f", link.makefile("rb").read(9 + 4 * count)[9:])

    def fill_disk(self, full):
        """While it is full no file can take a byte."""
        limit = 0 if full else resource.RLIM_INFINITY
        resource.prlimit(self._process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
