"""The events file: known failures, each with `start`, and perhaps `end`, `name` and `asset`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from edge_agent.common.errors import InputError
from edge_agent.common.text import from_cell
from edge_agent.common.tidy_log import Log, parse_time
from tools.evaluate.alarms import KnownEvent
from tools.imports.sheets import open_sheets
from tools.imports.sheets.base import FileOptions

MOST_EVENTS = 100_000
COLUMNS = ("start", "end", "name", "asset")
_LINES_BEFORE_THE_NAMES = 20


def read_events(path: Path, log: Log, warnings: list[str]) -> list[KnownEvent]:
    """Times are written as the log's are, or in ISO 8601."""
    rows = open_sheets(path, FileOptions())[0].rows()
    for line, cells in rows:
        names = [cell.casefold() for cell in cells]
        if "start" in names or line > _LINES_BEFORE_THE_NAMES:
            break
    else:
        names = []
    if "start" not in names:
        raise InputError(f"{path}: needs a column 'start', and may have 'end', 'name' and 'asset'")
    if twice := [name for name in COLUMNS if names.count(name) > 1]:
        raise InputError(f"{path}: has the column '{twice[0]}' twice")
    if (others := [name for name in names if name and name not in COLUMNS]) and "end" not in names:
        warnings.append(
            f"{path}: has no column 'end', so each event is a moment; "
            f"these columns are not read: {', '.join(others[:8])}"
        )

    def records() -> Iterable[tuple[str, Mapping[str, object]]]:
        for line, cells in rows:
            place = f"{path}: line {line}"
            if any(cells[len(names) :]):
                raise InputError(f"{place} has {len(cells)} cells, and the header has {len(names)}")
            yield place, dict(zip(names, map(from_cell, cells), strict=False))

    if not (events := events_from(records(), log)):
        warnings.append(f"{path}: has no events")
    return events


def events_from(records: Iterable[tuple[str, Mapping[str, object]]], log: Log) -> list[KnownEvent]:
    """Each record comes with its place, for messages. A time is text, a datetime or seconds."""
    events: list[KnownEvent] = []
    for place, record in records:
        if len(events) == MOST_EVENTS:
            raise InputError(f"{place}: is over the limit of {MOST_EVENTS:,} events")
        start, end = (_time(place, key, record.get(key), log) for key in ("start", "end"))
        if start is None:
            raise InputError(f"{place}: has no start")
        if end is not None and end < start:
            raise InputError(f"{place}: its end is before its start")
        name, asset = (_text(record.get(key)) for key in ("name", "asset"))
        events.append(KnownEvent(start, start if end is None else end, name, asset or None))
    return events


def events_of(events: Sequence[KnownEvent], *names: str) -> list[KnownEvent]:
    """Those that concern an asset with any of these names."""
    return [event for event in events if event.asset in (None, *names)]


def _text(cell: object) -> str:
    missing = cell is None or str(cell) == "<NA>" or cell != cell  # pandas has NA, NaN and NaT
    return "" if missing else str(cell).replace("\xa0", " ").strip()


def _time(place: str, column: str, cell: object, log: Log) -> float | None:
    if not (text := _text(cell)):
        return None
    try:
        seconds = float(cell) if isinstance(cell, int | float) else log.read_time(text)
    except ValueError as error:
        try:
            seconds = parse_time(text) if log.dated else math.nan
        except ValueError:
            seconds = math.nan
        if math.isnan(seconds):
            raise InputError(f"{place}, column '{column}': {error}") from None
    if not math.isfinite(seconds):
        raise InputError(f"{place}, column '{column}': {text!r:.60} is not a time")
    return seconds
