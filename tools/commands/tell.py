"""`plantwatch tell`: give a command to the agent on this machine."""

import argparse
import math
import sys
import time

from edge_agent.assets.commands import ACCEPTED, addressee
from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.file import load_site
from edge_agent.state.directory import tell_agent
from edge_agent.uplink.messages import (
    AnyCommand,
    Event,
    LabCommand,
    RelearnCommand,
    RevertCommand,
    decode,
    encode,
)
from tools.common import flags


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    parser.add_argument("command", choices=("relearn", "revert", "lab"))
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
        help="when a lab sample was drawn, as ISO 8601 with a zone; else reference.delay ago",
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
    for key, said, owner in (
        ("value", "a value", "lab"),
        ("sampled_at", "--sampled-at", "lab"),
        ("duration", "--duration", "relearn"),
    ):
        if getattr(arguments, key) is not None and name != owner:
            raise InputError(f"tell: {said} goes with {owner}, not with {name}")
    if name == "relearn":
        return RelearnCommand(asset=asset, duration=arguments.duration)
    if name == "revert":
        return RevertCommand(asset=asset)
    if arguments.value is None:
        raise InputError("tell: lab needs the result after the asset's name")
    sampled_at = arguments.sampled_at or math.floor(time.time()) - delay
    return LabCommand(asset=asset, value=arguments.value, sampled_at=sampled_at)
