"""A Sparkplug host that uses none of the product's code, and holds a node to the protocol."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.broker import Subscriber
from tests.support.system import program, until

FOLDER = Path(__file__).parent


class Heard(NamedTuple):
    kind: str
    device: str | None
    seq: int | None
    metrics: list
    timestamp: int

    def metric(self, name):
        return next((each for each in self.metrics if each["name"] == name), None)

    @property
    def historical(self):
        return any(each.get("isHistorical") for each in self.metrics)


class Host:
    def __init__(self, broker):
        if not (FOLDER / "node_modules" / "sparkplug-payload").is_dir():
            reason = f"needs `npm install --no-package-lock --prefix {FOLDER}`"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        command = [program("node"), FOLDER / "sparkplug_codec.js"]
        self._codec = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self._subscriber, self._heard, subscribed = Subscriber(broker.port, "host"), [], []
        self._client, self._seen = self._subscriber.client, 0
        self._client.on_subscribe = lambda *_: subscribed.append(True)
        self._client.subscribe("spBv1.0/works/#", qos=1)
        until(lambda: subscribed)

    def _ask(self, line):
        print(line, file=self._codec.stdin, flush=True)
        return self._codec.stdout.readline()

    @property
    def heard(self):
        for message in self._subscriber.heard[self._seen :]:
            self._seen += 1
            space, _, kind, node, *device = message.topic.split("/")
            if space == "spBv1.0" and kind != "NCMD":
                assert message.qos == (kind == "NDEATH") and not message.retain
                assert node == "gw" and len(device) == kind.startswith("D")
                said = json.loads(self._ask(message.payload.hex()))
                self._heard.append(
                    Heard(
                        kind,
                        *device or [None],
                        said.get("seq"),
                        said.get("metrics", []),
                        said["timestamp"],
                    )
                )
        return self._heard

    def of(self, kind):
        return [each for each in self.heard if each.kind == kind]

    def next(self, kind, condition=lambda heard: True, since=None):
        """The first such message from now on, or from the count of messages in `since`."""
        start = len(self.heard) if since is None else since
        return until(
            lambda: next((x for x in self.heard[start:] if x.kind == kind and condition(x)), None),
            what=lambda: f"{kind} after {self.heard[-3:]}",
        )

    def command(self, name, value):
        metrics = [{"name": name, "type": "Boolean", "value": value}]
        self.send(bytes.fromhex(self._ask(json.dumps({"timestamp": 1, "metrics": metrics}))))

    def send(self, payload):
        self._client.publish("spBv1.0/works/NCMD/gw", payload)

    def state(self, online, timestamp):
        said = json.dumps({"online": online, "timestamp": timestamp})
        self._client.publish("spBv1.0/STATE/scada", said, qos=1, retain=True).wait_for_publish()

    def check_protocol(self):
        """What holds of every session; sparkplug_statements.md says which statements these are."""
        seq, born, latest, kinds = None, {}, {}, [None]
        for heard in self.heard:
            types = {metric["name"]: metric["type"] for metric in heard.metrics}
            assert abs(heard.timestamp / 1000 - time.time()) < 1000
            assert all(metric["timestamp"] > 1e12 for metric in heard.metrics)
            for metric in heard.metrics:
                if quality := metric.get("properties", {}).get("Quality"):
                    assert quality["type"] == "Int32" and quality["value"] in (0, 192, 500)
            if heard.kind == "NDEATH":
                assert heard.seq is None and types == {"bdSeq": "Int64"}
                continue
            assert heard.seq == (0 if heard.kind == "NBIRTH" else (seq + 1) % 256)
            seq = heard.seq
            if heard.kind == "NBIRTH":
                assert types["bdSeq"] == "Int64" and types["Node Control/Rebirth"] == "Boolean"
                assert heard.metric("Node Control/Rebirth")["value"] is False
                born, latest, kinds = {}, {}, []
            elif heard.kind == "DBIRTH":
                assert heard.device in latest or "DDATA" not in kinds
                assert len(types) == len(heard.metrics)
                born[heard.device] = types
            elif heard.kind == "DDEATH":
                del born[heard.device]
            else:
                assert types.items() <= born[heard.device].items()
            kinds.append(heard.kind)
            for metric in heard.metrics if heard.device and not heard.historical else ():
                assert metric["timestamp"] >= latest.get(heard.device, 0)
                latest[heard.device] = metric["timestamp"]

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
        self._codec.communicate()
