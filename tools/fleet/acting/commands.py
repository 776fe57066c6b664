"""An operator's command: checked, and put on record, where it waits for `dispatch`."""

import math
import os
from typing import Annotated, Any

import msgspec
import sqlalchemy as sql

from edge_agent.uplink.messages import Status, Summary
from tools.fleet.db import lab_log, lookup
from tools.fleet.db.payloads import LATEST_TIME, stored
from tools.fleet.db.record import COMMAND_EXPIRY_S, Actor, note
from tools.fleet.db.schema import actions, assets, gateways, summaries
from tools.fleet.errors import Invalid, NotFound, Refusal, Unconfirmed
from tools.fleet.wording import as_entered, duration, utc, with_band

_LAB_WAITS_S = 86400.0  # for a gateway that is away; a late result does no harm
_FAR_SD = 5.0  # as far as the gateway's own test of a result allows
_ABSURD = 1e15
_SampledAt = Annotated[float, msgspec.Meta(ge=0, lt=LATEST_TIME)]


class _Addressed(
    msgspec.Struct, tag_field="command", forbid_unknown_fields=True, omit_defaults=True
):
    site: str
    gateway: str
    asset: str


class Lab(_Addressed, tag="lab"):
    """With `check`, one that looks like a mistake is refused unless it has `confirm`."""

    value: float
    sampled_at: _SampledAt
    check: bool = False
    confirm: bool = False
    correct: bool = False  # it is meant to replace the result of that sample


class Withdraw(_Addressed, tag="withdraw"):
    sampled_at: _SampledAt


class Relearn(_Addressed, tag="relearn"):
    duration: Annotated[float, msgspec.Meta(gt=0, le=366 * 86400)] | None = None


class Revert(_Addressed, tag="revert"):
    pass


Command = Lab | Withdraw | Relearn | Revert


def taken_by(status: Status | None, asset: str) -> list[str]:
    """A gateway that does not describe its assets knows one command, and may have it on."""
    if status is None:
        return []
    if status.assets is None:
        return ["lab"]
    return status.assets[asset].commands if asset in status.assets else []


def knows(status: Status | None, feature: str) -> bool:
    """An agent refuses a command with a key that it does not know."""
    return bool(status and feature in (status.features or ()))


def submit(
    connection: sql.Connection, actor: Actor, command: Command, expiry_s: float = COMMAND_EXPIRY_S
) -> int:
    """Returns its number in the record."""
    row = lookup.find_gateway(connection, command.site, command.gateway)
    own = assets.c.gateway == row.id, assets.c.name == command.asset
    if "\0" in command.asset or not connection.scalar(sql.select(assets.c.name).where(*own)):
        raise NotFound("no such asset")
    status, name = stored(row.status, Status), str(command.__struct_config__.tag)
    if name not in taken_by(status, command.asset):
        raise Refusal(f"the site file of {command.asset} does not allow '{name}' from the broker")
    keys: dict[str, Any] = {"command": name, "asset": command.asset}
    entry: dict[str, Any] = {"outcome": "waiting", "expires_at": actor.now + _LAB_WAITS_S}
    if isinstance(command, Lab):
        _check_result(connection, row.id, status, command)
        keys |= {"value": command.value, "sampled_at": command.sampled_at}
        if command.confirm and knows(status, "confirm"):
            keys["confirm"] = True
        entry |= {"value": command.value, "sampled_time": command.sampled_at}
    elif isinstance(command, Withdraw):
        keys["sampled_at"] = entry["sampled_time"] = command.sampled_at
        entry["value"] = _result_of_sample(connection, row.id, command)
    else:
        state = sql.select(lookup.state_of_gateway(actor.now)).where(gateways.c.id == row.id)
        if (found := connection.scalar(state)) != "online":
            raise Refusal(f"the gateway is {found}; try again when it is online")
        if isinstance(command, Relearn) and command.duration:
            keys["duration"] = command.duration
        entry["expires_at"] = actor.now + expiry_s
    if status and status.assets is not None:
        keys["id"] = entry["command_id"] = os.urandom(8).hex()
    where, payload = (command.site, command.gateway, command.asset), msgspec.json.encode(keys)
    return note(connection, actor, name, where, _in_words(command), payload=payload, **entry)


