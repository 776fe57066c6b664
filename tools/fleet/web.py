"""The pages. They are drawn here, and `static/live.js` asks for them again every few seconds."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlencode

import jinja2
import prometheus_client
import sqlalchemy as sql
from fastapi import FastAPI, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from edge_agent import __version__
from tools.fleet import views
from tools.fleet.api import COMPONENTS, SKIPPED, Hours, api
from tools.fleet.guard import guard
from tools.fleet.schema import Database, cause_of

_HERE, _ROWS = Path(__file__).parent, 200


def _age(seconds: float | None) -> str:
    if seconds is None:
        return "never"
    for size, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def application(
    database: Database, users: Mapping[str, str], problem: Callable[[], str | None]
) -> FastAPI:
    """`problem` says why this process is not storing, if it should be and is not."""
    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
    app = FastAPI(title="plantwatch fleet", version=__version__, docs_url=None, redoc_url=None)
    app.middleware("http")(guard(users))
    app.include_router(api(database, problem))
    app.mount("/static", StaticFiles(directory=_HERE / "static"))
    described = app.openapi()
    described.setdefault("components", {}).setdefault("schemas", {}).update(COMPONENTS)
    app.openapi = lambda: described  # type: ignore[method-assign]
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE / "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"age": _age, "moment": _moment}
    templates.filters["figure"] = lambda value, digits=5: (
        "" if value is None else f"{value:.{digits}g}"
    )
    templates.globals["link"] = lambda path, **keys: f"{path}?{urlencode(keys)}"

    def page(template: str, code: int = 200, **values: Any) -> Response:
        return HTMLResponse(
            templates.get_template(template).render(values, problem=problem()), code
        )

    def failure(request: Request, error: Exception) -> Response:
        code, text = 404, str(error)
        if isinstance(error, sql.exc.SQLAlchemyError):
            code, text = 503, f"the database cannot be read ({cause_of(error)})"
        if request.url.path.startswith(("/api/", "/metrics")):
            return JSONResponse({"detail": text}, code)
        return page("failure.html", code, text=text)

    app.add_exception_handler(LookupError, failure)
    app.add_exception_handler(sql.exc.SQLAlchemyError, failure)

    @app.get("/", include_in_schema=False)
    def fleet_page(q: str = "", start: Annotated[int, Query(ge=0)] = 0) -> Response:
        with database.reading() as connection:
            found, counts = views.fleet(connection, time.time(), q), views.counts(connection)
        return page(
            "fleet.html",
            q=q,
            start=start,
            rows=_ROWS,
            gateways=found,
            states=Counter(each.state for each in found),
            skipped={key.replace("_", " "): counts[key] for key in SKIPPED if key in counts},
        )

    @app.get("/gateway", include_in_schema=False)
    def gateway_page(site: str, gateway: str) -> Response:
        with database.reading() as connection:
            found = views.detail(
                connection, time.time(), views.find_gateway(connection, site, gateway)
            )
        return page("gateway.html", detail=found)

    @app.get("/asset", include_in_schema=False)
    def asset_page(site: str, gateway: str, asset: str, hours: Hours = 6) -> Response:
        with database.reading() as connection:
            row = views.find_gateway(connection, site, gateway)
            return page(
                "asset.html", detail=views.detail(connection, time.time(), row, asset), hours=hours
            )

    @app.get("/alarms", include_in_schema=False)
    def alarms_page(past: bool = False) -> Response:
        with database.reading() as connection:
            found = views.alarm_list(connection, past, limit=_ROWS + 1)
        return page("alarms.html", alarms=found[:_ROWS], more=len(found) > _ROWS, past=past)

    return app
