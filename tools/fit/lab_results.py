"""The lab results in a log, each once, as the gateway would take them."""

import argparse
from dataclasses import dataclass

import numpy as np

from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats, Integers, Mask
from tools.common import flags


@dataclass(frozen=True)
class Results:
    """In the order in which they came. Times are the log's."""

    value: Floats
    drawn: Floats
    arrived: Floats

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: slice | Mask | Integers) -> "Results":
        return Results(self.value[which], self.drawn[which], self.arrived[which])

    @property
    def interval(self) -> float:
        """The usual time between samples; 0 if there is no telling."""
        spacing = np.diff(np.unique(self.drawn))
        return float(np.median(spacing)) if len(spacing) else 0.0

    @property
    def interpolated(self) -> bool:
        """Whether most lie on a line between their neighbours, as a historian may export them."""
        steps = np.diff(self.value)
        on_a_line = (np.abs(np.diff(steps)) < 1e-3 * np.abs(steps[1:])).sum()
        return bool(on_a_line > max(0.6 * len(self), 20))

    def last_known(self) -> Integers:
        """For each, the newest other result that had come when it was drawn; -1 if none had."""
        order = np.arange(len(self))
        newest = np.maximum.accumulate((self.drawn >= np.maximum.accumulate(self.drawn)) * order)
        come = np.minimum(np.searchsorted(self.arrived, self.drawn, side="right"), order)
        return np.where(come > 0, newest[come - 1], -1)


def add_drawing_flags(parser: argparse.ArgumentParser) -> None:
    drawn = parser.add_mutually_exclusive_group()
    drawn.add_argument("--sampled-at", metavar="TAG", help="when each lab sample was drawn")
    drawn.add_argument(
        "--delay",
        type=flags.duration(0, 1e8),
        metavar="SECONDS",
        help="or how long before its result came",
    )


def results_in(log: Log, tag: str, sampled_at: str | None, delay: float = 0.0) -> Results:
    """Those that were drawn within the log, and before they came."""
    value = log.column(tag)
    drawn = log.column(sampled_at) if sampled_at else log.time - delay
    rows = (~np.isnan(value + drawn)).nonzero()[0]
    new = np.diff(value[rows], prepend=np.nan) != 0
    if sampled_at:
        new |= np.diff(drawn[rows], prepend=np.nan) != 0
    rows = rows[new]
    rows = rows[(drawn[rows] >= log.time[0]) & (drawn[rows] <= log.time[rows] + log.period / 2)]
    return Results(value[rows], drawn[rows], log.time[rows])
