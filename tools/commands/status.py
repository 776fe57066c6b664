"""`plantwatch status`: how the agent on this machine is, for someone logged in to the gateway."""

import argparse
from datetime import timedelta
from pathlib import Path

from edge_agent.common.durations import format_duration
from edge_agent.site.file import load_site
from edge_agent.state.directory import NoAnswerError, ask_agent
from edge_agent.uplink.messages import Status, decode
from tools.common.models import fit_in_words, shadow_in_words
from tools.common.terminal import printable
from tools.common.wording import counted


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "site", type=Path, nargs="?", default="/etc/plantwatch/site.toml", metavar="SITE.toml"
    )
    parser.add_argument("--json", action="store_true", help="the status message as it is")


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    site.require("find the agent", "gateway")
    assert site.gateway
    folder = site.folder / site.gateway.state_dir
    try:
        answer = ask_agent(folder)
    except NoAnswerError as error:
        print(error)
        return 1
    if not answer:
        print(f"no agent is running in {folder}")
        return 1
    status = decode(answer, Status)
    print(
        answer.decode()
        if arguments.json
        else "\n".join(map(printable, _lines(status, site.digest)))
    )
    down = [device for device in (status.devices or {}).values() if not device.up]
    return 1 if down or status.problems or status.alarms else 0


def _lines(status: Status, site_hash: str) -> list[str]:
    changed = "" if status.site_hash == site_hash else " (the file has changed since; reload)"
    trust = "trusted" if status.clock_trusted else "not synchronised"
    lines = [
        f"plantwatch {status.version}, up {timedelta(seconds=round(status.uptime or 0))}, "
        f"{status.memory_mib} MiB",
        f"site file: {status.site_hash[:12]}{changed}",
        f"clock: {status.clock_source}, {trust}",
    ]
    if status.setup_hash:
        lines.insert(2, f"setup, with its models: {status.setup_hash[:12]}")
    if (deploy := status.deploy) and deploy.assets:
        trial = " (on trial)" if deploy.on_trial else ""
        lines.append(f"deployed: {', '.join(deploy.assets)}{trial}")
    for name, info in (status.assets or {}).items():
        if info.fitted:
            lines.append(fit_in_words(name, info.fitted))
    for name, shadow in deploy.shadows.items() if deploy else ():
        lines.append(shadow_in_words(name, shadow))
    if cycle := status.cycle:
        lines.append(
            f"cycle: {cycle.count} of {format_duration(cycle.period)}, {cycle.overruns} overruns"
        )
    if outbox := status.outbox:
        lines.append(f"outbox: {outbox.seq} made, {outbox.depth} waiting, {outbox.dropped} dropped")
    for name, device in (status.devices or {}).items():
        last = f"; the last: {device.last_error}" if device.last_error else ""
        state = "up" if device.up else "DOWN"
        polls, errors = counted(device.polls, "poll"), counted(device.errors, "error")
        lines.append(f"device {name}: {state}, {polls}, {errors}{last}")
    for asset, alarms in (status.alarms or {}).items():
        for alarm in alarms:
            priority = f" ({alarm.priority} priority)" if alarm.priority else ""
            lines.append(f"ALARM {asset}: {alarm.detail}{priority}")
    return lines + [f"PROBLEM: {problem}" for problem in status.problems or ()]
