"""`plantwatch tell`: give a command to the agent on this machine."""

import argparse
import math
import sys
import time

from edge_agent.assets.commands import ACCEPTED, addressee
from edge_agent.assets.engine import Engine
from edge_agent.common.durations import parse_duration
from edge_agent.common.errors import InputError
from edge_agent.site.file import load_site
from edge_agent.state.directory import tell_agent
from edge_agent.uplink.messages import (
    AnyCommand,
    Event,
    LabCommand,
    RelearnCommand,
    RevertCommand,
    WithdrawCommand,
    decode,
    encode,
)
from tools.common import flags

_YEAR_2000 = 946_684_800.0  # a smaller number is a duration, and not a time
_JUST_BEFORE_S = 0.5  # so that a sample of now is never later than the step that takes it


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    parser.add_argument("command", choices=("relearn", "revert", "lab", "withdraw"))
    parser.add_argument("asset", metavar="ASSET")
    parser.add_argument("value", type=flags.number(float, -1e300, 1e300), nargs="?", help="of lab")
    parser.add_argument(
        "--duration",
        type=flags.duration(1e-3, 1e9),
        metavar="SECONDS",
        help="of running, for relearn to learn from",
    )
    parser.add_argument(
        "--sampled-at",
        metavar="TIME",
        help="when the sample was drawn, as ISO 8601 with a zone or Unix seconds; "
        "for lab, reference.delay ago if it is not given",
    )
    parser.add_argument(
        "--confirm",
        action="store_true",
        default=None,
        help="vouch for a lab result that looks like a mistake",
    )
    parser.add_argument(
        "--expires",
        metavar="TIME",
        help="after which the command is refused: a time as above, or a duration such as 10min",
    )


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    site.require("find the agent", "gateway")
    assert site.gateway
    asset = site.assets.get(arguments.asset)
    lab = asset.reference_config() if asset else None
    command = _command(arguments, lab.delay if lab else 0.0)
    folder = site.folder / site.gateway.state_dir
    answer = tell_agent(folder, encode(command, "json"))
    if answer and (event := decode(answer, Event)).kind == ACCEPTED:
        print(f"{event.asset}: {event.detail}")
        if event.warning:
            print(f"warning: {event.warning}", file=sys.stderr)
        return 0
    try:  # only now, as the agent may be running other assets than the file's
        addressee(command, Engine(site).assets)
    except ValueError as error:
        raise InputError(f"{site.path}: {error}") from None
    print(event.detail if answer else f"no agent is running in {folder}", file=sys.stderr)
    return 1


def _command(arguments: argparse.Namespace, delay: float) -> AnyCommand:
    name, asset = arguments.command, arguments.asset
    for key, said, owners in (
        ("value", "a value", ("lab",)),
        ("confirm", "--confirm", ("lab",)),
        ("sampled_at", "--sampled-at", ("lab", "withdraw")),
        ("duration", "--duration", ("relearn",)),
    ):
        if getattr(arguments, key) is not None and name not in owners:
            raise InputError(f"tell: {said} goes with {' or '.join(owners)}, not with {name}")
    expires, sampled_at = _expiry(arguments.expires), _time(arguments.sampled_at)
    if name == "relearn":
        return RelearnCommand(asset=asset, expires=expires, duration=arguments.duration)
    if name == "revert":
        return RevertCommand(asset=asset, expires=expires)
    if name == "withdraw":
        if sampled_at is None:
            raise InputError("tell: withdraw needs --sampled-at, the time of the result's sample")
        return WithdrawCommand(asset=asset, expires=expires, sampled_at=sampled_at)
    if arguments.value is None:
        raise InputError("tell: lab needs the result after the asset's name")
    if sampled_at is None:
        sampled_at = round(time.time() - _JUST_BEFORE_S - delay, 3)
    return LabCommand(
        asset=asset,
        expires=expires,
        value=arguments.value,
        sampled_at=sampled_at,
        confirm=bool(arguments.confirm),
    )


def _time(text: str | None) -> float | str | None:
    """Text that is no number is left for the agent to read, and to refuse."""
    try:
        return float(text) if text and math.isfinite(float(text)) else text or None
    except ValueError:
        return text


def _expiry(text: str | None) -> float | str | None:
    try:
        seconds = parse_duration(text) if text else math.inf
    except ValueError:
        return text
    return time.time() + seconds if seconds < _YEAR_2000 else _time(text)
