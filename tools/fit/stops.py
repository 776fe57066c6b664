"""Stops in a log that is to be fitted: leaving them out when told of them, else noticing them."""

import argparse
import math
import re
from collections.abc import Collection

import numpy as np

from edge_agent.assets.running import Running
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log, format_number
from edge_agent.site.running import RunningConfig
from tools.common import flags
from tools.data.stops import find_stops

_CONDITION = re.compile(r"\s*(?P<tag>.*?\S)\s*(?P<sign>[<>]=?)\s*(?P<level>[^<>=\s]+)\s*")


def add_running_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--running",
        type=_condition,
        metavar="'TAG>LEVEL'",
        help="when the plant runs; the other rows are left out",
    )
    parser.add_argument(
        "--settle",
        type=flags.duration(0),
        metavar="SECONDS",
        help="also leave out this long after each start",
    )


def _condition(text: str) -> RunningConfig:
    found = _CONDITION.fullmatch(text)
    try:
        level = float(found["level"]) if found else math.nan
    except ValueError:
        level = math.nan
    if not found or not math.isfinite(level):
        raise argparse.ArgumentTypeError(
            "needs a tag, > or <, and a number, in quotes so that the shell leaves it: 'fan>0.5'"
        )
    margin = 1e-9 * (abs(level) or 1.0) if "=" in found["sign"] else 0.0
    if found["sign"].startswith(">"):
        return RunningConfig(tag=found["tag"], above=level - margin)
    return RunningConfig(tag=found["tag"], below=level + margin)


def running_of(arguments: argparse.Namespace) -> RunningConfig | None:
    wish: RunningConfig | None = arguments.running
    if wish is None:
        if arguments.settle is not None:
            raise InputError("--settle counts from each start, so it needs --running")
        return None
    settle = arguments.settle or 0.0
    return RunningConfig(tag=wish.tag, above=wish.above, below=wish.below, settle=settle)


def while_running(log: Log, config: RunningConfig) -> Log:
    """The rows at which the gateway would step the asset."""
    running = Running(config)
    kept = np.array([running.offer(*row) == "running" for row in log.rows([config.tag])])
    if not kept.any():
        seen = log.column(config.tag)[~np.isnan(log.column(config.tag))]
        span = f"goes from {seen.min():g} to {seen.max():g}" if len(seen) else "has no values"
        raise InputError(f"{log.source}: --running and --settle leave no row; {config.tag} {span}")
    return log.part(kept)


def stops_hint(log: Log, fitted: Collection[str]) -> str | None:
    """Words for the user if a tag rests near zero for long, while others fall or freeze."""
    if not (stops := find_stops(log, fitted)):
        return None
    return (
        f"the plant looks stopped in {stops.share:.0%} of the rows, where {stops.tag} rests near "
        f"zero; if so, fit with --running '{stops.tag}>{format_number(stops.level)}' and the "
        "--settle that `plantwatch inspect` finds"
    )
