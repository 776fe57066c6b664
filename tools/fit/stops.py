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
from firmware_py.core.arrays import Floats, Mask
from tools.common import flags

_CONDITION = re.compile(r"\s*(?P<tag>.*?\S)\s*(?P<sign>[<>]=?)\s*(?P<level>[^<>=\s]+)\s*")
_REST, _CLEAR_OF_REST = 0.1, 0.3  # shares of a tag's range
_LEAST_STOPPED_SHARE, _MOST_STOPPED_SHARE = 0.02, 0.8
_LEAST_STOP_ROWS = 5
_MOST_ROWS, _MOST_TAGS = 50_000, 100  # that are looked at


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
    log = log.part(slice(None, None, len(log.time) // _MOST_ROWS + 1))
    signals = [tag for tag in log.tags if tag not in log.moments]
    signals = sorted(signals, key=lambda tag: tag not in fitted)[:_MOST_TAGS]
    suspects = []
    for tag in signals:
        if not (found := _rest(column := log.column(tag))):
            continue
        level, resting, moving = found
        others = {name: log.column(name) for name in signals if name != tag}
        follows = {name: _follows(each[resting], each[moving]) for name, each in others.items()}
        of_fitted = [each for name, each in follows.items() if name in fitted]
        if any(sum(each) >= max(1, len(each) / 4) for each in (of_fitted, follows.values())):
            is_switch = len(np.unique(column[resting | moving])) == 2
            share = resting.sum() / (resting | moving).sum()
            suspects.append(
                ((is_switch, -round(share, 1), sum(follows.values())), tag, level, share)
            )
    if not suspects:
        return None
    # A switch is likelier than a valve to be the run signal, and so is one that is seldom off.
    _, tag, level, share = max(suspects, key=lambda each: each[0])
    return (
        f"the plant looks stopped in {share:.0%} of the rows, where {tag} rests near zero; if so, "
        f"fit with --running '{tag}>{format_number(level)}' and --settle DURATION"
    )


def _rest(column: Floats) -> tuple[float, Mask, Mask] | None:
    """A level that parts rest from work, and the rows of each; None if the tag has no such rest."""
    seen = column[~np.isnan(column)]
    if len(seen) < 10 * _LEAST_STOP_ROWS:
        return None
    low, high = np.percentile(seen, [1, 99]).tolist()
    if not abs(low) < _REST * high:
        return None
    share = (seen - low) / (high - low)
    at_rest = share < _REST
    between = ~at_rest & (share < _CLEAR_OF_REST)
    stops = at_rest[0] + np.count_nonzero(at_rest[1:] & ~at_rest[:-1])
    if (
        not _LEAST_STOPPED_SHARE <= at_rest.mean() <= _MOST_STOPPED_SHARE
        or between.sum() > min(at_rest.sum(), (~at_rest).sum()) / 4
        or at_rest.sum() < _LEAST_STOP_ROWS * stops
    ):
        return None
    level = float(f"{(np.median(seen[at_rest]) + np.percentile(seen[~at_rest], 10)) / 2:.2g}")
    return level, column <= level, column > level


def _follows(resting: Floats, moving: Floats) -> bool:
    """Whether a signal falls well below its working level at rest, or all but stands still."""
    resting, moving = resting[~np.isnan(resting)], moving[~np.isnan(moving)]
    if min(len(resting), len(moving)) < _LEAST_STOP_ROWS:
        return False
    falls = np.percentile(resting, 90) < np.percentile(moving, 25)
    return bool(falls or resting.std() < 0.1 * moving.std())