def cancel(connection: sql.Connection, actor: Actor, number: int) -> None:
    own = actions.c.id == number
    change = actions.update().where(own, actions.c.outcome == "waiting")
    change = change.values(outcome="cancelled", answer=f"by {actor.user}, before it was sent")
    if not connection.execute(change).rowcount:
        if not (outcome := connection.scalar(sql.select(actions.c.outcome).where(own))):
            raise NotFound("no such command")
        raise Refusal(f"it no longer waits: its outcome is '{outcome}'")


def _check_result(
    connection: sql.Connection, gateway: int, status: Status | None, lab: Lab
) -> None:
    if not math.isfinite(lab.value):
        raise Invalid("value must be finite")
    can_correct = "withdraw" in taken_by(status, lab.asset)
    if lab.correct and not can_correct:
        raise Refusal("this gateway's agent is too old to take a result back")
    if not lab.check:
        return
    earlier = _result_of_sample(connection, gateway, lab)
    doubts = {}
    if earlier is not None and earlier != lab.value:
        has = f"This sample already has the result {as_entered(earlier)}"
        if not can_correct:
            raise Refusal(
                f"{has.lower()}, and this gateway's agent is too old to take it back. "
                "If this is another sample, give its own time"
            )
        if not lab.correct:
            doubts["correct"] = f"{has}. Replace it with {as_entered(lab.value)}."
    if not lab.confirm and (
        doubt := _out_of_range(status, lab) or _doubt_about(connection, gateway, lab)
    ):
        doubts["confirm"] = f"{as_entered(lab.value)} {doubt}. I have checked it, and it is right."
    if doubts:
        raise Unconfirmed(doubts)


def _result_of_sample(
    connection: sql.Connection, gateway: int, command: Lab | Withdraw
) -> float | None:
    """One that is on its way counts too."""
    span = command.sampled_at - lab_log.SAME_SAMPLE_S, command.sampled_at + lab_log.SAME_SAMPLE_S
    where = {"site": command.site, "gateway": command.gateway, "asset": command.asset}
    pending = sql.select(actions.c.value).filter_by(**where, action="lab", fate=None)
    pending = pending.where(actions.c.outcome.in_(("waiting", "sent", "accepted")))
    pending = pending.where(actions.c.sampled_time.between(*span)).order_by(actions.c.id.desc())
    if (value := connection.scalar(pending.limit(1))) is not None:
        return float(value)
    results = lab_log.results_of(connection, gateway, command.asset, span)
    return next((result.value for result in results if result.fate != "withdrawn"), None)


def _out_of_range(status: Status | None, lab: Lab) -> str | None:
    info = (status.assets or {}).get(lab.asset) if status else None
    if not info or not info.lab_range or info.lab_range[0] <= lab.value <= info.lab_range[1]:
        return None
    return f"is outside the range of {' to '.join(map(as_entered, info.lab_range))}"


def _doubt_about(connection: sql.Connection, gateway: int, lab: Lab) -> str | None:
    """It is held against the estimate at the time of sampling, or else the one nearest to that."""
    own = summaries.c.gateway == gateway, summaries.c.asset == lab.asset
    query, time = sql.select(summaries.c.payload).where(*own).limit(1), summaries.c.time
    before = query.where(time <= lab.sampled_at).order_by(time.desc())
    for nearest in (before, query.where(time > lab.sampled_at).order_by(time)):
        if not (summary := stored(connection.scalar(nearest), Summary)):
            continue
        name = summary.lab.of if summary.lab else next(iter(summary.values), "")
        if estimate := summary.values.get(name):
            error_sd = max(estimate.sd, (summary.lab and summary.lab.rmse) or 0.0)
            if abs(lab.value - estimate.last) <= _FAR_SD * error_sd:
                return None
            return f"is far from the estimate, {with_band(estimate.last, estimate.sd)}"
    if earlier := lab_log.results_of(connection, gateway, lab.asset, limit=20):
        usual = sorted(result.value for result in earlier)[len(earlier) // 2]
        if abs(lab.value - usual) > abs(usual) / 2:
            return f"is far from the recent results, such as {as_entered(usual)}"
    return "is larger than any measurement" if abs(lab.value) > _ABSURD else None


def _in_words(command: Command) -> str:
    match command:
        case Lab():
            marks = {", as a correction": command.correct, ", confirmed": command.confirm}
            how = "".join(words for words, marked in marks.items() if marked)
            return f"{as_entered(command.value)}, sampled at {utc(command.sampled_at)}{how}"
        case Withdraw():
            return f"the result sampled at {utc(command.sampled_at)}"
        case Relearn(duration=seconds) if seconds:
            return f"learning for {duration(seconds)}"
    return ""
