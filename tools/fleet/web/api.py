"""The routes that read: the JSON API, the CSV exports and the metrics."""

import csv
import io
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, Any

import msgspec
import prometheus_client as prometheus
from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse

from edge_agent.common.text import as_cell
from edge_agent.common.tidy_log import format_time
from tools.fleet.db import counters, lookup, record
from tools.fleet.db.database import Database
from tools.fleet.web import charts, history, views
from tools.fleet.web.metrics import Metrics

Hours = Annotated[float, Query(ge=0.001, le=24 * 3660, description="how far back from `end`")]
End = Annotated[float | None, Query(ge=0, le=1e11, description="Unix seconds; else the latest")]
_MOST_ROWS, _REFERENCE = 100_000, "#/components/schemas/{name}"
Limit = Annotated[int, Query(ge=1, le=_MOST_ROWS)]
COMPONENTS: dict[str, Any] = {}  # the parts of the schemas that `schema_of` has given


def schema_of(kind: object) -> dict[str, Any]:
    """The description of a JSON body, for OpenAPI."""
    (schema,), parts = msgspec.json.schema_components([kind], ref_template=_REFERENCE)
    COMPONENTS.update(parts)
    return {"content": {"application/json": {"schema": schema}}}


def _gives(kind: object) -> dict[int | str, dict[str, Any]]:
    return {200: schema_of(kind)}


def as_json(value: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value), status, media_type="application/json")


def _csv(name: str, rows: Iterable[Iterable[object]]) -> Response:
    def chunks() -> Iterator[str]:
        left = iter(rows)
        while some := list(itertools.islice(left, 2000)):
            writer = csv.writer(text := io.StringIO())
            writer.writerows([as_cell(c) if isinstance(c, str) else c for c in row] for row in some)
            yield text.getvalue()

    saved = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(chunks(), media_type="text/csv", headers=saved)


def _table(name: str, kind: type[msgspec.Struct], found: Sequence[msgspec.Struct]) -> Response:
    """Its only floats are times."""
    cells = (msgspec.structs.astuple(each) for each in found)
    rows = ([format_time(c) if isinstance(c, float) else c for c in row] for row in cells)
    return _csv(name, itertools.chain([kind.__struct_fields__], rows))


def api(database: Database, problem: Callable[[], str | None]) -> APIRouter:
    router = APIRouter()

    @router.get("/api/gateways", responses=_gives(list[views.Gateway]))
    def gateways(q: str = "") -> Response:
        """Every gateway, worst first. `q` is words of the site, name, state or version."""
        with database.reading() as connection:
            return as_json(views.fleet(connection, time.time(), q))

    @router.get("/api/gateway", responses=_gives(views.Detail))
    def one_gateway(site: str, gateway: str, asset: str | None = None) -> Response:
        """Its status, each asset's latest summary, alarms, recent events, and gaps in seq."""
        with database.reading() as connection:
            row = lookup.find_gateway(connection, site, gateway)
            return as_json(views.detail(connection, time.time(), row, asset))

    @router.get("/api/history", responses=_gives(dict[str, history.Series]), name="history")
    def thinned(site: str, gateway: str, asset: str, hours: Hours = 6, end: End = None) -> Response:
        """An asset's estimates with their bands, thinned to 600 points."""
        with database.reading() as connection:
            number = lookup.find_gateway(connection, site, gateway).id
            span = history.span_of(connection, number, asset, hours, end)
            return as_json(history.history(connection, number, asset, span))

    @router.get("/api/history.csv", response_class=Response)
    def history_csv(
        site: str, gateway: str, asset: str, hours: Hours = 6, end: End = None
    ) -> Response:
        """Every summary's estimates."""
        with database.reading() as connection:
            number = lookup.find_gateway(connection, site, gateway).id
            span = history.span_of(connection, number, asset, hours, end)

        def rows() -> Iterator[tuple[object, ...]]:
            yield "time", "name", "last", "sd", "min", "max", "mean"
            with database.reading() as connection:
                for summary in history.summaries_of(connection, number, asset, span):
                    for name, value in summary.values.items():
                        yield format_time(summary.time), name, *msgspec.structs.astuple(value)

        return _csv("history", rows())

    @router.get("/api/charts", responses=_gives(charts.Charts))
    def asset_charts(
        site: str, gateway: str, asset: str, hours: Hours = 6, end: End = None, limit: Limit = 24
    ) -> Response:
        """Its score, sensors and estimates on one time axis, with alarms, stops and lab results."""
        with database.reading() as connection:
            row = lookup.find_gateway(connection, site, gateway)
            found = views.detail(connection, time.time(), row, asset)
            span = history.span_of(connection, row.id, asset, hours, end)
            return as_json(charts.charts(connection, row.id, found, span, limit))

    @router.get("/api/alarms", responses=_gives(list[views.Alarm]))
    def alarm_list(past: bool = False, limit: Limit = 1000) -> Response:
        """Those that stand, and with `past` those that have cleared."""
        with database.reading() as connection:
            return as_json(views.alarm_list(connection, time.time(), past, limit=limit))

    @router.get("/api/alarms.csv", response_class=Response)
    def alarms_csv(past: bool = False) -> Response:
        """The same, up to 100,000."""
        with database.reading() as connection:
            found = views.alarm_list(connection, time.time(), past, limit=_MOST_ROWS)
        return _table("alarms", views.Alarm, found)

    @router.get("/api/record", responses=_gives(list[record.Action]))
    def actions(limit: Limit = 1000) -> Response:
        """Who acknowledged, shelved or sent what, the latest first."""
        with database.reading() as connection:
            return as_json(record.latest(connection, limit))

    @router.get("/api/record.csv", response_class=Response)
    def actions_csv() -> Response:
        """The same, up to 100,000."""
        with database.reading() as connection:
            return _table("record", record.Action, record.latest(connection, _MOST_ROWS))

    @router.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """For Prometheus."""
        with database.reading() as connection:
            fleet, counts = views.fleet(connection, time.time()), counters.counts(connection)
        text = prometheus.generate_latest(Metrics(fleet, counts, problem() is None))
        return Response(text, media_type=prometheus.CONTENT_TYPE_LATEST)

    return router
