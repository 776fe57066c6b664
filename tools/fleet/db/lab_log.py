"""The lab results of each asset: every one once, with what finally came of it."""

import math
from typing import Any, Literal

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Event
from tools.fleet.db.payloads import LATEST_TIME, storable
from tools.fleet.db.schema import lab_results

Fate = Literal["used", "rejected", "unconfirmed", "withdrawn"]
SAME_SAMPLE_S = 0.5  # a gateway rounds the time of sampling
_AWAITS_CONFIRMATION = ("decimal_point", "missing_code", "out_of_range", "implausible")
_REREAD_WITHIN_S = 120.0


class LabResult(msgspec.Struct):
    of: str
    time: float  # of sampling
    value: float
    expected: float | None
    used: bool
    fate: Fate
    detail: str


def result_in(event: Event) -> LabResult | None:
    """None unless the event says what came of a result."""
    time, value = event.time if event.sampled_at is None else event.sampled_at, event.value
    if event.kind != "lab_result" or value is None:
        return None
    if not math.isfinite(value) or not 0 <= time < LATEST_TIME:
        return None
    fate: Fate = "rejected"
    if event.reason == "withdrawn":
        fate = "withdrawn"
    elif event.reason == "used":
        fate = "used"
    elif event.cause in _AWAITS_CONFIRMATION:
        fate = "unconfirmed"
    known = event.expected is not None and math.isfinite(event.expected)
    expected, detail = event.expected if known else None, storable(event.detail)
    of = storable(event.source)
    return LabResult(of, time, value, expected, fate == "used", fate, detail)


def keep(
    connection: sql.Connection,
    place: tuple[int, str],
    result: LabResult,
    time: float,
    now: float,
    started_time: float | None = None,
) -> None:
    """`place` is the gateway and the asset, and `started_time` is when its agent last started."""
    own = _of(*place)
    same = lab_results.c.value == result.value, _sampled_near(result.time)
    known = connection.execute(sql.select(lab_results).where(own, *same)).first()
    if not known and started_time is not None:
        known = _read_again(connection, own, result, time, started_time)
    row = {"fate": result.fate, "detail": result.detail, "time": time, "received_at": now}
    if not known:
        key = {"gateway": place[0], "asset": place[1], "sampled_time": result.time}
        told = {"value": result.value, "output": result.of, "expected": result.expected}
        connection.execute(lab_results.insert(), key | row | told)
    elif time >= known.time:
        row["expected"] = known.expected if result.expected is None else result.expected
        its = lab_results.c.sampled_time == known.sampled_time, lab_results.c.value == known.value
        connection.execute(lab_results.update().where(own, *its).values(row))


def _read_again(
    connection: sql.Connection,
    own: sql.ColumnElement[bool],
    result: LabResult,
    time: float,
    started_time: float,
) -> Any:
    """The result that this one repeats, if any.

    An agent that was killed goes back to a checkpoint, and so finds the result in the lab's
    register new again. Where no register gives the time of sampling, it dates it anew as well.
    """
    if not 0 <= time - started_time < _REREAD_WITHIN_S:
        return None
    latest = sql.select(lab_results).where(own).order_by(lab_results.c.time.desc()).limit(1)
    last = connection.execute(latest).first()
    if not last or last.value != result.value or last.time > started_time:
        return None
    same_delay = abs((time - result.time) - (last.time - last.sampled_time)) < _REREAD_WITHIN_S
    return last if same_delay else None


def results_of(
    connection: sql.Connection,
    gateway: int,
    asset: str,
    span: tuple[float, float] = (0.0, LATEST_TIME),
    limit: int = 500,
) -> list[LabResult]:
    """Those sampled within the span, the latest first."""
    query = sql.select(lab_results).where(_of(gateway, asset))
    query = query.where(lab_results.c.sampled_time.between(*span))
    query = query.order_by(lab_results.c.sampled_time.desc(), lab_results.c.fate == "withdrawn")
    return [
        LabResult(
            row.output,
            row.sampled_time,
            row.value,
            row.expected,
            row.fate == "used",
            row.fate,
            row.detail,
        )
        for row in connection.execute(query.limit(limit))
    ]


def _of(gateway: int, asset: str) -> sql.ColumnElement[bool]:
    return sql.and_(lab_results.c.gateway == gateway, lab_results.c.asset == asset)


def _sampled_near(time: float) -> sql.ColumnElement[bool]:
    return lab_results.c.sampled_time.between(time - SAME_SAMPLE_S, time + SAME_SAMPLE_S)
