"""Fills in the templates. `static/live.js` asks for a page again every few seconds."""

from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import jinja2
from fastapi import Request, Response
from fastapi.responses import HTMLResponse

from edge_agent.common.tidy_log import format_time
from tools.common.wording import counted
from tools.fleet import wording
from tools.fleet.access.users import OPERATOR
from tools.fleet.db import headline
from tools.fleet.db.payloads import LATEST_TIME
from tools.fleet.db.priority import PRIORITIES
from tools.fleet.web import views
from tools.fleet.web.sparkline import sparkline
from tools.fleet.workers import Workers

MOST_ROWS, MOST_ASSETS = 200, 100  # on a page
_WORDING = (
    "as_entered",
    "duration",
    "figure",
    "percent",
    "spread",
    "with_band",
    "within",
)


def _link(path: str, **keys: object) -> str:
    """A key that is None or empty is left out."""
    given = {key: value for key, value in keys.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


def _printable(seconds: float) -> float:
    """A gateway may send any number as a time."""
    return seconds if 0 <= seconds < LATEST_TIME else 0.0


class Renderer:
    def __init__(self, workers: Workers, with_logins: bool) -> None:
        self._templates = templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        templates.filters |= {name: getattr(wording, name) for name in _WORDING}
        templates.filters["counted"] = counted
        templates.filters["utc"] = lambda seconds: wording.utc(_printable(seconds))
        templates.filters["iso"] = lambda seconds: format_time(_printable(seconds))
        templates.globals |= {
            "link": _link,
            "signal_info": views.signal_info,
            "sparkline": sparkline,
            "suspect_of": headline.suspect_of,
            "evidence_by_tag": headline.evidence_by_tag,
            "results_scored": headline.results_scored,
            "results_to_judge": headline.RESULTS_TO_JUDGE,
            "not_charted": headline.NOT_ESTIMATES,
            "priorities": PRIORITIES[::-1],
            "workers": workers,
            "with_logins": with_logins,
            "most_rows": MOST_ROWS,
            "most_assets": MOST_ASSETS,
        }

    def draw(self, request: Request, template: str, code: int = 200, **values: Any) -> Response:
        user, role = request.state.user, request.state.role
        who = {"user": user, "role": role, "may_act": role == OPERATOR, "path": request.url.path}
        return HTMLResponse(self._templates.get_template(template).render(values | who), code)
