"""The JSON API, the CSV exports and the Prometheus metrics."""

import csv
import io
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any

import msgspec
import prometheus_client as prometheus
from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.responses import StreamingResponse

from edge_agent.common.text import as_cell
from edge_agent.common.tidy_log import format_time
from edge_agent.uplink.messages import Summary, decode
from tools.fleet import views
from tools.fleet.schema import Database, alarms

Hours = Annotated[float, Query(ge=0.001, le=24 * 3660, description="how far back from `end`")]
End = Annotated[float | None, Query(ge=0, le=1e11, description="Unix seconds; else the latest")]
_KINDS = list[views.Gateway], views.Detail, list[views.Alarm], dict[str, views.Series]
_SCHEMAS, COMPONENTS = msgspec.json.schema_components(
    _KINDS, ref_template="#/components/schemas/{name}"
)
SKIPPED = ("malformed", "oversized", "newer_version", "unknown_topic")
_MOST_EXPORTED_ALARMS = 100_000


def _gives(kind: object) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {"application/json": {"schema": _SCHEMAS[_KINDS.index(kind)]}}}}


def _json(value: object) -> Response:
    return Response(msgspec.json.encode(value), media_type="application/json")


def _csv(name: str, rows: Iterable[Iterable[object]]) -> Response:
    def chunks() -> Iterator[str]:
        left = iter(rows)
        while some := list(itertools.islice(left, 2000)):
            writer = csv.writer(text := io.StringIO())
            writer.writerows([as_cell(c) if isinstance(c, str) else c for c in row] for row in some)
            yield text.getvalue()

    saved = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(chunks(), media_type="text/csv", headers=saved)


def api(database: Database, problem: Callable[[], str | None]) -> APIRouter:
    router = APIRouter()

    @router.get("/api/gateways", responses=_gives(list[views.Gateway]))
    def gateways(q: str = "") -> Response:
        """Every gateway, worst first. `q` is words of the site, name, state or version."""
        with database.reading() as connection:
            return _json(views.fleet(connection, time.time(), q))

    @router.get("/api/gateway", responses=_gives(views.Detail))
    def one_gateway(site: str, gateway: str, asset: str | None = None) -> Response:
        """Its status, each asset's latest summary, alarms, recent events, and gaps in seq."""
        with database.reading() as connection:
            row = views.find_gateway(connection, site, gateway)
            return _json(views.detail(connection, time.time(), row, asset))

    @router.get("/api/history", responses=_gives(dict[str, views.Series]))
    def history(site: str, gateway: str, asset: str, hours: Hours = 6, end: End = None) -> Response:
        """An asset's estimates with their bands, thinned to 600 points."""
        with database.reading() as connection:
            number = views.find_gateway(connection, site, gateway).id
            span = views.span_of(connection, number, asset, hours, end)
            return _json(views.history(connection, number, asset, span))

    @router.get("/api/history.csv", response_class=Response)
    def history_csv(
        site: str, gateway: str, asset: str, hours: Hours = 6, end: End = None
    ) -> Response:
        """Every summary's estimates."""
        with database.reading() as connection:
            number = views.find_gateway(connection, site, gateway).id
            span = views.span_of(connection, number, asset, hours, end)

        def rows() -> Iterator[tuple[object, ...]]:
            yield "time", "name", "last", "sd", "min", "max", "mean"
            with database.reading() as connection:
                for payload in connection.scalars(views.summaries_of(number, asset, span)):
                    summary = decode(payload, Summary)
                    for name, value in summary.values.items():
                        yield format_time(summary.time), name, *msgspec.structs.astuple(value)

        return _csv("history", rows())

    @router.get("/api/alarms", responses=_gives(list[views.Alarm]))
    def alarm_list(
        past: bool = False, limit: Annotated[int, Query(ge=1, le=100_000)] = 1000
    ) -> Response:
        """Those that stand, and with `past` those that have cleared."""
        with database.reading() as connection:
            return _json(views.alarm_list(connection, past, limit=limit))

    @router.get("/api/alarms.csv", response_class=Response)
    def alarms_csv(past: bool = False) -> Response:
        """The same, up to 100,000."""
        with database.reading() as connection:
            found = views.alarm_list(connection, past, limit=_MOST_EXPORTED_ALARMS)
        cells = (msgspec.structs.astuple(each) for each in found)
        rows = ([format_time(c) if isinstance(c, float) else c for c in row] for row in cells)
        return _csv("alarms", itertools.chain([views.Alarm.__struct_fields__], rows))

    @router.post("/api/alarms/{number}/acknowledge", status_code=204)
    def acknowledge(number: Annotated[int, Path(ge=0, le=2**53)], request: Request) -> None:
        """The first to acknowledge an alarm stays on record."""
        mark = {"acknowledged_by": request.state.user, "acknowledged_at": time.time()}
        with database.writing() as connection:
            own = alarms.c.id == number
            if not connection.execute(alarms.select().where(own)).first():
                raise LookupError("no such alarm")
            connection.execute(
                alarms.update().where(own, alarms.c.acknowledged_at.is_(None)).values(mark)
            )

    @router.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """For Prometheus."""
        with database.reading() as connection:
            fleet, counts = views.fleet(connection, time.time()), views.counts(connection)
        text = prometheus.generate_latest(_registry(fleet, counts, problem() is None))
        return Response(text, media_type=prometheus.CONTENT_TYPE_LATEST)

    return router


def _registry(
    fleet: list[views.Gateway], counts: dict[str, int], well: bool
) -> prometheus.CollectorRegistry:
    registry = prometheus.CollectorRegistry()

    def gauge(name: str, about: str, *labels: str) -> prometheus.Gauge:
        return prometheus.Gauge(f"plantwatch_{name}", about, labels, registry=registry)

    gauge("monitor_ok", "0 while this process cannot hear the broker or store").set(well)
    states = gauge("gateways", "Gateways by state", "state")
    for state in ("online", "late", "lost", "stopped"):
        states.labels(state).set(sum(each.state == state for each in fleet))
    for key, about in (
        ("online", "1 while the gateway is online"),
        ("alarms", "Alarms that stand"),
        ("backlog", "Messages in the gateway's outbox"),
        ("missing", "Messages missing from the sequence"),
    ):
        own = gauge(f"gateway_{key}", about, "site", "gateway")
        for each in fleet:
            own.labels(each.site, each.gateway).set(getattr(each, key) or 0)
    for name, about, keys in (
        ("messages", "Messages by what became of them", ("stored", "duplicate", *SKIPPED)),
        ("webhook", "Calls of the webhook", ("webhook_sent", "webhook_refused")),
    ):
        total = prometheus.Counter(f"plantwatch_{name}", about, ["outcome"], registry=registry)
        for key in keys:
            total.labels(key.removeprefix("webhook_")).inc(counts.get(key, 0))
    return registry
