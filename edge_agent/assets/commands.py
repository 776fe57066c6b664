"""What may be asked of an asset: to take a lab result, to relearn what is normal, or to revert.

From the broker an asset takes only the commands that the site file lists for it. Whoever is on the
gateway itself, or replaying a log, could as well edit that file, and needs no such leave.
"""

import math
import zlib
from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING, cast

import msgspec

from edge_agent.assets.asset import Asset
from edge_agent.common.errors import nearest
from edge_agent.uplink.messages import AnyCommand, Event, LabCommand, RelearnCommand, decode, encode
from firmware_py.stages.stage import Answer

if TYPE_CHECKING:
    from edge_agent.broker import Received

MOST_BYTES = 4096
ACCEPTED, REFUSED = "command_accepted", "command_refused"


def topic_commands(asset: Asset) -> list[str]:
    """Those that it takes from the broker."""
    lab = asset.config.reference_config()
    return [*["lab"] * bool(lab and lab.from_command), *asset.config.from_command]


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
    if isinstance(command, LabCommand):
        _sampled_at(command)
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
                "reference.from_command = true" if name == "lab" else f'"{name}" in from_command'
            )
            raise ValueError(f"no asset {command.asset!r:.80} has {leave}")
    except ValueError as error:
        return refusal(error, command, assets, time)
    return carry_out(command, assets, time)


def carry_out(command: AnyCommand, assets: Mapping[str, Asset], time: float) -> Event:
    """The event says whether it could be done."""
    try:
        answer = _do_once(command, addressee(command, assets))
    except ValueError as error:
        return refusal(error, command, assets, time)
    event = _answer(ACCEPTED, answer.detail, command, assets, time)
    return msgspec.structs.replace(event, warning=answer.warning)


def refusal(
    error: ValueError, command: AnyCommand | None, assets: Mapping[str, Asset], time: float
) -> Event:
    return _answer(REFUSED, f"a command was refused: {error}", command, assets, time)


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


def _do_once(command: AnyCommand, asset: Asset) -> Answer:
    """A broker may deliver a command twice, and a second revert would undo a second relearn."""
    if command.id is None:
        return _do(command, asset)
    if (mark := zlib.crc32(encode(command, "json"))) in asset.obeyed:
        raise ValueError("it has been carried out already, under the same id")
    answer = _do(command, asset)
    asset.obeyed[:] = mark, *asset.obeyed[:-1]
    return answer


def _do(command: AnyCommand, asset: Asset) -> Answer:
    """Returns what came of it. Raises ValueError."""
    if isinstance(command, LabCommand):
        if not asset.intake.offer_sample(command.value, _sampled_at(command)):
            raise ValueError("it repeats an earlier result, or too many are waiting")
        return Answer(f"the lab result {command.value:.6g} will be tested at the next step")
    name = str(command.__struct_config__.tag)
    stage = next(stage for stage in asset.monitor.stages if name in stage.commands)
    seconds = command.duration if isinstance(command, RelearnCommand) else None
    return stage.obey(name, math.ceil(seconds / asset.config.period) if seconds else None)


def _sampled_at(command: LabCommand) -> float:
    """Raises ValueError."""
    if isinstance(sampled_at := command.sampled_at, str):
        if (moment := datetime.fromisoformat(sampled_at)).tzinfo is None:
            raise ValueError("sampled_at needs a zone, such as Z or +01:00")
        sampled_at = moment.timestamp()
    if not math.isfinite(command.value + sampled_at):
        raise ValueError("value and sampled_at must be finite")
    return sampled_at
