"""Puts the routes together, and turns every failure into a page, or into JSON for the API."""

from functools import partial
from pathlib import Path

import sqlalchemy as sql
from fastapi import FastAPI, Request, Response
from fastapi.exception_handlers import http_exception_handler, request_validation_exception_handler
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from edge_agent import __version__
from tools.fleet.access.guard import Logins, guard
from tools.fleet.db.database import Database, cause_of
from tools.fleet.errors import Refusal, Unconfirmed
from tools.fleet.web.acting_api import acting_api
from tools.fleet.web.api import COMPONENTS, api
from tools.fleet.web.pages import page_routes
from tools.fleet.web.renderer import Renderer
from tools.fleet.workers import Workers


def application(database: Database, logins: Logins | None, workers: Workers) -> FastAPI:
    app = FastAPI(title="plantwatch fleet", version=__version__, docs_url=None, redoc_url=None)
    renderer = Renderer(workers, with_logins=logins is not None)
    app.middleware("http")(guard(logins))
    app.include_router(api(database, lambda: workers.storing_problem))
    app.include_router(acting_api(database, workers.work))
    app.include_router(page_routes(database, renderer), include_in_schema=False)
    app.mount("/static", StaticFiles(directory=Path(__file__).parent / "static"))
    for kind in (Refusal, sql.exc.SQLAlchemyError, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, partial(_failure, renderer))
    described = app.openapi()
    described.setdefault("components", {}).setdefault("schemas", {}).update(COMPONENTS)
    app.openapi = lambda: described  # type: ignore[method-assign]
    return app


async def _failure(renderer: Renderer, request: Request, error: Exception) -> Response:
    for_program = request.url.path.startswith(("/api/", "/metrics"))
    match error:
        case RequestValidationError() if for_program:
            return await request_validation_exception_handler(request, error)
        case HTTPException() if for_program:
            return await http_exception_handler(request, error)
        case Unconfirmed():
            return JSONResponse({"detail": str(error), "needs": error.needs}, error.status)
        case RequestValidationError():
            keys = ", ".join(dict.fromkeys(str(fault["loc"][-1]) for fault in error.errors()))
            code, text = 422, f"the address has a missing or wrong value for {keys}"
        case HTTPException():
            code, text = error.status_code, "there is no page at this address"
        case sql.exc.SQLAlchemyError():
            verb = "read" if request.method == "GET" else "written"
            code, text = 503, f"the database cannot be {verb} ({cause_of(error)})"
        case _:
            code, text = getattr(error, "status", 500), str(error)
    if for_program:
        return JSONResponse({"detail": text}, code)
    return renderer.draw(request, "failure.html", code, text=text)
