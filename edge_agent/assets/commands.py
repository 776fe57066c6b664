"""What may be asked of an asset: to take or withdraw a lab result, to relearn, or to revert.

From the broker an asset takes only the commands that the site file lists for it. Whoever is on the
gateway itself, or replaying a log, could as well edit that file, and needs no such leave.
"""

import math
import zlib
from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING, cast

import msgspec

from edge_agent.assets import lab_commands
from edge_agent.assets.asset import Asset
from edge_agent.assets.lab_commands import RefusalError
from edge_agent.common.errors import nearest
from edge_agent.uplink.messages import (
    AnyCommand,
    Event,
    LabCommand,
    RelearnCommand,
    WithdrawCommand,
    decode,
    encode,
)
from firmware_py.stages.stage import Answer

if TYPE_CHECKING:
    from edge_agent.broker import Received

MOST_BYTES = 4096
ACCEPTED, REFUSED = "command_accepted", "command_refused"
_OF_THE_LAB = ("lab", "withdraw")


def topic_commands(asset: Asset) -> list[str]:
    """Those that it takes from the broker."""
    lab = asset.config.reference_config()
    return [*(_OF_THE_LAB if lab and lab.from_command else ()), *asset.config.from_command]


def takes_commands(asset: Asset) -> bool:
    return bool(topic_commands(asset))


def parse(payload: bytes) -> AnyCommand:
    """Raises ValueError."""
    if len(payload) > MOST_BYTES:
        raise ValueError(f"it is over {MOST_BYTES} bytes")
    return decode(payload, cast(type[AnyCommand], AnyCommand))


def addressee(command: AnyCommand, assets: Mapping[str, Asset]) -> Asset:
    """Raises ValueError if there is no such asset, or it is not of a kind to take the command."""
    if (asset := assets.get(command.asset)) is None:
        raise ValueError(
            f"there is no asset {command.asset!r:.80}; {nearest(command.asset, assets)}"
        )
    if command.expires is not None:
        _seconds("expires", command.expires)
    if isinstance(command, LabCommand) and not math.isfinite(command.value):
        raise ValueError("value must be finite")
    if isinstance(command, LabCommand | WithdrawCommand):
        _seconds("sampled_at", command.sampled_at)
        if not asset.config.reference_config():
            raise ValueError(f"{asset.name} has no reference table, so it takes no lab result")
    elif not asset.monitor.diagnoser:
        raise ValueError(f"{asset.name} has no diagnosis, so it has no normal to learn")
    return asset


def obey(received: "Received", assets: Mapping[str, Asset], time: float) -> Event:
    """Carry out a command from the broker, or refuse it. The event says which."""
    command = None
    try:
        command = parse(received.payload)
        if received.retained:
            raise ValueError("it was retained, so it would come again at every connection")
        name, asset = command.__struct_config__.tag, assets.get(command.asset)
        if asset is None or name not in topic_commands(asset):
            leave = (
                "reference.from_command = true"
                if name in _OF_THE_LAB
                else f'"{name}" in from_command'
            )
            raise ValueError(f"no asset {command.asset!r:.80} has {leave}")
    except ValueError as error:
        return refusal(error, command, assets, time)
    return carry_out(command, assets, time)


def carry_out(command: AnyCommand, assets: Mapping[str, Asset], time: float) -> Event:
    """The event says whether it could be done."""
    try:
        asset = addressee(command, assets)
        if command.expires is not None and time > (end := _seconds("expires", command.expires)):
            raise RefusalError(
                "expired",
                f"it expired at {lab_commands.in_words(end)}, "
                f"and the gateway's clock reads {lab_commands.in_words(math.ceil(time))}",
            )
        drawn = _drawn(command, asset)
        answer = _do_once(command, asset, time)
    except ValueError as error:
        return refusal(error, command, assets, time)
    return msgspec.structs.replace(
        _answer(ACCEPTED, answer.detail, command, assets, time),
        warning=answer.warning,
        value=command.value if isinstance(command, LabCommand) else None,
        sampled_at=drawn,
    )


def refusal(
    error: ValueError, command: AnyCommand | None, assets: Mapping[str, Asset], time: float
) -> Event:
    event = _answer(REFUSED, f"a command was refused: {error}", command, assets, time)
    cause = error.cause if isinstance(error, RefusalError) else None
    return msgspec.structs.replace(event, cause=cause)


def _answer(
    kind: str, detail: str, command: AnyCommand | None, assets: Mapping[str, Asset], time: float
) -> Event:
    if command is None:
        return Event(time=time, kind=kind, detail=detail)
    return Event(
        time=time,
        kind=kind,
        asset=command.asset if command.asset in assets else None,
        reason=str(command.__struct_config__.tag),
        detail=detail,
        command_id=command.id,
    )


def _do_once(command: AnyCommand, asset: Asset, time: float) -> Answer:
    """A broker may deliver a command twice, and a second revert would undo a second relearn."""
    if command.id is None:
        return _do(command, asset, time)
    if (mark := zlib.crc32(encode(command, "json"))) in asset.obeyed:
        raise ValueError("it has been carried out already, under the same id")
    answer = _do(command, asset, time)
    asset.obeyed[:] = mark, *asset.obeyed[:-1]
    return answer


def _do(command: AnyCommand, asset: Asset, time: float) -> Answer:
    """Returns what came of it. Raises ValueError."""
    if (drawn := _drawn(command, asset)) is not None:
        if isinstance(command, LabCommand):
            return lab_commands.take_result(
                asset, command.value, drawn, command.confirm, command.id, time
            )
        return lab_commands.withdraw(asset, drawn, command.id)
    name = str(command.__struct_config__.tag)
    stage = next(stage for stage in asset.monitor.stages if name in stage.commands)
    seconds = command.duration if isinstance(command, RelearnCommand) else None
    return stage.obey(name, math.ceil(seconds / asset.config.period) if seconds else None)


def _drawn(command: AnyCommand, asset: Asset) -> float | None:
    """When the sample that the command is about was drawn, if it is about one."""
    if not isinstance(command, LabCommand | WithdrawCommand):
        return None
    drawn = _seconds("sampled_at", command.sampled_at)
    if isinstance(command, LabCommand) and not command.confirm:
        return drawn
    return lab_commands.sample_meant(asset, drawn)


def _seconds(key: str, time: float | str) -> float:
    """Raises ValueError."""
    if isinstance(time, str):
        try:
            moment = datetime.fromisoformat(time)
        except ValueError:
            raise ValueError(f"{key} must be Unix seconds or ISO 8601, not {time!r:.60}") from None
        if moment.tzinfo is None:
            raise ValueError(f"{key} needs a zone, such as Z or +01:00")
        time = moment.timestamp()
    if not math.isfinite(time):
        raise ValueError(f"{key} must be finite")
    return time
