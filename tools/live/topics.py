"""What passes through a broker in a few seconds, as the tags that would read it."""

import argparse
import time
from collections.abc import Iterator, Sequence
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
from tools.live.offers import offers

_MOST_TOPICS = _MOST_ROWS = 500
_MOST_MESSAGES, _MOST_BYTES = 1000, 2**21  # that are kept: of a topic, and of all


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
    heard: dict[str, list[Received]] = {}
    room = _MOST_BYTES

    def hear(message: Received) -> None:
        nonlocal room
        if message.topic in heard or len(heard) < _MOST_TOPICS:
            kept = heard.setdefault(message.topic, [])
            if room <= 0 or len(kept) >= _MOST_MESSAGES:
                room += sum(len(old.payload) for old in kept[:1])
                del kept[:1]
            kept.append(message)
            room -= len(message.payload)

    try:
        with closing(Subscription(device, Path(), [arguments.topic], hear)) as subscription:
            if refusal := subscription.refused.get(arguments.topic):
                raise ConnectionError(f"the broker refuses that topic ({refusal}); try --topic")
            time.sleep(arguments.seconds)
    except ConnectionError as error:
        print(printable(str(error)))
        return 1
    found = (row for topic in sorted(heard) for row in _rows(heard[topic], arguments.near))
    if not (rows := list(islice(found, _MOST_ROWS))):
        print(f"no such number came in {arguments.seconds:g} s, on {len(heard)} topics")
        return 1
    print_table(("tag", "value", ""), rows)
    if len(rows) == _MOST_ROWS or len(heard) == _MOST_TOPICS:
        print("there may be more; narrow it with --topic")
    return 0


def _rows(messages: Sequence[Received], near: float | None) -> Iterator[tuple[str, str, str]]:
    documents = []
    for message in messages:
        with suppress(ValueError):
            documents.append(payload.parse(message.payload))
    remark = "retained" if messages[-1].retained else ""
    for keys, number in offers(messages[-1].topic, documents):
        if is_near(number, near):
            yield inline(keys), shown(number), remark
