"""A real mosquitto, and a subscriber that uses none of the product's code."""

import getpass
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import msgpack
import paho.mqtt.client as paho

from hil.broker import free_port
from tests.support.system import Background, listening, program, until


def make_pki(folder):
    """Two authorities, `ca` and `other`; the first signs for `broker` and `gateway`."""

    def issue(name, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt", "-subj", f"/CN={name}"]
        command = [program("openssl"), "req", "-x509", *key, *files, *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    for authority in ("ca", "other"):
        issue(authority, "-addext", "keyUsage=keyCertSign")
    issue("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    issue("gateway", *signed)
    return folder


class Mosquitto:
    """`port` is open to all. `guarded_port` has the settings given as `guard`."""

    def __init__(self, guard=""):
        self._program = program("mosquitto")
        self.folder = Path(tempfile.mkdtemp())
        self.port, self.guarded_port = free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._subscribers = []
        self.configure(guard)
        self.start()

    def configure(self, guard):
        (self.folder / "conf").write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\nmax_queued_messages 0\n"
            f"persistence true\npersistence_location {self.folder}/\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
            + (f"listener {self.guarded_port} 127.0.0.1\n{guard}\n" if guard else "")
        )

    def start(self):
        self.server = Background([self._program, "-c", self.folder / "conf"], self.folder / "log")
        until(lambda: listening(self.port), what=lambda: self.server.output)

    def stop(self):
        self.server.stop()

    def subscribe(self):
        self._subscribers.append(Subscriber(self.port, f"test-{len(self._subscribers)}"))
        return self._subscribers[-1]

    def close(self):
        for each in self._subscribers:
            each.client.disconnect()
            each.client.loop_stop()
        self.server.close()
        shutil.rmtree(self.folder)


class Subscriber:
    """Its session outlives the broker's restarts."""

    def __init__(self, port, name):
        self.heard, subscribed = [], []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
        self.client.on_message = lambda _, __, message: self.heard.append(message)
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.reconnect_delay_set(0.1, 0.2)
        self.client.connect("127.0.0.1", port)
        self.client.subscribe("plantwatch/#", qos=1)
        self.client.loop_start()
        until(lambda: subscribed)

    def of(self, *kinds):
        return [
            (json.loads if each.payload[:1] == b"{" else msgpack.unpackb)(each.payload)
            for each in list(self.heard)
            if each.topic.split("/")[4] in kinds
        ]

    def event(self, kind):
        def found():
            return next((each for each in self.of("event") if each["kind"] == kind), None)

        return until(found, what=lambda: f"{kind} among {self.of('event')}")

    def status(self, condition):
        def found():
            latest = self.of("status")[-1:]
            return latest[0] if latest and condition(latest[0]) else None

        return until(found, what=lambda: self.of("status")[-1:])

    def more_summaries(self, count=3):
        wanted = len(self.of("summary")) + count
        until(lambda: len(self.of("summary")) >= wanted)
        return self.of("summary")[-1]

    def numbers(self):
        return [each["seq"] for each in self.of("summary", "event")]

    def has_all_up_to(self, seq):
        until(
            lambda: set(self.numbers()) >= set(range(1, seq + 1)),
            what=lambda: f"missing {sorted(set(range(1, seq + 1)) - set(self.numbers()))}",
        )
        return True
