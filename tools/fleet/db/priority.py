"""An alarm's priority: a word in messages, and a number in the database, where it is sorted."""

from typing import Literal, get_args

Priority = Literal["low", "medium", "high"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)
LOW, MEDIUM, HIGH = 1, 2, 3
_LEVELS: dict[str | None, int] = {"low": LOW, "medium": MEDIUM, "high": HIGH}


def level_of(priority: str | None) -> int:
    """An agent that knows no priorities has only medium alarms."""
    return _LEVELS.get(priority, MEDIUM)


def name_of(level: int) -> Priority:
    return PRIORITIES[level - 1]
