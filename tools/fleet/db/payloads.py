"""What of a gateway's message can be stored, and how a stored one is read again."""

from typing import TypeVar

from edge_agent.uplink.messages import decode

LATEST_TIME, MOST_SEQ = 1e11, 2**53
_MOST_CHARACTERS = 500
_T = TypeVar("_T")


def stored(payload: bytes | None, kind: type[_T]) -> _T | None:
    """None if it cannot be read: an earlier release stored some that this one would skip."""
    try:
        return decode(payload, kind) if payload else None
    except ValueError:
        return None


def storable(text: str | None) -> str:
    return (text or "")[:_MOST_CHARACTERS].replace("\0", "\ufffd")
