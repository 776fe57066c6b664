"""A Sparkplug host that uses none of the product's code, and holds a node to the protocol."""

import json
import os
import subprocess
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
            space, _, kind, _, *device = message.topic.split("/")
            if space == "spBv1.0" and kind != "NCMD":
                assert message.qos == (kind == "NDEATH") and not message.retain
                said = json.loads(self._ask(message.payload.hex()))
                self._heard.append(
                    Heard(kind, *device or [None], said.get("seq"), said.get("metrics", []))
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
        """Each birth starts a count that has no gap, and data have a birth of their type."""
        seq, born = None, {}
        for each in self.heard:
            if each.kind == "NDEATH":
                assert each.seq is None
                continue
            assert each.seq == (0 if each.kind == "NBIRTH" else (seq + 1) % 256)
            seq, types = each.seq, {metric["name"]: metric["type"] for metric in each.metrics}
            assert all(metric["timestamp"] > 1e12 for metric in each.metrics)
            if each.kind == "NBIRTH":
                born = {}
            elif each.kind == "DBIRTH":
                born[each.device] = types
            elif each.kind == "DDEATH":
                del born[each.device]
            else:
                assert types.items() <= born[each.device].items()

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
        self._codec.communicate()
