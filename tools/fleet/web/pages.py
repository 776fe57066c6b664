"""The routes of the pages."""

import itertools
import re
import time
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from edge_agent.uplink.messages import Summary
from tools.fleet.acting import commands
from tools.fleet.db import counters, lab_log, lookup, record
from tools.fleet.db.database import Database
from tools.fleet.db.months import month_of
from tools.fleet.web import asset_list, charts, report, views
from tools.fleet.web.alarm_list import alarm_list, leading_alarms, one_alarm
from tools.fleet.web.api import AlarmNumber, End, Month, OnlyAlarms, OnlyAssets, SomeHours
from tools.fleet.web.metrics import SKIPPED
from tools.fleet.web.renderer import MOST_ASSETS, MOST_ROWS, Renderer

_RECENT_COMMANDS, _RECENT_S = 3, 86400.0
_LAB_RESULTS = 8  # as many as a gateway can take back
_CLOCK_SLACK_S = 60.0
Start = Annotated[int, Query(ge=0, le=2**53)]


def page_routes(database: Database, renderer: Renderer) -> APIRouter:
    router, draw = APIRouter(), renderer.draw

    @router.get("/")
    def fleet_page(
        request: Request, q: str = "", state: lookup.GatewayState | None = None, start: Start = 0
    ) -> Response:
        with database.reading() as connection:
            now, counts = time.time(), counters.counts(connection)
            page = slice(start, start + MOST_ROWS)
            found = views.fleet(connection, now, q, page, folded=True, state=state)
            alarmed = [(row.site, row.gateway) for row in found if row.alarms]
            return draw(
                request,
                "fleet.html",
                q=q,
                state=state,
                start=start,
                gateways=found,
                leading={(a.site, a.gateway): a for a in leading_alarms(connection, now, alarmed)},
                tally=views.tally(connection, now, q),
                skipped={key.replace("_", " "): counts[key] for key in SKIPPED if key in counts},
            )

    @router.get("/gateway")
    def gateway_page(request: Request, site: str, gateway: str) -> Response:
        with database.reading() as connection:
            row = lookup.find_gateway(connection, site, gateway)
            found = views.detail(connection, time.time(), row)
        return draw(request, "gateway.html", detail=found)

    @router.get("/asset")
    def asset_page(
        request: Request,
        site: str,
        gateway: str,
        asset: str,
        hours: SomeHours = None,  # these two are for the charts, and only checked here
        end: End = None,
        alarm: AlarmNumber = None,
    ) -> Response:
        with database.reading() as connection:
            now, row = time.time(), lookup.find_gateway(connection, site, gateway)
            found = views.detail(connection, now, row, asset)
            done = record.latest(connection, MOST_ROWS, site=site, gateway=gateway, asset=asset)
            asked = None if alarm is None else one_alarm(connection, now, row.id, asset, alarm)
            sent = [
                action for action in done if action.outcome and action.made_at > now - _RECENT_S
            ]
            ahead_s = lookup.gateway_time(row, now) - now
            return draw(
                request,
                "asset.html",
                detail=found,
                labs=lab_log.results_of(connection, row.id, asset, limit=_LAB_RESULTS),
                takes=commands.taken_by(found.status, asset),
                sent=[
                    a for n, a in enumerate(sent) if n < _RECENT_COMMANDS or a.outcome == "waiting"
                ],
                asked=asked,
                focus=charts.focus_on(connection, row.id, asked) if asked else None,
                ahead_s=round(ahead_s) if abs(ahead_s) > _CLOCK_SLACK_S else 0,
            )

    @router.get("/assets")
    def assets_page(request: Request, only: OnlyAssets, start: Start = 0) -> Response:
        with database.reading() as connection:
            now, page = time.time(), slice(start, start + MOST_ASSETS + 1)
            return draw(
                request,
                "assets.html",
                only=asdict(only),
                start=start,
                rows=asset_list.worst_first(connection, now, only, page),
                tally=asset_list.tally(connection, now, only),
                sites=asset_list.sites(connection),
            )

    @router.get("/compare")
    def compare_page(request: Request, only: OnlyAssets) -> Response:
        with database.reading() as connection:
            rows = asset_list.worst_first(connection, time.time(), only, slice(0, MOST_ASSETS + 1))
            found = asset_list.in_full(connection, rows[:MOST_ASSETS])
        signals = _shared_signals([summary for _, summary, _ in found])
        more = len(rows) > MOST_ASSETS
        return draw(
            request, "compare.html", only=asdict(only), rows=found, signals=signals, more=more
        )

    @router.get("/models")
    def models_page(
        request: Request, only: OnlyAssets, stale: bool = False, start: Start = 0
    ) -> Response:
        with database.reading() as connection:
            now, page = time.time(), slice(start, start + MOST_ASSETS + 1)
            rows = asset_list.stalest_first(connection, now, only, page, stale)
            return draw(
                request,
                "models.html",
                only=asdict(only),
                stale=stale,
                start=start,
                rows=asset_list.in_full(connection, rows),
                tally=asset_list.tally(connection, now, only),
                sites=asset_list.sites(connection),
            )

    @router.get("/alarms")
    def alarms_page(
        request: Request, only: OnlyAlarms, past: bool = False, shelved: bool = False
    ) -> Response:
        shelved = shelved and not past
        past = past or (only.looks_back and not shelved)
        keys: dict[str, Any] = {"shelved": None if past else shelved, "folded": not shelved}
        with database.reading() as connection:
            found = alarm_list(
                connection, time.time(), past, limit=MOST_ROWS + 1, only=only, **keys
            )
            return draw(
                request,
                "alarms.html",
                alarms=found,
                past=past,
                shelved=shelved,
                only=asdict(only),
                sites=asset_list.sites(connection),
            )

    @router.get("/report")
    def report_page(request: Request, month: Month = None, site: str = "") -> Response:
        with database.reading() as connection:
            now = time.time()
            found = report.report(connection, now, month or month_of(now), site)
            return draw(
                request,
                "report.html",
                report=found,
                title=datetime.fromtimestamp(found.start, UTC).strftime("%B %Y"),
                before=month_of(found.start - 1) if found.start else None,
                after=month_of(found.end) if found.end <= now else None,
                so_far=found.start <= now < found.end,
                site=site,
                sites=asset_list.sites(connection),
            )

    @router.get("/record")
    def record_page(request: Request) -> Response:
        with database.reading() as connection:
            return draw(request, "record.html", actions=record.latest(connection, MOST_ROWS))

    return router


def _common_start(names: Sequence[str]) -> str:
    same = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in same)


def _shared_signals(summaries: Sequence[Summary | None]) -> list[str]:
    """Headings for the sensors of like assets, which have them in one order under their own tags.

    There are none unless each has the same number, with names that end or begin alike.
    """
    names = [list(summary.sensors) for summary in summaries if summary]
    if len({len(own) for own in names}) != 1:
        return []
    headings = []
    for alike in zip(*names, strict=True):
        ending = _common_start([name[::-1] for name in alike])[::-1]
        whole_words = ending if len(set(alike)) == 1 else re.sub(r"^[^\W_]*", "", ending)
        beginning = _common_start(alike)
        headings.append(whole_words.strip("_-./ ") or (beginning and f"{beginning}…"))
    return headings if all(headings) else []
