"""What a log shows of each tag, with one rule for when it is silent and one for when it is stuck.

Both rules are of the form "well beyond what this tag did in the log". Time in which the log has no
value of any tag, such as that between two runs, is not counted: the logger was off, not the sensor.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import SensorConfig
from firmware_py.core.arrays import Floats, Integers
from tools.data.kinds import Kind, kind_of, turn_of

_GAP_INTERVALS = 5  # times the log's longer intervals between rows; random arrivals seldom reach it
_WAIT_QUANTILE = 0.99  # so that one outage in the log does not set the tag's patience
_WAIT_MARGIN = 3  # two values in a row may be lost
_QUICK_PERIODS = 3  # a tag that waits no longer is served by the gateway's default of ten periods
_NEVER = 1e9  # seconds; for a tag that is logged only when it changes, and never did
_REST_MARGIN = 4  # rests have a long tail, and a log is short beside the years of service
_REST_QUANTILE = 0.99  # so that a few frozen stretches do not hide each other
_RESTING_SHARE = 0.02  # of its values; a tag that kept one value this long may keep it for any time
_PLAIN_REST = 6  # values alike, which a lively tag hardly has by chance
_LIVELY_SHARE = 0.7  # of its values differ from the one before, in a tag that never rests


@dataclass(frozen=True)
class TagProfile:
    count: int  # of its values
    low: float  # NaN if it has none
    high: float
    usual_wait: float  # the median of the seconds between its values; inf if it has under two
    longest_wait: float  # likewise, but the longest that is usual
    longest_rest: int  # the most values in a row that were the same
    never_rests: bool  # nearly every value differs from the one before
    period: float  # of the log
    kind: Kind = "signal"
    turn: float | None = None  # of an angle: 360, or 2 pi

    @property
    def varies(self) -> bool:
        return self.high > self.low

    @property
    def silent_after(self) -> float | None:
        """The seconds without a value that are a fault; None if the gateway's default serves."""
        if self.longest_wait <= _QUICK_PERIODS * self.period:
            return None
        return round(min(_WAIT_MARGIN * self.longest_wait, _NEVER), 3)

    @property
    def stuck_after(self) -> int:
        """The count of equal values that is a fault; 0 if the tag may rest for any time."""
        usual, own = SensorConfig().stuck_after, _REST_MARGIN * self.longest_rest
        if own <= usual:
            return usual
        return 0 if self.longest_rest > _RESTING_SHARE * self.count else own


def profiles(log: Log, tags: Iterable[str]) -> dict[str, TagProfile]:
    clock, period = logged_time(log), log.period
    return {tag: _profile(tag, clock, log.column(tag), period) for tag in tags}


def gaps(log: Log) -> tuple[Integers, Integers]:
    """The rows before and after each stretch in which the logger was off."""
    rows = np.flatnonzero(~np.isnan(log.values).all(axis=1))
    if len(rows) < 2:
        return rows[:0], rows[:0]
    intervals = np.diff(log.time[rows])
    long = intervals > _GAP_INTERVALS * np.quantile(intervals, 0.9, method="lower")
    return rows[:-1][long], rows[1:][long]


def logged_time(log: Log) -> Floats:
    """Each row's time on a clock that moves one period across each gap in the log."""
    before, after = gaps(log)
    if not len(before):
        return log.time
    skipped = np.zeros(len(log.time))
    skipped[after] = log.time[after] - log.time[before] - log.period
    return log.time - np.cumsum(skipped)


def frozen_stretches(column: Floats) -> list[slice]:
    """The rows in which a tag kept one value for far longer than it does in the rest of the log."""
    rows = np.flatnonzero(~np.isnan(column))
    edges = _rest_edges(column[rows])
    rests = np.diff(edges)
    if len(rests) < 2:
        return []
    usual = np.quantile(rests, _REST_QUANTILE, method="lower")
    long = np.flatnonzero(rests > max(SensorConfig().stuck_after, _REST_MARGIN * usual))
    return [slice(int(rows[edges[i]]), int(rows[edges[i + 1] - 1]) + 1) for i in long]


def _rest_edges(values: Floats) -> Integers:
    """Where each run of equal values begins, and where the last one ends."""
    return np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan))


def _idles(rests: Integers, rested_at: Floats) -> bool:
    """Whether the two longest of these sorted rests were at one value, as a flow's are at no flow.

    A sensor freezes at whatever it last read, so a value that it comes back to is not a freeze.
    """
    return bool(rests[-2] >= _PLAIN_REST and rested_at[-2] == rested_at[-1])


def _profile(tag: str, clock: Floats, column: Floats, period: float) -> TagProfile:
    known = ~np.isnan(column)
    values, waits = column[known], np.diff(clock[known])
    edges = _rest_edges(values)
    order = np.argsort(np.diff(edges))
    rests, rested_at = np.diff(edges)[order], values[edges[order]]
    never_rests = len(rests) > max(_LIVELY_SHARE * len(values), 1)
    if never_rests and not _idles(rests, rested_at):
        rests = rests[:-1]  # its longest may have been a fault, and must not blind the test
    kind = kind_of(tag, values)
    return TagProfile(
        count=len(values),
        low=float(values.min()) if len(values) else np.nan,
        high=float(values.max()) if len(values) else np.nan,
        usual_wait=float(np.median(waits)) if len(waits) else np.inf,
        longest_wait=float(np.quantile(waits, _WAIT_QUANTILE)) if len(waits) else np.inf,
        longest_rest=int(rests.max(initial=0)),
        never_rests=never_rests,
        period=period,
        kind=kind,
        turn=turn_of(values) if kind == "angle" else None,
    )
