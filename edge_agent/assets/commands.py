"""What may be asked of the agent on its `command` topic: to take a lab result, and no more."""

import math
from collections.abc import Mapping
from datetime import datetime

from edge_agent.assets.asset import Asset
from edge_agent.uplink.connection import Received
from edge_agent.uplink.messages import Event, LabCommand, decode

MOST_BYTES = 4096


def takes_commands(asset: Asset) -> bool:
    reference = asset.config.reference_config()
    return reference is not None and reference.from_command


def obey(received: Received, assets: Mapping[str, Asset], time: float) -> Event:
    """Carry the command out or refuse it. The event says which."""
    try:
        command, sampled_at = _parse(received)
        asset = assets.get(command.asset)
        if asset is None or not takes_commands(asset):
            raise ValueError(f"no asset {command.asset!r:.80} has reference.from_command = true")
        if not asset.intake.offer_sample(command.value, sampled_at):
            raise ValueError("it repeats an earlier result, or too many are waiting")
    except ValueError as error:
        return Event(time=time, kind="command_refused", detail=f"a command was refused: {error}")
    detail = f"the lab result {command.value:.6g} will be tested at the next step"
    return Event(time=time, kind="command_accepted", asset=command.asset, detail=detail)


def _parse(received: Received) -> tuple[LabCommand, float]:
    if received.retained:
        raise ValueError("it was retained, so it would come again at every connection")
    if len(received.payload) > MOST_BYTES:
        raise ValueError(f"it is over {MOST_BYTES} bytes")
    command = decode(received.payload, LabCommand)
    if isinstance(sampled_at := command.sampled_at, str):
        if (moment := datetime.fromisoformat(sampled_at)).tzinfo is None:
            raise ValueError("sampled_at needs a zone, such as Z or +01:00")
        sampled_at = moment.timestamp()
    if not math.isfinite(command.value + sampled_at):
        raise ValueError("value and sampled_at must be finite")
    return command, sampled_at
