"""The routes that read: the JSON API, the CSV exports and the metrics."""

import time
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import msgspec
import prometheus_client as prometheus
import sqlalchemy as sql
from fastapi import APIRouter, Depends, Query, Response

from tools.fleet.db import counters, lookup, record, schema
from tools.fleet.db.database import Database
from tools.fleet.db.months import month_of
from tools.fleet.db.payloads import storable
from tools.fleet.web import asset_list, charts, exports, history, report, views
from tools.fleet.web.alarm_list import (
    Alarm,
    AlarmFilter,
    alarm_list,
    one_alarm,
    with_outcome,
    with_their_parts,
)
from tools.fleet.web.metrics import Metrics

_HOURS = Query(ge=0.001, le=24 * 3660, description="how far back from `end`")
Hours = Annotated[float, _HOURS]
SomeHours = Annotated[float | None, _HOURS]
AlarmNumber = Annotated[int | None, Query(ge=0, le=2**53, description="the alarm to explain")]
Month = Annotated[str | None, Query(pattern=r"^(19[7-9]|[2-4][0-9][0-9])[0-9]-(0[1-9]|1[0-2])$")]
OnlyAlarms = Annotated[AlarmFilter, Depends()]
OnlyAssets = Annotated[asset_list.AssetFilter, Depends()]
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


def _view(
    connection: sql.Connection,
    gateway: int,
    asset: str,
    hours: float | None,
    end: float | None,
    alarm: int | None,
) -> tuple[history.Span, Alarm | None]:
    """The span that an address asks for. With an alarm and no times, it is the one around that."""
    asked = None if alarm is None else one_alarm(connection, time.time(), gateway, asset, alarm)
    span = history.span_of(connection, gateway, asset, hours or 6, end)
    if asked and hours is None and end is None:
        span = charts.span_around(asked, span[1])
    return span, asked


def api(database: Database, problem: Callable[[], str | None]) -> APIRouter:
    router = APIRouter()

    @router.get("/api/gateways", responses=_gives(list[views.Gateway]))
    def gateways(q: str = "", state: lookup.GatewayState | None = None) -> Response:
        """Every gateway, worst first. `q` is words of the site, name, state or version."""
        with database.reading() as connection:
            return as_json(views.fleet(connection, time.time(), q, state=state))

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
        site: str,
        gateway: str,
        asset: str,
        hours: SomeHours = None,
        end: End = None,
        alarm: AlarmNumber = None,
    ) -> Response:
        """Every summary's estimates, and a diagnosis's score."""
        with database.reading() as connection:
            number = lookup.find_gateway(connection, site, gateway).id
            span, _ = _view(connection, number, asset, hours, end, alarm)

        def rows() -> Iterator[tuple[object, ...]]:
            with database.reading() as connection:
                found = history.summaries_of(connection, number, asset, span)
                yield from exports.history_rows(found)

        return exports.as_csv("history", rows())

    @router.get("/api/charts", responses=_gives(charts.Charts))
    def asset_charts(
        site: str,
        gateway: str,
        asset: str,
        hours: SomeHours = None,
        end: End = None,
        limit: Limit = 24,
        alarm: AlarmNumber = None,
    ) -> Response:
        """Its score, sensors and estimates on one time axis, with alarms, stops and lab results."""
        with database.reading() as connection:
            row = lookup.find_gateway(connection, site, gateway)
            found = views.detail(connection, time.time(), row, asset)
            span, asked = _view(connection, row.id, asset, hours, end, alarm)
            focus = charts.focus_on(connection, row.id, asked) if asked else None
            return as_json(charts.charts(connection, row.id, found, span, limit, focus))

    @router.get("/api/assets", responses=_gives(list[asset_list.RankedAsset]))
    def ranked_assets(
        only: OnlyAssets, limit: Annotated[int | None, Query(ge=1, le=2**31)] = None
    ) -> Response:
        """Every asset, worst first. `q` is words of its name or description."""
        with database.reading() as connection:
            page = slice(0, limit) if limit else None
            rows = asset_list.worst_first(connection, time.time(), only, page)
        return as_json([row.ranked for row in rows])

    @router.get("/api/alarms", responses=_gives(list[Alarm]))
    def alarms_json(only: OnlyAlarms, past: bool = False, limit: Limit = 1000) -> Response:
        """Those that stand; with `past`, a date or an outcome, also those that have cleared."""
        with database.reading() as connection:
            return as_json(alarm_list(connection, time.time(), past, limit=limit, only=only))

    @router.get("/api/alarms.csv", response_class=Response)
    def alarms_csv(only: OnlyAlarms, past: bool = False) -> Response:
        """The same, up to 100,000."""
        with database.reading() as connection:
            found = alarm_list(connection, time.time(), past, limit=_MOST_ROWS, only=only)
        return exports.as_csv("alarms", exports.table_rows(Alarm, found))

    @router.get("/api/events.csv", response_class=Response)
    def events_csv(site: str = "", gateway: str = "", asset: str = "") -> Response:
        """The alarms of assets that were closed as real, as `backtest --events` reads them."""
        exact = (
            (schema.gateways.c.site, site),
            (schema.gateways.c.name, gateway),
            (schema.alarms.c.asset, asset),
        )
        chosen = [column == storable(value) for column, value in exact if value]
        real = schema.alarms.c.outcome == "real", schema.alarms.c.asset != ""
        with database.reading() as connection:
            found = with_outcome(connection, *real, *chosen, limit=_MOST_ROWS)
            found = with_their_parts(connection, found)
        return exports.as_csv("events", exports.event_rows(found))

    @router.get("/api/report", responses=_gives(report.MonthlyReport))
    def monthly_report(month: Month = None, site: str = "") -> Response:
        """A month's alarms and their outcomes, the time to acknowledge, and availability."""
        with database.reading() as connection:
            now = time.time()
            return as_json(report.report(connection, now, month or month_of(now), site))

    @router.get("/api/record", responses=_gives(list[record.Action]))
    def actions(limit: Limit = 1000) -> Response:
        """Who acknowledged, shelved or sent what, the latest first."""
        with database.reading() as connection:
            return as_json(record.latest(connection, limit))

    @router.get("/api/record.csv", response_class=Response)
    def actions_csv() -> Response:
        """The same, up to 100,000."""
        with database.reading() as connection:
            found = record.latest(connection, _MOST_ROWS)
        return exports.as_csv("record", exports.table_rows(record.Action, found))

    @router.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """For Prometheus."""
        with database.reading() as connection:
            fleet, counts = views.fleet(connection, time.time()), counters.counts(connection)
        text = prometheus.generate_latest(Metrics(fleet, counts, problem() is None))
        return Response(text, media_type=prometheus.CONTENT_TYPE_LATEST)

    return router
