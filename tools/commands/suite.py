"""`plantwatch suite`: a commissioning suite for `hil`, from a site and a log of its plant."""

import argparse
import dataclasses
import math
import os
import shlex
from pathlib import Path

import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log, LogWriter
from edge_agent.site.file import Site, load_site
from hil.lab_line import with_lab_line
from hil.wiring import as_modbus
from tools.common import flags
from tools.common.terminal import printable
from tools.data.site_names import under_site_names
from tools.flags.lab import add_lab_file_flags, with_lab_flags
from tools.flags.logs import add_log_flags, load_log
from tools.suite.accuracy import accuracy_scenarios
from tools.suite.scenarios import Suite, sensors_of, usual_bias
from tools.suite.stretch import fault_length, quiet_stretch

_LOG = "log.csv"
_MANY_CYCLES = 20_000  # about a minute on the rig


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    add_log_flags(parser)
    add_lab_file_flags(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--within", type=flags.duration(), metavar="DURATION", help="for which each fault stands")
    add("--warm-up", type=flags.duration(), metavar="DURATION", help="before it (twice --within)")
    add("--bias", type=_bias, action="append", default=[], metavar="TAG=SIZE", help="repeatable")


def _bias(text: str) -> tuple[str, float]:
    tag, _, size = text.rpartition("=")
    try:
        if tag and 0 < abs(float(size)) < math.inf:
            return tag.strip(), float(size)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("needs a tag and a size other than 0, as in nir=0.5")


def main(arguments: argparse.Namespace) -> int:
    site, out = load_site(arguments.site), arguments.out
    site.require("be tested", "gateway", "mqtt", "devices", "assets")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out}: is not an empty folder, and may hold your edits; name a new one")
    engine = Engine(site)
    sensors = sensors_of(site, engine)
    for tag, _ in arguments.bias:
        if tag not in sensors:
            raise InputError(f"--bias: no estimator takes '{tag}'; {nearest(tag, sensors)}")
    log = under_site_names(load_log(arguments.logs, arguments, site.tags), site, engine)
    warnings: list[str] = []
    log = with_lab_flags(arguments, log, [site], warnings)[0]
    on_rig = with_lab_line(site, log.tags)
    log = _played(site, Engine(on_rig), log)
    for tag in sensors:
        if np.count_nonzero(~np.isnan(log.column(tag))) < 3:
            raise InputError(f"{log.source}: has next to no values of '{tag}'")
    within = arguments.within or fault_length(site, log, list(sensors))
    stretch = quiet_stretch(on_rig, log, list(sensors), within, arguments.warm_up or 2 * within)
    biases = {tag: usual_bias(log, tag) for tag in sensors} | dict(arguments.bias)
    suite = Suite(site, stretch, sensors, biases)

    out.mkdir(parents=True, exist_ok=True)
    _write_log(stretch.log, out / _LOG)
    shared = {
        "log": _LOG,
        "site": os.path.relpath(site.path.resolve(), out.resolve()),
        "duration": stretch.duration,
        "signals": dict.fromkeys(_idle_tags(site, log), 0),
    }
    for number, draft in enumerate(suite.drafts, 1):
        (out / draft.file_name(number)).write_text(draft.text(shared), encoding="utf-8")
    accuracy = accuracy_scenarios(on_rig, log, suite.left_out, warnings)
    for number, scenario in enumerate(accuracy, len(suite.drafts) + 1):
        file = out / scenario.draft.file_name(number)
        _write_log(scenario.log, file.with_suffix(".csv"))
        own = {"log": file.with_suffix(".csv").name, "duration": None}
        file.write_text(scenario.draft.text(shared | own), encoding="utf-8")

    count, length = len(suite.drafts) + len(accuracy), format_duration(stretch.duration)
    said = [
        f"wrote {count} scenarios to {out}, on {length} of the log from "
        f"{log.stamp(stretch.log.time[0])}",
        f"each fault comes at {format_duration(stretch.start)}, and is to be caught within "
        f"{format_duration(within)}",
        *(f"left out {what}" for what in suite.left_out),
        *(f"warning: {warning}" for warning in warnings),
    ]
    if stretch.trouble:
        said.append(
            "warning: no stretch is quiet, so a catch may not be the fault's doing; in the best, "
            + ", ".join(stretch.trouble[:5])
        )
    if log.period > 1.5 * (period := min(asset.period for asset in site.assets.values())):
        said.append(
            f"warning: the log has a row every {format_duration(log.period)}, and a step is "
            f"{format_duration(period)}"
        )
    cycles = round(stretch.duration / site.cycle_period)
    if cycles > _MANY_CYCLES and site.cycle_period < period:
        said.append(
            f"warning: each scenario takes {cycles:,} cycles, as a device is polled more often "
            f"than any asset steps; a period of {format_duration(period)} would be far quicker"
        )
    said.append(f"next: plantwatch hil {shlex.quote(str(out))} --report commissioning")
    print(*map(printable, said), sep="\n")
    return 0


def _played(site: Site, engine: Engine, log: Log) -> Log:
    """The columns that the assets take. No permissive: a log cannot answer a controller."""
    controls = filter(None, (asset.control_config() for asset in site.assets.values()))
    permissives = {control.permissive for control in controls}
    taken = engine.tags_among(log.tags, f"a column of {log.source}", replaying=True)
    tags = tuple(tag for tag in taken if tag not in permissives)
    values = np.column_stack([log.column(tag) for tag in tags])
    return dataclasses.replace(log, tags=tags, values=values)


def _idle_tags(site: Site, log: Log) -> list[str]:
    """Those that the agent polls, and that neither the log nor the rig would give a value."""
    serving = {site.clock.tag if site.clock else None}
    for tag in site.tags.values():
        serving |= {tag.quality, as_modbus(tag).scale_factor, tag.new_counter}
    return [
        n for n, tag in site.tags.items() if not (n in log.tags or n in serving or tag.writable)
    ]


def _write_log(log: Log, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = LogWriter(file, log.tags, dated=log.dated)
        for time, row in zip(log.time.tolist(), log.values.tolist(), strict=True):
            writer.write(time, row)
