"""`plantwatch replay`: the gateway's own engine, fed from a log."""

import argparse
from pathlib import Path

from edge_agent.assets.engine import Engine
from edge_agent.common.files import replacing
from edge_agent.common.tidy_log import LogWriter
from edge_agent.site.file import load_site
from tools.common import flags
from tools.common.terminal import refuse_to_overwrite
from tools.imports.logs.loading import add_log_flags, load_log
from tools.replay.columns import Columns
from tools.replay.course import Recorder, replayed


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    add_log_flags(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="ESTIMATES.csv")
    parser.add_argument("--report", type=Path, metavar="PAGE.html")


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    site.require("replay", "assets")
    for out in (arguments.out, arguments.report):
        refuse_to_overwrite(out, arguments.site, *arguments.logs)
    engine = Engine(site)
    wanted = [tag for asset in engine.assets.values() for tag in asset.tags]
    log = load_log(arguments.logs, arguments, wanted)
    steps = replayed(engine, log)
    recorder = Recorder(engine)
    if arguments.report:
        from tools.replay.page import replay_html
    columns = {name: Columns(asset) for name, asset in engine.assets.items()}
    alarms = 0
    with (
        replacing(arguments.out) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        names = (name for each in columns.values() for name in each.names)
        writer = LogWriter(file, names, dated=log.dated)
        for time, outcomes in steps:
            stepped = {outcome.asset.name: outcome for outcome in outcomes}
            rows = (each.cells(stepped.get(name)) for name, each in columns.items())
            writer.write(time, (cell for cells in rows for cell in cells))
            alarms += sum(event.kind == "alarm" for each in outcomes for event in each.events)
            if arguments.report:
                recorder.add(time, outcomes)
    print(f"wrote {len(log.time)} rows to {arguments.out}; alarms raised: {alarms}")
    if arguments.report:
        with replacing(arguments.report) as scratch:
            scratch.write_bytes(replay_html(recorder.courses(), log, f"Replay of {log.source}"))
        print(f"wrote {arguments.report}")
    return 0
