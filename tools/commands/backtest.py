"""`plantwatch backtest`: how good a site is on a log, and whether it is better than another."""

import argparse
import json
import sys
from pathlib import Path

from edge_agent.common.files import replacing
from edge_agent.site.file import load_site
from tools.common import flags
from tools.common.terminal import printable, refuse_to_overwrite
from tools.evaluate.backtest import BacktestOptions, backtest, wanted_tags
from tools.evaluate.events import read_events
from tools.flags.lab import add_lab_file_flags, with_lab_flags
from tools.flags.logs import add_log_flags, add_selection_flags, load_log, selection_from
from tools.reports import scores


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    add = parser.add_argument
    add("--against", type=Path, metavar="OTHER.toml", help="exit with 1 if this one is better")
    add("--events", type=Path, metavar="FILE", help="known failures: start, end, name, asset")
    add(
        "--lead",
        type=flags.duration(0),
        default=0.0,
        metavar="DURATION",
        help="how long before an event an alarm counts as its warning, such as 3d",
    )
    add(
        "--truth",
        type=_truth,
        action="append",
        default=[],
        metavar="ASSET.OUTPUT=COLUMN",
        help="score this output on a column of the log, and not on the lab; repeatable",
    )
    add("--commands", type=Path, metavar="FILE", help="JSON Lines: commands, each with a time")
    add("--json", type=Path, metavar="FILE", help="write the scores")
    add("--report", type=Path, metavar="PAGE.html")
    flags.add_jobs(parser, "processes among which the assets are shared")
    add_lab_file_flags(parser)
    add_selection_flags(parser)
    add_log_flags(parser)


def _truth(text: str) -> tuple[str, str]:
    output, _, column = text.partition("=")
    if not output or not column:
        raise argparse.ArgumentTypeError("needs ASSET.OUTPUT=COLUMN")
    return output.strip(), column.strip()


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    other = load_site(arguments.against) if arguments.against else None
    given = (arguments.site, arguments.against, arguments.events, arguments.commands)
    for out in (arguments.json, arguments.report):
        refuse_to_overwrite(out, *arguments.logs, *filter(None, [*given, arguments.lab]))
    truth, warnings = dict(arguments.truth), list[str]()
    log = load_log(arguments.logs, arguments, [*wanted_tags(site, other), *truth.values()])
    log, (site, *others) = with_lab_flags(arguments, log, [*filter(None, [site, other])], warnings)
    events = read_events(arguments.events, log, warnings) if arguments.events else None
    options = BacktestOptions(
        truth,
        events,
        arguments.lead,
        arguments.commands,
        selection=selection_from(arguments),
        jobs=arguments.jobs,
    )
    result = backtest(site, log, options, *others)
    result.warnings[:0] = warnings
    for warning in result.warnings:
        print(printable(f"warning: {warning}"), file=sys.stderr)
    print(scores.in_words(result, str(arguments.against)))
    if arguments.json:
        _write(arguments.json, json.dumps(result.scores, indent=2).encode() + b"\n")
    if arguments.report:
        from tools.reports.replay_page import replay_page

        title = f"Backtest of {arguments.site} on {log.source}"
        _write(arguments.report, replay_page(result, title, str(arguments.against)))
    return 1 if result.outcome == "worse" else 0


def _write(path: Path, data: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(data)
    print(f"wrote {path}")
