"""`plantwatch tell`: give a command to the agent on this machine."""

import argparse
import math
import sys
import time
from pathlib import Path

from edge_agent.assets.commands import ACCEPTED, REFUSED, addressee
from edge_agent.assets.engine import Engine
from edge_agent.common.durations import parse_duration
from edge_agent.common.errors import InputError, nearest
from edge_agent.deploy.rules import parse_assets
from edge_agent.deploy.store import DeploymentStore
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import Site, load_site
from edge_agent.site.lab import ReferenceConfig
from edge_agent.state.directory import ask_agent, tell_agent
from edge_agent.state.lab_ledger import LabLedger, lab_ledgers
from edge_agent.uplink.messages import (
    AnyCommand,
    Event,
    LabCommand,
    RelearnCommand,
    RevertCommand,
    Status,
    WithdrawCommand,
    decode,
    encode,
)
from tools.common import flags
from tools.common.terminal import printable
from tools.flags.lab import add_reading_flag, lab_file_from
from tools.live.lab_feed import LabFeed, Result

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
        metavar="DURATION",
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
    add = parser.add_argument_group("results from the lab's own file").add_argument
    add("--lab", type=Path, metavar="FILE", help="then --sampled-at names its column of times")
    add("--reference", metavar="NAME", help="of the quantity there; else the asset's own tag")
    add("--reported-at", metavar="COLUMN", help="says which result for a sample is the last")
    add("--zone", help="of times that have none, such as Europe/Berlin or UTC")
    add("--date-order", choices=("dmy", "mdy", "ymd"))
    add_reading_flag(add)


def main(arguments: argparse.Namespace) -> int:
    _check_flags(arguments)
    site = load_site(arguments.site)
    site.require("find the agent", "gateway")
    assert site.gateway
    folder = site.folder / site.gateway.state_dir
    deployed = _deployed(site, folder, arguments.asset)
    asset = deployed or site.assets.get(arguments.asset)
    if arguments.lab:
        return _tell_file(arguments, site, folder, _lab_of(site, arguments.asset, asset))
    lab = asset.reference_config() if asset else None
    command = _command(arguments, lab.delay if lab else 0.0)
    if (answer := _answer(folder, command)).kind != ACCEPTED and not deployed:
        try:  # only now, as the agent may be running other assets than the file's
            addressee(command, Engine(site).assets)
        except ValueError as error:
            raise InputError(f"{site.path}: {error}") from None
    _show(answer)
    return int(answer.kind != ACCEPTED)


def _answer(folder: Path, command: AnyCommand) -> Event:
    if answer := tell_agent(folder, encode(command, "json")):
        return decode(answer, Event)
    return Event(time=time.time(), kind=REFUSED, detail=f"no agent is running in {folder}")


def _show(answer: Event) -> None:
    if answer.kind != ACCEPTED:
        print(printable(answer.detail), file=sys.stderr)
        return
    print(printable(f"{answer.asset}: {answer.detail}"), flush=True)
    if answer.warning:
        print(printable(f"warning: {answer.warning}"), file=sys.stderr)


def _tell_file(
    arguments: argparse.Namespace, site: Site, folder: Path, lab: ReferenceConfig
) -> int:
    name, expires = arguments.asset, _expiry(arguments.expires)
    status = decode(said, Status) if (said := ask_agent(folder)) else None
    now = time.time()
    if status and site.clock:  # the PLC's time, which has moved on since the status was made
        now = (status.time or now) + (status.status_period or 0.0)
    results = _read(arguments, arguments.reference or lab.tag, dated=now >= _YEAR_2000)
    if not status:
        print(f"no agent is running in {folder}", file=sys.stderr)
        return 1

    def tell(result: Result) -> Event:
        command = LabCommand(
            asset=name, expires=expires, value=result.value, sampled_at=result.drawn
        )
        return _answer(folder, command)

    with lab_ledgers(folder) as ledgers:
        since = min(now, status.time or now) - lab.max_delay
        feed = LabFeed(results, ledgers.setdefault(name, LabLedger(since)), now)
        for answer in feed.send(tell):
            _show(answer)
    for warning in feed.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(printable(f"{arguments.lab}: {feed.tally}"))
    return int(bool(feed.tally.refused or feed.tally.waiting))


def _deployed(site: Site, folder: Path, name: str) -> AssetConfig | None:
    """A deployed asset may have another lab than the site file's, or not be in that file at all."""
    try:
        entry = DeploymentStore(folder).load().assets.get(name) if site.deploy else None
        return parse_assets({name: entry.keys})[name] if entry else None
    except ValueError:  # the agent too then runs the site file's
        return None


def _lab_of(site: Site, name: str, asset: AssetConfig | None) -> ReferenceConfig:
    if not asset:
        raise InputError(f"{site.path}: there is no asset {name!r}; {nearest(name, site.assets)}")
    if not (lab := asset.reference_config()):
        raise InputError(f"{site.path}: {name} has no reference table, so it takes no lab result")
    return lab


def _read(arguments: argparse.Namespace, quantity: str, dated: bool) -> list[Result]:
    file, notes, warnings = lab_file_from(arguments), list[str](), list[str]()
    assert file
    results = file.results(quantity, dated, notes, warnings)
    if any("times have no zone" in note for note in notes):
        raise InputError(
            f"{file.source}: its times have no zone, and a wrong guess would compare each result "
            "with the wrong hour; give --zone, such as Europe/Berlin or UTC"
        )
    for line in dict.fromkeys([*notes, *(f"warning: {warning}" for warning in warnings)]):
        print(printable(line), file=sys.stderr)
    return list(map(Result, results.drawn.tolist(), results.value.tolist()))


def _check_flags(arguments: argparse.Namespace) -> None:
    name = arguments.command
    for key, said, owners in (
        ("value", "a value", ("lab",)),
        ("confirm", "--confirm", ("lab",)),
        ("lab", "--lab", ("lab",)),
        ("sampled_at", "--sampled-at", ("lab", "withdraw")),
        ("duration", "--duration", ("relearn",)),
    ):
        if getattr(arguments, key) is not None and name not in owners:
            raise InputError(f"tell: {said} goes with {' or '.join(owners)}, not with {name}")
    if arguments.lab and (arguments.value is not None or arguments.confirm):
        raise InputError("tell: a value and --confirm are for one result, and not for --lab")
    for key in ("reference", "reported_at", "zone", "date_order", "lab_flags"):
        if getattr(arguments, key) and not arguments.lab:
            raise InputError(f"tell: --{key.replace('_', '-')} needs --lab")


def _command(arguments: argparse.Namespace, delay: float) -> AnyCommand:
    name, asset = arguments.command, arguments.asset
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
        raise InputError("tell: lab needs the result after the asset's name, or --lab FILE")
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
