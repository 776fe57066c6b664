"""The keywords that several functions share, and their values as the library takes them.

A keyword takes whatever its flag takes, and the plain Python form of that as well.
"""

import csv
import dataclasses
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date, timedelta
from typing import Any, Literal, Protocol, TypedDict

from edge_agent.common.durations import parse_duration
from edge_agent.common.errors import InputError, nearest
from tools.imports.logs.options import LogOptions

PathLike = str | os.PathLike[str]
Names = str | Iterable[str]
Duration = str | float | timedelta
Time = str | float | date


class DataFrame(Protocol):
    """Of pandas or polars."""

    @property
    def columns(self) -> Any: ...

    @property
    def shape(self) -> Any: ...


LogLike = PathLike | Sequence[PathLike] | DataFrame


class ReadingKeywords(TypedDict, total=False):
    encoding: str
    separator: str
    decimal: Literal[".", ","]
    sheet: str | Sequence[str]
    member: str
    header_line: int
    transpose: bool
    day_per_row: bool
    columns: Names
    time_column: str
    time_format: str
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "days", "serial"]
    months: Names
    date_order: Literal["dmy", "mdy", "ymd"]
    swap_dates: bool
    twelve_hour: bool
    zone: str
    tag_column: str
    value_column: str
    quality_column: str
    name_by_file: bool
    good: Names
    missing: str | Iterable[str | float]
    keep_sentinels: bool
    drop_bad_rows: bool
    repeats: Literal["spread", "last"]
    period: Duration
    hold: Duration


class RowKeywords(ReadingKeywords, total=False):
    from_: Time | None  # `from` is a word of Python's
    to: Time | None
    leave_out: str | Sequence[str | tuple[Time | None, Time | None]]


class LabKeywords(RowKeywords, total=False):
    lab: PathLike | DataFrame | None
    reference: str | None
    sampled_at: str | None
    reported_at: str | None
    delay: Duration | None
    lab_flags: ReadingKeywords


_CHOICES = {
    "decimal": (".", ","),
    "time_unit": ("s", "ms", "us", "ns", "min", "h", "days", "serial"),
    "date_order": ("dmy", "mdy", "ymd"),
    "repeats": ("spread", "last"),
}


def names(given: Any) -> list[str]:
    if isinstance(given, str):
        listed = next(csv.reader([given], skipinitialspace=True), [])
        return [name.strip() for name in listed if name.strip()]
    if isinstance(given, Mapping):
        return [f"{name}={column}" for name, column in given.items()]
    return [str(name) for name in given] if isinstance(given, Iterable) else [str(given)]


def _seconds(given: Any, least: float = 0.0) -> float:
    seconds = given.total_seconds() if isinstance(given, timedelta) else parse_duration(given)
    if not least <= seconds < math.inf:
        raise ValueError("needs a duration above zero")
    return seconds


def _running(given: Any) -> Any:
    from tools.fit.options import parse_condition

    return parse_condition(str(given))


def _range(given: Any) -> tuple[float, float]:
    from tools.fit.options import parse_range

    ends = [given] if isinstance(given, str) else ["" if end is None else end for end in given]
    return parse_range("..".join(map(str, ends)))


def _spans(given: Any) -> list[Any]:
    one_pair = isinstance(given, tuple) and not any(
        isinstance(end, tuple | list) or ".." in str(end) for end in given
    )
    return [given] if isinstance(given, str) or one_pair else list(given)


def _text(given: Any) -> str:
    if not isinstance(given, str):
        raise ValueError(f"needs text, not {given!r:.40}")
    return given


_NAMES = ("inputs", "outputs", "signals", "sensors", "states", "parameters", "as_is")
_TEXTS = (
    "name", "reference", "sampled_at", "reported_at", "batch", "phase", "labels", "model",
    "instances", "encoding", "separator", "member", "time_column", "time_format", "zone",
    "tag_column", "value_column", "quality_column",
)  # fmt: skip
_CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys((*_NAMES, "columns", "months", "good", "missing"), names),
    **dict.fromkeys(_TEXTS, _text),
    **dict.fromkeys(("settle", "delay", "lead"), _seconds),
    **dict.fromkeys(("period", "hold"), lambda given: _seconds(given, 1e-6)),
    "header_line": int,
    "running": _running,
    "range": _range,
    "leave_out": _spans,
}


def converted(keywords: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Those that are not None, each in the form that the library's options have."""
    found = {}
    for key, given in keywords.items():
        key = "from_" if key == "from" else key
        if key not in known:
            raise InputError(f"there is no keyword '{key}'; {nearest(key, known)}")
        if given is None:
            continue
        if key in _CHOICES and given not in _CHOICES[key]:
            raise InputError(f"{key}: choose from {', '.join(map(repr, _CHOICES[key]))}")
        try:
            found[key] = _CONVERSIONS[key](given) if key in _CONVERSIONS else given
        except (ValueError, TypeError) as error:
            raise InputError(f"{key}: {error}") from None
    return found


def fields_in(keywords: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """The keywords that are fields of this dataclass."""
    own = {field.name for field in dataclasses.fields(kind)}
    return {key: given for key, given in keywords.items() if key in own}


def reading_of(keywords: Mapping[str, Any]) -> LogOptions:
    return LogOptions(**fields_in(keywords, LogOptions))
