"""`plantwatch replay`: the gateway's own engine, fed from a log."""

import argparse
import sys
from pathlib import Path

from edge_agent.assets.engine import Engine
from edge_agent.common.files import replacing
from edge_agent.common.tidy_log import LogWriter
from edge_agent.site.file import load_site
from tools.common import flags
from tools.common.terminal import printable, refuse_to_overwrite
from tools.evaluate.replay import Replay
from tools.flags.lab import add_lab_file_flags, with_lab_flags
from tools.flags.logs import add_log_flags, add_selection_flags, load_log, selection_from


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="ESTIMATES.csv")
    parser.add_argument("--report", type=Path, metavar="PAGE.html")
    parser.add_argument(
        "--commands", type=Path, metavar="FILE", help="JSON Lines: commands, each with a time"
    )
    flags.add_jobs(parser, "processes among which the assets are shared")
    add_lab_file_flags(parser)
    add_selection_flags(parser)
    add_log_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    if not site.computed:
        site.require("replay", "assets")
    for out in (arguments.out, arguments.report):
        refuse_to_overwrite(
            out, arguments.site, *arguments.logs, *filter(None, [arguments.commands, arguments.lab])
        )
    if arguments.report:  # now, so that a missing extra is told before the work
        from tools.evaluate.backtest import score_replay
        from tools.reports.replay_page import replay_page
    engine, warnings = Engine(site), list[str]()
    log = load_log(arguments.logs, arguments, engine.wanted_tags())
    log, (served,) = with_lab_flags(arguments, log, [site], warnings)
    engine = engine if served is site else Engine(served)
    log = selection_from(arguments).of(log, warnings)
    replay = Replay(engine, log, arguments.commands, record=bool(arguments.report))
    with (
        replacing(arguments.out) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        LogWriter(file, replay.column_names, dated=log.dated).write_all(replay.rows(arguments.jobs))
    for warning in warnings + replay.warnings:
        print(printable(f"warning: {warning}"), file=sys.stderr)
    print(f"wrote {len(log.time)} rows to {arguments.out}; alarms raised: {replay.alarms_raised}")
    if arguments.report:
        page = replay_page(score_replay(replay.result()), f"Replay of {log.source}")
        with replacing(arguments.report) as scratch:
            scratch.write_bytes(page)
        print(f"wrote {arguments.report}")
    return 0
