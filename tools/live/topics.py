"""What passes through a broker in a few seconds, as the tags that would read it."""

import argparse
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from edge_agent.broker import Received
from edge_agent.common.errors import InputError
from edge_agent.field.mqtt import payload
from edge_agent.field.mqtt.subscription import Subscription
from edge_agent.site.sources import MqttDevice, MqttTag
from tools.common.terminal import print_table, printable
from tools.common.toml_text import inline
from tools.live.common import is_near, login_keys, shown

_MOST_TOPICS = _MOST_ROWS = 500


def probe_topics(arguments: argparse.Namespace) -> int:
    try:
        keys = login_keys(arguments) | {
            "ca_file": arguments.ca_file,
            "protocol": arguments.protocol,
        }
        device = MqttDevice(**keys, tags={"probe": MqttTag(topic="probe")})
        device.credentials(Path())
    except ValueError as error:
        raise InputError(f"probe: {error}") from None
    latest: dict[str, Received] = {}

    def hear(message: Received) -> None:
        if message.topic in latest or len(latest) < _MOST_TOPICS:
            latest[message.topic] = message

    try:
        with closing(Subscription(device, Path(), [arguments.topic], hear)) as subscription:
            if refusal := subscription.refused.get(arguments.topic):
                raise ConnectionError(f"the broker refuses that topic ({refusal}); try --topic")
            time.sleep(arguments.seconds)
    except ConnectionError as error:
        print(printable(str(error)))
        return 1
    found = (row for topic in sorted(latest) for row in _rows(latest[topic], arguments.near))
    if not (rows := list(islice(found, _MOST_ROWS))):
        print(f"no such number came in {arguments.seconds:g} s, on {len(latest)} topics")
        return 1
    print_table(("tag", "value", ""), rows)
    if len(rows) == _MOST_ROWS or len(latest) == _MOST_TOPICS:
        print("there may be more; narrow it with --topic")
    return 0


def _rows(message: Received, near: float | None) -> Iterator[tuple[str, str, str]]:
    try:
        document = payload.parse(message.payload)
    except ValueError:
        return
    for field, value in payload.leaves(document):
        with suppress(ValueError):
            if is_near(number := payload.number(value), near):
                keys = {"topic": message.topic} | ({"field": field} if field else {})
                yield inline(keys), shown(number), "retained" * message.retained
