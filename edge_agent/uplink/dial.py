"""Opens the agent's connection, with the best last will that the broker allows.

A broker that lacks retained messages or QoS 1 refuses a CONNECT whose will asks for them, and under
MQTT 3.1.1 it just hangs up, as a broken link does. The humblest will tells the two apart. The
better ones are then tried again, so that a link which came back at that moment is not misjudged.
"""

import queue
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from edge_agent.broker import (
    HUNG_UP,
    NO_QOS,
    NO_RETAIN,
    Closed,
    Connected,
    Connection,
    Happening,
    UplinkError,
    Will,
)
from edge_agent.site.mqtt import Broker, Mqtt

Inbox = queue.SimpleQueue[Happening | int | None]  # also a command's number to acknowledge; a nudge
Opener = Callable[[Callable[[Happening], None], Will], Connection]


class Line(NamedTuple):
    connection: Connection
    inbox: Inbox
    offer: Connected


def dial(config: Mqtt, opener: Opener, topic: str, will: bytes) -> Line:
    """Raises UplinkError."""
    wills = [
        Will(topic, will, qos, retain)
        for qos in range(config.qos, -1, -1)
        for retain in (True, False)
    ]
    answer = attempt(config, opener, wills[0])
    wordless = HUNG_UP if config.protocol == "3.1.1" else NO_RETAIN
    if isinstance(answer, Closed) and answer.code in (NO_RETAIN, NO_QOS, wordless):
        answer = attempt(config, opener, wills[-1])
        if isinstance(answer, Line):
            answer.connection.close(politely=True)
            answers = (attempt(config, opener, will) for will in wills)
            unsteady = Closed(f"{config.url} took a connection and hung up on the next ones")
            answer = next((answer for answer in answers if isinstance(answer, Line)), unsteady)
    if isinstance(answer, Closed):
        raise UplinkError(answer.reason)
    return answer


def attempt(config: Broker, opener: Opener, will: Will) -> Line | Closed:
    """One CONNECT, with just this will."""
    inbox: Inbox = queue.SimpleQueue()
    connection, answer = opener(inbox.put, will), None
    with suppress(queue.Empty):
        answer = inbox.get(timeout=config.keepalive)
    if isinstance(answer, Connected):
        offer = answer._replace(retain=answer.retain and will.retain, qos=min(answer.qos, will.qos))
        return Line(connection, inbox, offer)
    connection.close(politely=False)
    if isinstance(answer, Closed):
        return answer
    return Closed(f"no answer from {config.url} in {config.keepalive} s")
