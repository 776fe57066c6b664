"""The pages. They are drawn here, and `static/live.js` asks for them again every few seconds."""

import time
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlencode

import jinja2
import sqlalchemy as sql
from fastapi import APIRouter, FastAPI, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from edge_agent import __version__
from edge_agent.common.tidy_log import format_time
from tools.fleet import wording
from tools.fleet.access.guard import Logins, guard
from tools.fleet.access.users import OPERATOR
from tools.fleet.acting import commands
from tools.fleet.db import counters, lookup, record
from tools.fleet.db.database import Database, cause_of
from tools.fleet.errors import Refusal
from tools.fleet.web import charts, views
from tools.fleet.web.acting_api import acting_api
from tools.fleet.web.api import COMPONENTS, End, Hours, api
from tools.fleet.web.metrics import SKIPPED
from tools.fleet.workers import Workers

_HERE, _ROWS, _RECENT_COMMANDS, _RECENT_S = Path(__file__).parent, 200, 3, 86400.0


def application(database: Database, logins: Logins | None, workers: Workers) -> FastAPI:
    app = FastAPI(title="plantwatch fleet", version=__version__, docs_url=None, redoc_url=None)
    pages = _Pages(workers, with_logins=logins is not None)
    app.middleware("http")(guard(logins))
    app.include_router(api(database, lambda: workers.storing_problem))
    app.include_router(acting_api(database, workers.work.commands))
    app.include_router(_page_routes(database, pages), include_in_schema=False)
    app.mount("/static", StaticFiles(directory=_HERE / "static"))
    app.add_exception_handler(Refusal, pages.failure)
    app.add_exception_handler(sql.exc.SQLAlchemyError, pages.failure)
    described = app.openapi()
    described.setdefault("components", {}).setdefault("schemas", {}).update(COMPONENTS)
    app.openapi = lambda: described  # type: ignore[method-assign]
    return app


class _Pages:
    def __init__(self, workers: Workers, with_logins: bool) -> None:
        self._templates = templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(_HERE / "templates"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        templates.filters |= {
            "duration": wording.duration,
            "figure": wording.figure,
            "within": wording.within,
            "with_band": wording.with_band,
            "spread": wording.spread,
            "plural": wording.plural,
            "utc": wording.utc,
            "iso": format_time,
        }
        templates.globals |= {
            "link": lambda path, **keys: f"{path}?{urlencode(keys)}",
            "signal_info": views.signal_info,
            "suspect_of": charts.suspect_of,
            "not_charted": charts.NOT_CHARTED,
            "workers": workers,
            "with_logins": with_logins,
            "most_rows": _ROWS,
        }

    def draw(self, request: Request, template: str, code: int = 200, **values: Any) -> Response:
        user, role = request.state.user, request.state.role
        who = {"user": user, "role": role, "may_act": role == OPERATOR, "path": request.url.path}
        return HTMLResponse(self._templates.get_template(template).render(values | who), code)

    def failure(self, request: Request, error: Exception) -> Response:
        code, text = error.status if isinstance(error, Refusal) else 503, str(error)
        if isinstance(error, sql.exc.SQLAlchemyError):
            code, text = 503, f"the database cannot be read ({cause_of(error)})"
        if request.url.path.startswith(("/api/", "/metrics")):
            return JSONResponse({"detail": text}, code)
        return self.draw(request, "failure.html", code, text=text)


def _page_routes(database: Database, pages: _Pages) -> APIRouter:
    router = APIRouter()

    @router.get("/")
    def fleet_page(
        request: Request, q: str = "", start: Annotated[int, Query(ge=0, le=2**53)] = 0
    ) -> Response:
        with database.reading() as connection:
            now, counts = time.time(), counters.counts(connection)
            found = views.fleet(connection, now, q, slice(start, start + _ROWS), folded=True)
            return pages.draw(
                request,
                "fleet.html",
                q=q,
                start=start,
                gateways=found,
                leading=views.leading_alarms(connection, now, found),
                tally=views.tally(connection, now, q),
                skipped={key.replace("_", " "): counts[key] for key in SKIPPED if key in counts},
            )

    @router.get("/gateway")
    def gateway_page(request: Request, site: str, gateway: str) -> Response:
        with database.reading() as connection:
            row = lookup.find_gateway(connection, site, gateway)
            found = views.detail(connection, time.time(), row)
        return pages.draw(request, "gateway.html", detail=found)

    @router.get("/asset")
    def asset_page(
        request: Request, site: str, gateway: str, asset: str, hours: Hours = 6, end: End = None
    ) -> Response:
        with database.reading() as connection:
            now, row = time.time(), lookup.find_gateway(connection, site, gateway)
            found = views.detail(connection, now, row, asset)
            done = record.latest(connection, _ROWS, site=site, gateway=gateway, asset=asset)
        sent = [each for each in done if each.outcome and each.made_at > now - _RECENT_S]
        return pages.draw(
            request,
            "asset.html",
            detail=found,
            labs=charts.lab_results(found.events),
            takes=commands.taken_by(found.status, asset),
            sent=sent[:_RECENT_COMMANDS],
        )

    @router.get("/alarms")
    def alarms_page(request: Request, past: bool = False, shelved: bool = False) -> Response:
        with database.reading() as connection:
            found = views.alarm_list(
                connection, time.time(), past, limit=_ROWS + 1, shelved=None if past else shelved
            )
        return pages.draw(request, "alarms.html", alarms=found, past=past, shelved=shelved)

    @router.get("/record")
    def record_page(request: Request) -> Response:
        with database.reading() as connection:
            return pages.draw(request, "record.html", actions=record.latest(connection, _ROWS))

    return router
