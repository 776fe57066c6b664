"""`plantwatch history`: the tags that the gateway has kept, as a tidy log."""

import argparse
import math
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from edge_agent.common.errors import InputError
from edge_agent.common.files import replacing
from edge_agent.common.tidy_log import LogWriter, format_time, parse_time
from edge_agent.site.file import load_site
from edge_agent.state.directory import FLUSH, HISTORY, tell_agent
from edge_agent.state.history import Block, find_blocks
from edge_agent.state.withdrawals import WithdrawalFilter, lists_set_aside, read_withdrawals
from tools.common import flags
from tools.common.terminal import refuse_to_overwrite
from tools.common.wording import counted

_SECONDS_IN = {"s": 1, "min": 60, "m": 60, "h": 3600, "d": 86400}


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="LOG.csv")
    parser.add_argument(
        "--from",
        "--since",
        dest="start",
        type=_moment,
        default=-math.inf,
        metavar="TIME",
        help="ISO 8601 (UTC unless it has a zone), Unix seconds, or an age such as 12h or 7d",
    )
    parser.add_argument(
        "--to", "--until", dest="end", type=_moment, default=math.inf, metavar="TIME"
    )


def _moment(text: str) -> float:
    try:
        if age := re.fullmatch(r"([0-9.]+) ?(s|min|m|h|d)", text):
            return time.time() - float(age[1]) * _SECONDS_IN[age[2]]
        return float(text) if re.fullmatch(r"[0-9.]+", text) else parse_time(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            "needs a time such as 2026-03-02T22:00+01:00, or 12h"
        ) from None


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    site.require("find the history", "gateway")
    assert site.gateway
    start, end, state = arguments.start, arguments.end, site.folder / site.gateway.state_dir
    if start > end:
        raise InputError("history: --from is after --to")
    refuse_to_overwrite(arguments.out, arguments.site)
    if not site.gateway.history_mib and not (state / HISTORY).is_dir():
        raise InputError(f"{site.path}: keeps no history; set gateway.history_mib and reload")
    try:
        if (answer := tell_agent(state, FLUSH)) and answer != FLUSH:
            problem = answer.decode(errors="replace")
            _warn(f"{problem}, so the log may lack the latest rows and withdrawals")
    except InputError as error:
        _warn(f"the last five minutes may be lacking: {error}")
    try:
        blocks, damaged = find_blocks(state / HISTORY, start, end)
    except ValueError as error:
        raise InputError(str(error)) from None
    for path in damaged:
        _warn(f"{path}: a damaged part was passed over")
    if not any(block.rows(start, end) for block in blocks):
        which = "" if math.isinf(start) and math.isinf(end) else " of that time"
        print(f"{state / HISTORY} holds no rows{which}", file=sys.stderr)
        return 1
    _write(arguments.out, blocks, start, end, _withdrawals(state / HISTORY))
    return 0


def _withdrawals(folder: Path) -> WithdrawalFilter:
    for path in lists_set_aside(folder):
        _warn(f"{path}: could not be read, so the log may have lab results that were withdrawn")
    try:
        return WithdrawalFilter(read_withdrawals(folder))
    except ValueError as error:
        _warn(f"{error}; so the log may have lab results that were withdrawn")
        return WithdrawalFilter(())


def _write(
    out: Path, blocks: Sequence[Block], start: float, end: float, withdrawn: WithdrawalFilter
) -> None:
    """The columns are every tag that the site had in that time."""
    tags = list(dict.fromkeys(tag for block in blocks for tag in block.tags))
    first, last, rows, repeated = math.inf, -math.inf, 0, 0
    with replacing(out) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = LogWriter(file, tags, dated=True)
        for block in blocks:
            for moment, *values in block.rows(start, end):
                if moment <= last:
                    repeated += 1
                    continue
                by_tag = dict(zip(block.tags, values, strict=True))
                withdrawn.remove_from(moment, by_tag)
                writer.write(moment, [by_tag.get(tag, math.nan) for tag in tags])
                first, last, rows = min(first, moment), moment, rows + 1
    if repeated:
        _warn(f"the clock was set back, so {repeated} rows that repeat a time are left out")
    span = f"{format_time(first)} to {format_time(last)}"
    print(f"wrote {rows} rows of {len(tags)} tags to {out}, {span}")
    if withdrawn.removed:
        print(f"left out {counted(len(withdrawn.removed), 'withdrawn or corrected lab result')}")


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)
