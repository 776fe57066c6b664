"""Makes a message fit a broker's limit by leaving out its explanations, least needed first.

Estimates, and which alarms stand, are never left out. What remains is a message of the same kind,
with `slimmed = true`.
"""

from collections.abc import Callable
from typing import Any

import msgspec

from edge_agent.uplink.messages import EVENT, STATUS, decode

_Message = dict[str, Any]
_SHORT_TEXT = 60


def slimmed(topic: str, payload: bytes, most_bytes: int) -> bytes | None:
    """None if even the least of it is over `most_bytes`."""
    encode = msgspec.json.encode if payload.startswith(b"{") else msgspec.msgpack.encode
    try:
        message: _Message = decode(payload, dict) | {"slimmed": True}
    except ValueError:
        return None
    for cut in _CUTS.get(topic, _SUMMARY_CUTS):
        cut(message)
        if len(less := encode(message)) <= most_bytes:
            return less
    return None


def _short(text: str) -> str:
    return text if len(text) <= _SHORT_TEXT else f"{text[: _SHORT_TEXT - 3]}..."


def _without(*keys: str) -> Callable[[_Message], None]:
    def cut(message: _Message) -> None:
        for key in keys:
            message.pop(key, None)

    return cut


def _evidence(summary: _Message) -> None:
    if diagnosis := summary.get("diagnosis"):
        diagnosis["evidence"] = {}


def _healthy_sensors(summary: _Message) -> None:
    summary["sensors"] = {k: v for k, v in summary["sensors"].items() if v["status"] != "ok"}


def _summary_words(summary: _Message) -> None:
    summary["sensors"], summary["unit"] = {}, _short(summary["unit"])
    for alarm in summary["alarms"]:
        alarm["detail"] = ""


def _event_words(event: _Message) -> None:
    event["detail"] = _short(event["detail"])


def _shadow_scores(status: _Message) -> None:
    status.get("deploy", {}).pop("shadows", None)


def _healthy_devices(status: _Message) -> None:
    status["devices"] = {k: v for k, v in status.get("devices", {}).items() if not v["up"]}


def _status_words(status: _Message) -> None:
    status["problems"] = [_short(problem) for problem in status.get("problems", ())]
    for alarms in status.get("alarms", {}).values():
        for alarm in alarms:
            alarm["detail"] = ""


def _all_but_one_problem(status: _Message) -> None:
    status["problems"] = status["problems"][:1]


_SUMMARY_CUTS = (
    _evidence,
    _without("shadow", "inputs", "figures"),
    _healthy_sensors,
    _summary_words,
)
_CUTS = {
    EVENT: (_event_words,),
    STATUS: (
        _without("assets"),
        _shadow_scores,
        _without("cycle", "memory_mib", "memory_peak_mib"),
        _healthy_devices,
        _status_words,
        _without("outbox", "uptime", "clock_source", "devices"),
        _all_but_one_problem,
    ),
}
