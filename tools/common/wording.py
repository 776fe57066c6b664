"""Counts and lists of names, as they stand in a sentence."""

from collections.abc import Sequence

_MOST_NAMED = 4


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def values_missing(count: int) -> str:
    return "1 value is missing" if count == 1 else f"{count} values are missing"


def first_few(names: Sequence[str]) -> str:
    if len(names) <= _MOST_NAMED + 1:
        return ", ".join(names)
    return f"{', '.join(names[:_MOST_NAMED])} and {len(names) - _MOST_NAMED:,} more"
