"""Numbers and times out of a message, as other gateways write them."""

import json
from collections.abc import Iterator
from datetime import datetime

MOST_BYTES = 256 * 1024
_WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_NONE = ("", "null", "none", "unknown", "unavailable")
_MOST_SECONDS = 1e11  # the year 5138; a larger time is in milliseconds or less


def parse(payload: bytes) -> object:
    """JSON, or else the text. Raises ValueError."""
    if len(payload) > MOST_BYTES:
        raise ValueError(f"is over the limit of {MOST_BYTES >> 10} KiB")
    try:
        text = payload.decode("utf-8-sig").strip("\0")
    except UnicodeDecodeError:
        raise ValueError("is not text") from None
    try:
        return json.loads(text, parse_int=float)  # it takes NaN, which many gateways write
    except (ValueError, RecursionError):
        return text


def find(document: object, field: str | None) -> object:
    """Raises LookupError. A key may hold dots itself; a list is indexed from 0."""
    if field is None:
        return document
    members: dict[str, object] = {}
    if isinstance(document, dict):
        members = document
    elif isinstance(document, list):
        members = {str(index): each for index, each in enumerate(document)}
    if field in members:
        return members[field]
    for dot in (at for at, letter in enumerate(field) if letter == "."):
        if field[:dot] in members:
            return find(members[field[:dot]], field[dot + 1 :])
    raise LookupError(field)


def number(value: object) -> float | None:
    """None if it says that there is none. A time with a zone is Unix seconds. Raises ValueError."""
    if value is None or isinstance(value, int | float):
        return None if value is None else float(value)
    if not isinstance(value, str):
        raise ValueError("holds more than one value; give the field")
    if (word := value.strip().lower()) in _NONE or word in _WORDS:
        return _WORDS.get(word)
    try:
        return float(word.replace("_", "?"))
    except ValueError:
        pass
    try:
        if (moment := datetime.fromisoformat(value)).tzinfo:
            return moment.timestamp()
    except ValueError:
        raise ValueError("is not a number") from None
    raise ValueError("has a time with no zone")


def unix_seconds(value: object) -> float:
    """Raises ValueError."""
    moment = number(value)
    if moment is None or not 0 < moment < _MOST_SECONDS * 1e9:
        raise ValueError("has no time")
    while moment > _MOST_SECONDS:
        moment /= 1000
    return moment


def leaves(document: object, depth: int = 8) -> Iterator[tuple[str, object]]:
    """Each field and its value; the field is empty for a plain value."""
    if not isinstance(document, dict | list):
        yield "", document
    elif depth:
        for key, each in document.items() if isinstance(document, dict) else enumerate(document):
            for field, value in leaves(each, depth - 1):
                yield f"{key}.{field}" if field else str(key), value
