"""`plantwatch replay`: the gateway's own engine, fed from a log."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from edge_agent.assets.columns import Cell, Columns
from edge_agent.assets.commands import REFUSED
from edge_agent.assets.engine import Engine
from edge_agent.common.files import replacing
from edge_agent.common.tidy_log import LogWriter, format_number, format_time
from edge_agent.site.file import load_site
from tools.common import flags
from tools.common.terminal import printable, refuse_to_overwrite
from tools.evaluate.script import Script
from tools.imports.logs.loading import add_log_flags, load_log
from tools.replay.course import Recorder, rows_for


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    add_log_flags(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="ESTIMATES.csv")
    parser.add_argument("--report", type=Path, metavar="PAGE.html")
    parser.add_argument(
        "--commands", type=Path, metavar="FILE", help="JSON Lines: commands, each with a time"
    )


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    if not site.computed:
        site.require("replay", "assets")
    for out in (arguments.out, arguments.report):
        refuse_to_overwrite(
            out, arguments.site, *arguments.logs, *filter(None, [arguments.commands])
        )
    engine = Engine(site)
    log = load_log(arguments.logs, arguments, engine.wanted_tags())
    rows = rows_for(engine, log)
    script = arguments.commands and Script(arguments.commands, engine.assets, log.read_time)
    stamp = format_time if log.dated else format_number
    recorder = Recorder(engine)
    if arguments.report:
        from tools.replay.page import replay_html
    columns = {name: Columns(asset) for name, asset in engine.assets.items()}
    alarms = 0

    def estimates() -> Iterator[list[Cell]]:
        nonlocal alarms
        for time, values in rows:
            for answer in script.give(time) if script else ():
                recorder.note(answer)
                if answer.kind == REFUSED:
                    print(printable(f"warning: at {stamp(time)}, {answer.detail}"), file=sys.stderr)
            outcomes, stepped = engine.step(time, values), {}
            for outcome in outcomes:
                stepped[outcome.asset.name] = outcome
                for event in outcome.events:
                    alarms += event.kind == "alarm"
            if arguments.report:
                recorder.add(time, outcomes)
            cells: list[Cell] = [time]
            for name, each in columns.items():
                cells += each.cells(stepped.get(name))
            yield [*cells, *engine.computed().values()] if site.computed else cells

    with (
        replacing(arguments.out) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        names = (name for each in columns.values() for name in each.names)
        LogWriter(file, [*names, *engine.computed_names], dated=log.dated).write_all(estimates())
    if script and script.waiting:
        late = f"{len(script.waiting)} of the commands come after the log's last row"
        print(f"warning: {late}, {stamp(log.time[-1])}", file=sys.stderr)
    print(f"wrote {len(log.time)} rows to {arguments.out}; alarms raised: {alarms}")
    if arguments.report:
        with replacing(arguments.report) as scratch:
            scratch.write_bytes(replay_html(recorder.courses(), log, f"Replay of {log.source}"))
        print(f"wrote {arguments.report}")
    return 0
