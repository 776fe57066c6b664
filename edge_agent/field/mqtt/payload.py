"""Numbers and times out of a message, as other gateways write them."""

import json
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
        return json.loads(text, parse_int=_whole)  # it takes NaN, which many gateways write
    except (ValueError, RecursionError):
        return text


def _whole(digits: str) -> float:
    """A serial number keeps all its digits, and no number is too large for a float."""
    return int(digits) if len(digits) < 40 else float(digits)


def text_of(value: object) -> str | None:
    """A name or an id as text, so that 7, 7.0 and "7" are one. None for a list or an object."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value) if isinstance(value, str | int | float) else None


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
