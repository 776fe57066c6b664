"""From a topic and a payload to a message that is safe to store, or the reason to skip it."""

import re
from typing import NamedTuple

import msgspec

from edge_agent.site.file import check_name
from edge_agent.uplink.messages import COMMAND, EVENT, STATUS, Event, Status, Summary, decode
from tools.fleet.db.payloads import LATEST_TIME, MOST_SEQ

MOST_BYTES = 256 * 1024
_WILDEST_CLOCK = 2.0**64
_MOST_ALARMS = 1000
_SPARE_DEPTH = 200  # a page decodes from further down the stack than this module does
_TOPIC = re.compile(r"plantwatch/v(\d{1,6})/(.*)", re.DOTALL)
_REST = re.compile(r"([^/]+)/([^/]+)/(status|event|command|deploy.*|summary/([^/]+))")


class Incoming(NamedTuple):
    site: str
    gateway: str
    asset: str  # empty for a status, and for an event of the gateway's own
    message: Summary | Event | Status
    payload: bytes
    retained: bool


def parse(topic: str, payload: bytes, retained: bool = False) -> Incoming | str:
    """Who sent it is taken from the topic, which the broker can guard, and never the payload."""
    if (versioned := _TOPIC.fullmatch(topic)) and int(versioned[1]) > 1:
        return "newer_version"
    if not versioned or versioned[1] != "1" or not (parts := _REST.fullmatch(versioned[2])):
        return "unknown_topic"
    site, gateway, kind, asset = parts.groups()
    if kind.startswith((COMMAND, "deploy")) or (kind == STATUS and not payload):
        return "ignored"  # it is for the gateway, or clears a retained status
    if len(payload) > MOST_BYTES:
        return "oversized"
    try:
        message: Summary | Event | Status
        if kind == STATUS:
            message = decode(payload, Status)
            stream = message.outbox.stream if message.outbox else ""  # empty if its disk failed
            names = [*(message.alarms or ()), *(message.assets or ()), *filter(None, [stream])]
            alarms = sum(map(len, (message.alarms or {}).values()))
        else:
            message = decode(payload, Event) if kind == EVENT else decode(payload, Summary)
            asset = asset or message.asset
            names = [message.stream, *filter(None, [asset])]
            alarms = len(message.alarms) if isinstance(message, Summary) else 0
            if not 0 < message.seq < MOST_SEQ:
                raise ValueError
        _check_depth(payload)
        for name in (site, gateway, *names):
            check_name(name, in_topic=False)
        if not abs(time := message.time or 0.0) < _WILDEST_CLOCK:
            raise ValueError
        if not 0 <= time < LATEST_TIME:  # as from a PLC that counts milliseconds; it is still news
            message = msgspec.structs.replace(message, time=min(max(time, 0.0), LATEST_TIME - 1))
            payload = msgspec.msgpack.encode(message)
    except (ValueError, OverflowError):
        return "malformed"
    if alarms > _MOST_ALARMS:
        return "oversized"
    return Incoming(site, gateway, asset or "", message, payload, retained)


def _check_depth(payload: bytes) -> None:
    """Keys that we do not know are kept, so they must not be nested too deeply to read again."""
    try:
        if payload.lstrip().startswith(b"{"):
            nested = b"[" * _SPARE_DEPTH + payload + b"]" * _SPARE_DEPTH
            msgspec.json.decode(nested, type=msgspec.Raw)
        else:
            msgspec.msgpack.decode(b"\x91" * _SPARE_DEPTH + payload, type=msgspec.Raw)
    except (msgspec.MsgspecError, RecursionError):
        raise ValueError from None
