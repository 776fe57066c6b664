"""Tables as CSV, which a spreadsheet takes for text and figures, and never for formulas."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence

import msgspec
from fastapi import Response
from fastapi.responses import StreamingResponse

from edge_agent.common.text import as_cell
from edge_agent.common.tidy_log import format_time
from edge_agent.uplink.messages import Summary
from tools.fleet.web.alarm_list import Alarm

_Rows = Iterator[tuple[object, ...]]


def as_csv(name: str, rows: Iterable[Iterable[object]]) -> Response:
    def chunks() -> Iterator[str]:
        left = iter(rows)
        while some := list(itertools.islice(left, 2000)):
            writer = csv.writer(text := io.StringIO())
            writer.writerows([as_cell(c) if isinstance(c, str) else c for c in row] for row in some)
            yield text.getvalue()

    saved = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(chunks(), media_type="text/csv", headers=saved)


def table_rows(kind: type[msgspec.Struct], found: Sequence[msgspec.Struct]) -> _Rows:
    """A column whose name ends in `_at` or `_time` is written as a date."""
    names = kind.__struct_fields__
    dated = [name.endswith(("_at", "_time")) for name in names]
    yield names
    for item in found:
        cells = zip(msgspec.structs.astuple(item), dated, strict=True)
        yield tuple(format_time(c) if is_time and c is not None else c for c, is_time in cells)


def history_rows(found: Iterable[Summary]) -> _Rows:
    """An asset that only diagnoses has no estimates, and gives its readings in their place."""
    yield "time", "name", "last", "sd", "min", "max", "mean"
    for summary in found:
        time = format_time(summary.time)
        for name, value in summary.values.items():
            yield time, name, *msgspec.structs.astuple(value)
        if not (diagnosis := summary.diagnosis):
            continue
        figures = {"score": diagnosis.score, "drift": diagnosis.drift}
        for name, sensor in () if summary.values else summary.sensors.items():
            figures[name] = sensor.reading
            figures[f"{name}.expected"] = sensor.expected
            figures[f"{name}.predicted"] = sensor.predicted
        for name, figure in figures.items():
            if figure is not None:
                yield time, name, figure, None, None, None, None


def event_rows(found: Iterable[Alarm]) -> _Rows:
    """As `backtest --events` reads them. One that still stands has no end."""
    yield "start", "end", "name", "asset"
    for alarm in found:
        ended = alarm.cleared_time
        end = None if ended is None else format_time(max(ended, alarm.raised_time))
        name = " ".join((alarm.outcome_note or "").split()) or f"{alarm.source} ({alarm.reason})"
        yield format_time(alarm.raised_time), end, name, alarm.asset
