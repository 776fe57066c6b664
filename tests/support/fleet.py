"""A real PostgreSQL, the monitor as a process, and messages as a gateway would send them."""

import base64
import json
import os
import re
import shutil
import subprocess
import tempfile
import urllib.error
import urllib.request
import uuid
from pathlib import Path

import msgpack
import paho.mqtt.client as paho
import psycopg

from hil.broker import free_port
from tests.support.system import PLANTWATCH, Background, program, until

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Postgres:
    """A cluster of its own, on loopback. PostgreSQL will not run as root.

    Unless it is `durable` it syncs nothing, as a stop would wait for the files of every database.
    """

    def __init__(self, durable=False):
        self._fsync = "on" if durable else "off"
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
        self._programs = debian[-1] if debian else Path(program("initdb")).parent
        self._folder, self.port = Path(tempfile.mkdtemp()), free_port()
        self._as = {"user": "postgres"} if os.geteuid() == 0 else {}
        if self._as:
            shutil.chown(self._folder, "postgres")
        self._run("initdb", "--no-sync", "-A", "trust", "-U", "postgres", "-E", "UTF8")
        self.start()

    def _run(self, name, *arguments):
        command = [self._programs / name, "-D", self._folder / "data", *arguments]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=self._folder, **self._as)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self._folder} -c fsync={self._fsync}"
        self._run("pg_ctl", "start", "-w", "-o", options, "-l", self._folder / "log")
        self.pid = int((self._folder / "data/postmaster.pid").read_text().split()[0])

    def stop(self):
        self._run("pg_ctl", "stop", "-m", "fast")

    def new_database(self):
        server, name = f"postgresql://postgres@127.0.0.1:{self.port}", f"d{uuid.uuid4().hex}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"create database {name}")
        return f"{server}/{name}"

    def close(self):
        self.stop()
        shutil.rmtree(self._folder)


def ask(url, method="GET", body=None, **headers):
    """The status and the text of the answer."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    try:
        with _DIRECT.open(urllib.request.Request(url, data, headers, method=method)) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def basic(name, password):
    return {"Authorization": f"Basic {base64.b64encode(f'{name}:{password}'.encode()).decode()}"}


def certificate(folder):
    """One for loopback that signs itself, and its key."""
    files = folder / "cert.pem", folder / "key.pem"
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", files[1]]
    name = ["-subj", "/CN=fleet", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = [program("openssl"), "req", "-x509", *key, *name, "-out", files[0]]
    subprocess.run(command, check=True, capture_output=True)
    return files


class Fleet(Background):
    def __init__(self, folder, *flags):
        command = [*PLANTWATCH, "fleet", "--port", 0, *flags]
        super().__init__(command, folder / f"{uuid.uuid4().hex}.log")
        self.says("listening at" if "--mqtt" in flags else "the fleet is at")
        self.url = next(iter(re.findall(r"at (http\S+)/", self.output)), None)

    def get(self, path):
        status, text = ask(self.url + path)
        assert status == 200, text
        return json.loads(text) if path.startswith("/api") and ".csv" not in path else text

    def post(self, path, body=None, **headers):
        return ask(self.url + path, "POST", body, **headers)

    def count(self, outcome):
        found = re.search(rf'messages_total{{outcome="{outcome}"}} (\S+)', self.get("/metrics"))
        return float(found[1])


class Publisher:
    def __init__(self, port):
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.max_inflight_messages_set(500)
        self._client.connect("127.0.0.1", port)
        self._client.loop_start()
        until(self._client.is_connected)

    def send(self, messages, retain=False):
        for topic, payload in messages:
            sent = self._client.publish(topic, payload, qos=1, retain=retain)
        sent.wait_for_publish(300)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


def _alarms(sources):
    """Each is the name of a tag that drifts, or a whole alarm."""
    return [
        {"source": tag, "reason": "bias", "detail": f"{tag} drifts"}
        if isinstance(tag, str)
        else tag
        for tag in sources
    ]


def summary(seq, value=1.0, alarms=(), who="s/g", asset="a", stream="one", **more):
    sensor = {"status": "ok", "quality": "good", "reading": value, "predicted": value}
    keys = {"stream": stream, "seq": seq, "time": 60.0 * seq, "asset": asset, "unit": "K"}
    keys |= {"steps": 60, "resets": 0, "repairs": 0, "alarms": _alarms(alarms)}
    keys["values"] = {
        "value": {"last": value, "sd": 0.5, "min": value, "max": value, "mean": value}
    }
    keys["sensors"] = dict.fromkeys("xy", sensor | {"innovation": 0.1, "used": 60, "rejected": 0})
    return f"plantwatch/v1/{who}/summary/{asset}", msgpack.packb(keys | more)


def event(seq, kind, source, who="s/g", asset="a", **more):
    keys = {"stream": "one", "seq": seq, "time": 60.0 * seq, "kind": kind, "asset": asset}
    return f"plantwatch/v1/{who}/event", json.dumps(keys | _alarms([source])[0] | more).encode()


def status(seq=0, alarms=(), who="s/g", depth=0, state="online", stream="one", **more):
    keys = {"state": state, "online": state == "online", "version": "1.2", "site_hash": "abc"}
    if state != "lost":
        keys |= {"time": 60.0 * seq, "status_period": 60.0}
        keys["outbox"] = {"stream": stream, "seq": seq, "depth": depth, "bytes": 0, "dropped": 0}
        keys["alarms"] = {"a": _alarms(alarms)} if alarms else {}
    return f"plantwatch/v1/{who}/status", json.dumps(keys | more).encode()
